"""Runs CUDA source on a GPU, through the driver, in torch's own context and current stream."""

import ctypes
import threading
from collections.abc import Callable
from concurrent.futures import Future
from ctypes import byref, c_char_p, c_int, c_uint, c_void_p
from functools import cache
from typing import Any
from weakref import WeakSet

import torch
from torch import Tensor

from ..native.toolchain import BuildError, in_background
from . import nvrtc

_OUT_OF_MEMORY = 2
_capturing = threading.Lock()  # torch captures one graph at a time


@cache
def driver() -> ctypes.CDLL:
    """Return NVIDIA's driver."""
    try:
        library = ctypes.CDLL("libcuda.so.1")
    except OSError as error:
        raise BuildError("libcuda.so.1 cannot be loaded. Install NVIDIA's driver.") from error
    library.cuLaunchKernel.argtypes = [c_void_p, *[c_uint] * 7, c_void_p, c_void_p, c_void_p]
    return library


def _require(status: int, doing: str) -> None:
    if status == _OUT_OF_MEMORY:
        raise torch.OutOfMemoryError(
            f"The GPU has too little free memory to {doing}. "
            "Use fewer particles or sequences, or free some memory."
        )
    if status:
        driver().cuGetErrorString(status, byref(cause := c_char_p()))
        raise BuildError(
            f"CUDA could not {doing}: {(cause.value or b'error').decode()} ({status})."
        )


class Gpu:
    """A ``Machine`` that is one of NVIDIA's GPUs."""

    def __init__(self, device: torch.device) -> None:
        self.device, self.driver, self.context = device, driver(), c_void_p()
        nvrtc.library()
        _require(self.driver.cuInit(0), "start")
        _require(self.driver.cuDeviceGet(byref(handle := c_int()), device.index), f"find {device}")
        _require(self.driver.cuDevicePrimaryCtxRetain(byref(self.context), handle), "start")
        card = torch.cuda.get_device_properties(device)
        self.processors = card.multi_processor_count
        self.architecture = f"sm_{card.major}{card.minor}"
        self.graphs: dict[int, tuple[Any, WeakSet[Any]]] = {}  # and a stream to capture them on

    def build(self, source: str) -> Future[bytes]:
        return in_background(nvrtc.cached, source, self.architecture)

    def load(self, built: bytes) -> c_void_p:
        module, kernel = c_void_p(), c_void_p()
        self._call("load a kernel", self.driver.cuModuleLoadData, byref(module), built)
        self._call(
            "load a kernel", self.driver.cuModuleGetFunction, byref(kernel), module, b"kernel"
        )
        return kernel

    def launch(self, kernel: Any, blocks: int, threads: int, shared: int, arguments: bytes) -> None:
        sizes, parameters = (blocks, 1, 1, threads, 1, 1, shared), (c_char_p * 1)(arguments)
        rest = self.stream(), parameters, None
        self._call("launch a kernel", self.driver.cuLaunchKernel, kernel, *sizes, *rest)

    def workspace(self, size: int) -> Tensor:
        return torch.empty(size, dtype=torch.uint8, device=self.device)

    def stream(self) -> int:
        return torch.cuda.current_stream(self.device).cuda_stream

    def graph(self, work: Callable[[], None]) -> Callable[[], None]:
        """Capture work. Graphs that are replayed on one stream share a pool of memory.

        That saves memory. And cuBLAS's workspace, which is freed with any one of them while the
        others still use it (pytorch#193402), then stays within the pool.
        """
        own = torch.cuda.current_stream(self.device)
        with _capturing, torch.cuda.device(self.device):
            if own.cuda_stream not in self.graphs:  # the default stream cannot itself be captured
                self.graphs[own.cuda_stream] = torch.cuda.Stream(self.device), WeakSet()
            (side, living), graph = self.graphs[own.cuda_stream], torch.cuda.CUDAGraph()
            other = next(iter(living), None)
            with torch.cuda.stream(side):
                # Other threads, such as a data loader's, may go on using the card.
                graph.capture_begin(other and other.pool(), capture_error_mode="thread_local")
                try:
                    work()
                finally:
                    graph.capture_end()
            living.add(graph)
        return graph.replay

    def _call(self, doing: str, function: Any, *arguments: Any) -> None:
        """Call the driver in this card's context, which autograd's threads may not be in."""
        _require(self.driver.cuCtxPushCurrent_v2(self.context), doing)
        try:
            if (status := function(*arguments)) == _OUT_OF_MEMORY:
                torch.cuda.empty_cache()  # code and stacks need memory that torch does not hold
                status = function(*arguments)
        finally:
            self.driver.cuCtxPopCurrent_v2(byref(c_void_p()))
        _require(status, doing)
