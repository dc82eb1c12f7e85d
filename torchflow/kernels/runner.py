"""Choose a back end for each kernel, and remember what was compiled."""

import logging
import warnings
from collections import OrderedDict
from collections.abc import Callable, Hashable, Sequence
from typing import Any

import torch
from torch import Tensor

from ..numerics.errors import CompileWarning, first_line
from ..numerics.tensors import has_values
from .kernel import Kernel
from .native.loops import NativeKernel
from .tracing.program import TooLarge, Unsupported

Compiled = Callable[[Kernel, Sequence[Tensor]], tuple[Tensor, ...]]

_CACHE_SIZE = 256
_cache: OrderedDict[Hashable, Compiled] = OrderedDict()
_log = logging.getLogger("torchflow")


class Runner:
    """Evaluates kernels. After one failure to compile it warns, and stays eager."""

    def __init__(self, compiled: bool = False) -> None:
        self.compiled = compiled
        self.memo: dict[Hashable, Any] = {}  # for callers; it is not copied or stored

    def __getstate__(self) -> dict[str, Any]:
        return {"compiled": self.compiled}

    def __setstate__(self, state: dict[str, Any]) -> None:
        Runner.__init__(self, state["compiled"])

    def __call__(self, kernel: Kernel, *rows: Tensor) -> tuple[Tensor, ...]:
        """Apply ``kernel`` to arguments of shape ``(P, ...)``, or ``(1, ...)`` if shared."""
        if torch._C._are_functorch_transforms_active():
            return kernel.batched(*rows)
        tensors = (*rows, *kernel.captured)
        differentiate = torch.is_grad_enabled() and any(t.requires_grad for t in tensors)
        with torch.set_grad_enabled(differentiate):
            if not (self.compiled and has_values(rows[0])):
                return kernel.batched(*rows)
            key = _signature(kernel, rows, differentiate)
            if key in _cache:
                _cache.move_to_end(key)
                return _cache[key](kernel, rows)
            try:
                compiled = _compile(kernel, rows)
                outputs = compiled(kernel, rows)
            except Exception as error:
                outputs = kernel.batched(*rows)  # a fault in the model raises from here
                self.compiled = False
                message = f"Compilation failed, so torchflow runs eagerly: {first_line(error)}"
                warnings.warn(message, CompileWarning, stacklevel=2)
                return outputs
        _cache[key] = compiled
        if len(_cache) > _CACHE_SIZE:
            _cache.popitem(last=False)
        return outputs


def _signature(kernel: Kernel, rows: Sequence[Tensor], differentiate: bool) -> Hashable:
    """Return everything that compiled code depends on. The number of rows is not part of it."""
    storages = [t.untyped_storage()._cdata for t in kernel.captured]
    return (
        kernel.key,
        rows[0].device,
        tuple([(t.shape[1:], t.dtype) for t in rows]),
        tuple([(t.shape, t.stride(), t.storage_offset(), t.dtype) for t in kernel.captured]),
        tuple([storages.index(storage) for storage in storages]),
        differentiate and tuple([t.requires_grad for t in (*rows, *kernel.captured)]),
    )


def _compile(kernel: Kernel, rows: Sequence[Tensor]) -> Compiled:
    if rows[0].device.type == "cpu":
        try:
            return NativeKernel(kernel, rows)
        except (TooLarge, Unsupported) as reason:
            _log.info("Running a kernel eagerly: %s", reason)
    return lambda kernel, rows: kernel.batched(*rows)
