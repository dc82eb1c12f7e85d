"""Runs CUDA source on the host, so that it can be tested where there is no GPU."""

import ctypes
import threading
from collections.abc import Callable
from concurrent.futures import Future

import torch
from torch import Tensor

from ..native.toolchain import PLAIN_C, build, require_compiler, unload_after
from .functions import header

_FAILURES = {
    1: RuntimeError("The threads of a block did not all reach the same barrier or shuffle."),
    2: MemoryError("A CUDA kernel on the host could not allocate its threads' stacks."),
    3: RuntimeError("A kernel wrote beyond its shared memory."),
}
_launching = threading.Lock()


class _Kernel:
    def __init__(self, library: ctypes.CDLL) -> None:
        self.enter = library.enter
        unload_after(self, library)


class Host:
    """A ``Machine`` whose threads take turns on the CPU, as ``host.cpp`` describes."""

    processors = 4

    def __init__(self, device: torch.device) -> None:
        require_compiler()
        scheduler = "#define SCHEDULER\n" + header("host.h") + header("host.cpp")
        self.device = device
        self.scheduler = build(scheduler, "-O2", "-U_FORTIFY_SOURCE").result()  # it jumps stacks

    def build(self, source: str) -> Future[ctypes.CDLL]:
        return build(header("host.h") + source, "-O0", *PLAIN_C)

    def load(self, built: ctypes.CDLL) -> _Kernel:
        return _Kernel(built)

    def launch(
        self, kernel: _Kernel, blocks: int, threads: int, shared: int, arguments: bytes
    ) -> None:
        with _launching:
            status = self.scheduler.launch(kernel.enter, arguments, blocks, threads, shared)
        if status:
            raise _FAILURES[status]

    def workspace(self, size: int) -> Tensor:
        return torch.full((size,), 255, dtype=torch.uint8, device=self.device)  # NaN as any float

    def stream(self) -> int:
        return 0

    def graph(self, work: Callable[[], None]) -> Callable[[], None]:
        return work
