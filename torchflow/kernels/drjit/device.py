"""All that differs on a GPU: which device, which stream, and who owns the memory.

Dr.Jit reads torch's tensors in place, and holds on to them until its kernel has ended. Its results
are copied into torch's memory before a call returns, so it owns nothing that outlives the call.
"""

import threading
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import drjit as dr
import torch
from torch import Tensor
from torch.utils.dlpack import to_dlpack

from .emitter import TYPES
from .probe import arrays_on

_FLAGS = dr.JitFlag.FastMath, dr.JitFlag.ConstantPropagation  # they drop NaN and signed zeros
_lock = threading.RLock()  # a frozen function serves one thread at a time


@contextmanager
def _default_stream(device: torch.device) -> Iterator[None]:
    """Dr.Jit's stream keeps in order with CUDA's default stream, and with no other.

    So the work moves there, and the caller's stream waits for it. The host waits for neither.
    """
    callers, default = torch.cuda.current_stream(device), torch.cuda.default_stream(device)
    if callers == default:
        yield
        return
    default.wait_stream(callers)
    try:
        with torch.cuda.stream(default):
            yield
    finally:
        callers.wait_stream(default)


@contextmanager
def running_on(device: torch.device) -> Iterator[Any]:
    """Yield Dr.Jit's array types for a device, ready for a kernel to be launched."""
    with _lock, dr.scoped_set_flag(_FLAGS[0], False), dr.scoped_set_flag(_FLAGS[1], False):
        arrays = arrays_on(device.type, device.index or 0)
        if device.type == "cuda":
            with _default_stream(device):
                yield arrays
            return
        if dr.thread_count() != torch.get_num_threads():
            dr.set_thread_count(torch.get_num_threads())
        yield arrays


def lent(tensor: Tensor, arrays: Any) -> Any:
    """Return a flat array on a tensor's memory."""
    return getattr(arrays, TYPES[tensor.dtype])(to_dlpack(tensor.detach().contiguous().view(-1)))


def borrowed(array: Any) -> Tensor:
    """Return a tensor on an array's memory, to be copied from. On a CPU it waits for the kernel."""
    return torch.from_dlpack(array.__dlpack__())
