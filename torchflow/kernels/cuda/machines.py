"""What runs CUDA source: a GPU or, so that it can be tested without one, the host in its place."""

import ctypes
import threading
from collections.abc import Callable
from concurrent.futures import Future
from functools import cache
from typing import Any, Protocol

import torch
from torch import Tensor

from ..native.toolchain import PLAIN_C, BuildError, build, require_compiler, unload_after
from .functions import header
from .gpu import Gpu

_FAILURES = {
    1: RuntimeError("The threads of a block did not all reach the same barrier or shuffle."),
    2: MemoryError("A CUDA kernel on the host could not allocate its threads' stacks."),
    3: RuntimeError("A kernel wrote beyond its shared memory."),
}
_launching = threading.Lock()
ON_HOST = {"cpu"}  # the types of device whose memory the host can read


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


class Machine(Protocol):
    """Builds and launches kernels, each of which takes one structure of arguments.

    Attributes:
        processors: How many multiprocessors it has.
    """

    device: torch.device
    processors: int

    def build(self, source: str) -> Future[Any]:
        """Start to compile a file."""

    def load(self, built: Any) -> Any:
        """Return the kernel in what was built."""

    def launch(self, kernel: Any, blocks: int, threads: int, shared: int, arguments: bytes) -> None:
        """Queue a kernel, with so many bytes of shared memory for a block."""

    def workspace(self, size: int) -> Tensor:
        """Return so many bytes, which hold anything."""

    def stream(self) -> int:
        """Return a number for the stream that work is now queued on."""

    def graph(self, work: Callable[[], None]) -> Callable[[], None]:
        """Return a call that queues again all that ``work`` does, which is not done meanwhile.

        The work must not wait for the device, and its tensors must stay where they are. What it
        allocates holds its values only until another graph is run.
        """


@cache
def machine_for(device: torch.device) -> Machine:
    """Return what runs CUDA source on a device's tensors, or raise an error with the remedy."""
    if device.type in ON_HOST:
        return Host(device)
    if device.type != "cuda" or torch.version.hip:
        raise BuildError(
            f"kernels are compiled for CPUs and NVIDIA's GPUs, and {device} is neither."
        )
    return Gpu(device)
