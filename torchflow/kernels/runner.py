"""Choose how to run each kernel, and remember what was compiled."""

import logging
import threading
import warnings
from collections.abc import Callable, Hashable, Sequence
from contextlib import suppress
from typing import Any

import torch
from torch import Tensor

from ..numerics.collectives import CannotRecord, current
from ..numerics.errors import CompileWarning, first_line
from ..numerics.internals import missing, transformed
from ..numerics.tensors import has_values
from ..numerics.user_code import surrounded
from .backends import Backend, require_backend
from .faults import Fault, deferred
from .first_use import check
from .kernel import Kernel, Rows
from .native.loops import driver
from .native.toolchain import BuildError
from .routes import Fused, Split, is_small
from .tracing.program import TooLarge, Unsupported

Compiled = Fused | Split | None  # None where torch is the better way

_CACHE_SIZE = 1024
_MOST_INLINED = 4_000  # operations of a user's function, to become part of a step's own program
_cache: dict[Hashable, Any] = {}
_compiling = threading.RLock()
_log = logging.getLogger("torchflow")


class Runner:
    """Evaluates kernels. After one failure to compile it warns, and stays eager."""

    def __init__(self, compiled: bool = False, backend: str | None = None) -> None:
        self.compiled, self.backend = compiled, require_backend(backend)
        self.memo: dict[Hashable, Any] = {}  # for callers; it is not copied or stored

    def __getstate__(self) -> dict[str, Any]:
        return {"compiled": self.compiled, "backend": self.backend}

    def __setstate__(self, state: dict[str, Any]) -> None:
        Runner.__init__(self, state["compiled"], state.get("backend"))

    def is_native(self, like: Tensor) -> bool:
        """Return whether kernels are compiled to C++ for this tensor's device."""
        return self.compiled and like.is_cpu and self.backend in (None, "native") and not missing

    def __call__(self, kernel: Kernel, *rows: Tensor) -> Rows:
        """Apply ``kernel`` to arguments of P rows, or of one that is shared. Outputs may be too."""
        if _stays_in_torch():
            return kernel.eager(*rows)
        with _gradients_if_needed(kernel, rows):
            return self._compiled(kernel, rows) or kernel.eager(*rows)

    def repeat(self, kernel: Kernel, *rows: Tensor) -> Rows | None:
        """Apply a kernel to each row until that row is done; None unless one compiled call can."""
        if _stays_in_torch() or not self.is_native(rows[0]):
            return None
        with _gradients_if_needed(kernel, rows):
            return self._compiled(kernel, rows)

    def _compiled(self, kernel: Kernel, rows: Rows) -> Rows | None:
        held, backend = kernel.user.captured, Backend.of(self.backend, rows[0].device)
        if recorder := current.recorder:
            if (
                kernel.once
                and kernel.user.work <= _MOST_INLINED
                and recorder.are_mostly_shared(rows)
            ):
                with surrounded(recorder.exactly):  # the step then works out the shared part once
                    return kernel.function(*rows)
            with recorder.paused():
                found = self.compiled and _find(kernel, rows, is_small(kernel.user), backend)
            if not isinstance(found, Fused):
                raise CannotRecord(f"torch evaluates {kernel.user.name} for {kernel.name}")
            return found(kernel.user, rows, recorder.own(held))
        if not (self.compiled and has_values(rows[0])):
            return None
        try:
            compiled = _find(kernel, rows, is_small(kernel.user), backend)
        except Fault:
            return None
        except Exception as error:
            kernel.eager(*rows)  # a fault in the model raises from here
            self.give_up(error)
            return None
        with suppress(Fault):
            return compiled(kernel.user, rows, held) if compiled else None
        return None

    def give_up(self, error: Exception) -> None:
        """Run eagerly from now on, and say why."""
        with _compiling:
            first, self.compiled = self.compiled, False
        if first:
            message = f"Compilation failed, so torchflow runs eagerly: {first_line(error)}"
            warnings.warn(message, CompileWarning, stacklevel=3)


def _stays_in_torch() -> bool:
    """Return whether a transform, or the recorder of a replay, must see torch's operations."""
    return transformed() or bool(current.recorder and current.recorder.keeps_operations)


def _gradients_if_needed(kernel: Kernel, rows: Rows) -> Any:
    tensors = *rows, *kernel.user.captured
    return torch.set_grad_enabled(torch.is_grad_enabled() and any(t.requires_grad for t in tensors))


def remembered(key: Hashable, make: Callable[[], Any]) -> Any:
    """Return what was compiled under a key, or else ``make()``."""
    with suppress(KeyError):
        return _cache[key]
    with _compiling:
        if key not in _cache:
            made = make()
            if len(_cache) >= _CACHE_SIZE:
                del _cache[next(iter(_cache))]
            _cache[key] = made
        return _cache[key]


def _find(kernel: Kernel, rows: Sequence[Tensor], fuse: bool, backend: Backend) -> Compiled:
    """Return compiled code. The key has all that it depends on, and not the number of rows."""
    user, shapes = kernel.user, tuple([(row.shape[1:], row.dtype) for row in rows])
    key: tuple[Hashable, ...] = (
        kernel.key,
        user.shape,
        shapes,
        backend,
        torch.is_grad_enabled(),
    )
    if fuse:
        key += user.signature, tuple([(t.shape, t.dtype, t.requires_grad) for t in user.captured])
    return remembered(key, lambda: _compile(kernel, rows, fuse, backend))


def _compile(kernel: Kernel, rows: Sequence[Tensor], fuse: bool, backend: Backend) -> Compiled:
    backend.require()
    if kernel.carried and not fuse:
        return None
    try:
        compiled = (Fused if fuse else Split)(kernel, rows, backend)
    except (Unsupported, RuntimeError) as reason:
        if fuse and not isinstance(reason, BuildError):
            _log.info("torch evaluates %s for %s: %s", kernel.user.name, kernel.name, reason)
            return _find(kernel, rows, False, backend)
        if not isinstance(reason, TooLarge):
            raise
        _log.info("Running %s eagerly, on BLAS and LAPACK: %s", kernel.name, reason)
        return None
    if kernel.carried:
        driver("repeat")  # it is built meanwhile
    for stage in compiled.stages:
        stage.finish()
    with deferred(False):
        check(kernel, compiled, rows)
    if kernel.carried:
        compiled.stages[0].repeat(kernel.carried)
    return compiled
