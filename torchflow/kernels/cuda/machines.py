"""What runs CUDA source: a GPU, or else the host in its place."""

from collections.abc import Callable
from concurrent.futures import Future
from functools import cache
from typing import Any, Protocol

import torch
from torch import Tensor

from ..native.toolchain import BuildError
from .gpu import Gpu
from .host import Host

ON_HOST = {"cpu"}  # the types of device whose memory the host can read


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
