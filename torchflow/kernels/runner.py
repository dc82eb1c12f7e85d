"""Choose how to run each kernel, and remember what was compiled."""

import logging
import threading
from collections.abc import Callable, Hashable, Sequence
from contextlib import suppress
from functools import partial
from typing import Any, TypeVar

import torch
from torch import Tensor

from ..numerics.collectives import CannotRecord, current
from ..numerics.errors import first_line, pass_on_memory_error, warn_of_failure
from ..numerics.internals import saving_plainly, transformed
from ..numerics.tensors import has_values
from ..numerics.user_code import surrounded
from .backends import Backend, require_backend
from .faults import Fault, deferred
from .first_use import check
from .kernel import Kernel, Rows
from .routes import Fused, Split, is_small
from .tracing.program import TooLarge, Unsupported

Route = Fused | Split | None  # None where torch is the better way
Notes = TypeVar("Notes")

_CACHE_SIZE = 1024
_MOST_INLINED = 4_000  # operations of a user's function, to become part of a step's own program
_cache: dict[Hashable, Any] = {}
_compiling = threading.RLock()
_log = logging.getLogger("torchflow")


class Runner:
    """Evaluates kernels. Whatever fails to compile runs eagerly from then on, after one warning.

    Attributes:
        backend: The name that ``compile`` was given, if any.
        failures: Why each such kernel, or kind of whole step, failed.
        plans: A filter's. Like the failures and the ``notes``, they are not copied or stored.
    """

    def __init__(self, compiled: bool = False, backend: str | None = None) -> None:
        self.compiled, self.backend = compiled, require_backend(backend)
        self.failures: dict[Hashable, str] = {}
        self._notes: dict[type, Any] = {}
        self.plans: dict[Hashable, Any] = {}

    def __getstate__(self) -> dict[str, Any]:
        return {"compiled": self.compiled, "backend": self.backend}

    def __setstate__(self, state: dict[str, Any]) -> None:
        backend = state.get("backend")  # stored filters may name one that is gone
        Runner.__init__(self, state["compiled"], None if backend == "drjit" else backend)

    @property
    def automatic(self) -> bool:
        """Whether it is left to the filter to decide when to compile."""
        return not (self.compiled or self.backend)

    def switched(self, compiled: bool) -> "Runner":
        """Return a runner that compiles or does not, and shares this one's failures and notes."""
        other = Runner(compiled, self.backend)
        other.failures, other._notes = self.failures, self._notes
        return other

    def notes(self, kind: type[Notes]) -> Notes:
        """Return the one object of a class that is kept from call to call, made on first use."""
        return self._notes[kind] if kind in self._notes else self._notes.setdefault(kind, kind())

    def backend_for(self, like: Tensor) -> Backend:
        """Return the back end that compiles for this tensor's device."""
        return Backend.of(self.backend, like.device)

    def __call__(self, kernel: Kernel, *rows: Tensor) -> Rows:
        """Apply ``kernel`` to arguments of P rows, or of one that is shared. Outputs may be too."""
        if _stays_in_torch() and not _is_looped(kernel, rows):
            return kernel.eager(*rows)
        with _gradients_if_needed(kernel, rows):
            return self._compiled(kernel, rows) or kernel.eager(*rows)

    def repeat(self, kernel: Kernel, *rows: Tensor) -> Rows | None:
        """Apply a kernel to each row until that row is done; None unless one compiled call can."""
        if _stays_in_torch():
            return None
        with _gradients_if_needed(kernel, rows):
            return self._compiled(kernel, rows)

    def prepared(self, kernel: Kernel, *rows: Tensor) -> Callable[[], Rows] | None:
        """Return a quick way to apply a kernel to these very rows; None if it is not compiled.

        It serves while gradients are wanted as they now are, and raises ``Fault`` on a fault.
        """
        with _gradients_if_needed(kernel, rows):
            route, user = self._route(kernel, rows), kernel.user
        backend = self.backend_for(rows[0])
        return partial(route, user, rows, user.captured, backend) if route else None

    def give_up(self, what: Any, error: Exception) -> None:
        """Note that something cannot be compiled. The first time, say why."""
        pass_on_memory_error(error)  # it may well fit the next time
        with _compiling:
            first, self.failures[what] = not self.failures, first_line(error)
        if first:
            warn_of_failure(error)

    def _compiled(self, kernel: Kernel, rows: Rows) -> Rows | None:
        if current.recorder:
            return self._recorded(kernel, rows, current.recorder)
        if route := self._route(kernel, rows):
            with suppress(Fault):
                return route(kernel.user, rows, kernel.user.captured, self.backend_for(rows[0]))
        return None

    def _route(self, kernel: Kernel, rows: Rows) -> Route:
        if not (self.compiled and has_values(rows[0])):
            return None
        key = _key(kernel, rows, is_small(kernel.user))
        if self.failures and key in self.failures:
            return None
        try:
            return _built(key, kernel, rows, self.backend_for(rows[0]))
        except Fault:
            return None
        except Exception as error:
            kernel.eager(*rows)  # a fault in the model raises from here
            self.give_up(key, error)
            return None

    def _recorded(self, kernel: Kernel, rows: Rows, recorder: Any) -> Rows:
        """Make a kernel part of the step that is being recorded. Nothing is built for that."""
        if kernel.once and kernel.user.work <= _MOST_INLINED and recorder.are_mostly_shared(rows):
            with surrounded(recorder.exactly):  # the step then works out the shared part once
                return kernel.function(*rows)
        with recorder.paused():
            fuse, wanted = is_small(kernel.user), self.compiled or recorder.frozen
            route = wanted and _traced(kernel, rows, fuse or recorder.frozen, recorder.frozen)
        if not isinstance(route, Fused):
            raise CannotRecord(f"torch evaluates {kernel.user.name} for {kernel.name}")
        return route(kernel.user, rows, recorder.own(kernel.user.captured), recorder)


def _stays_in_torch() -> bool:
    """Return whether a transform, or the recorder of a replay, must see torch's operations."""
    return transformed() or bool(current.recorder and current.recorder.keeps_operations)


def _is_looped(kernel: Kernel, rows: Rows) -> bool:
    """Return whether exported code is to loop over some points, since each would be much code."""
    if transformed() or not (kernel.once and getattr(current.recorder, "frozen", False)):
        return False
    repeats = (len(rows[0]) - 1) * kernel.user.work
    return repeats > _MOST_INLINED and not current.recorder.vary(rows)


def _gradients_if_needed(kernel: Kernel, rows: Rows) -> Any:
    tensors = *rows, *kernel.user.captured
    return torch.set_grad_enabled(torch.is_grad_enabled() and any(t.requires_grad for t in tensors))


def remembered(key: Hashable, make: Callable[[], Any]) -> Any:
    """Return what was compiled under a key, or else ``make()``."""
    with suppress(KeyError):
        return _cache[key]
    with _compiling, saving_plainly():
        if key not in _cache:
            made = make()
            if len(_cache) >= _CACHE_SIZE:
                del _cache[next(iter(_cache))]
            _cache[key] = made
        return _cache[key]


def _key(kernel: Kernel, rows: Sequence[Tensor], fuse: bool) -> Hashable:
    """Return all that a kernel's program depends on. The device and the rows' number are not."""
    user, shapes = kernel.user, tuple([(row.shape[1:], row.dtype) for row in rows])
    key: tuple[Hashable, ...] = kernel.key, user.shape, shapes, torch.is_grad_enabled()
    if fuse:
        key += user.signature, tuple([(t.shape, t.dtype, t.requires_grad) for t in user.captured])
    return key


def _traced(kernel: Kernel, rows: Sequence[Tensor], fuse: bool, rolls: bool = False) -> Route:
    """Return a kernel as scalar programs, with the user's function inside them if that can be.

    With ``rolls``, its products with matrices of weights stay loops.
    """

    def trace() -> Route:
        if kernel.carried and not fuse:
            return None
        try:
            return Fused(kernel, rows, rolls) if fuse else Split(kernel, rows)
        except (Unsupported, RuntimeError) as reason:
            pass_on_memory_error(reason)
            if fuse:
                _log.info("torch evaluates %s for %s: %s", kernel.user.name, kernel.name, reason)
                return _traced(kernel, rows, False)
            if not isinstance(reason, TooLarge):
                raise
            _log.info("Running %s eagerly, on BLAS and LAPACK: %s", kernel.name, reason)
            return None

    return remembered((_key(kernel, rows, fuse), rolls), trace)


def _built(key: Hashable, kernel: Kernel, rows: Sequence[Tensor], backend: Backend) -> Route:
    """Return a kernel's route, once a back end has built it and it has agreed with eager torch."""

    def build() -> Route:
        backend.require()
        if route := _traced(kernel, rows, is_small(kernel.user)):
            backend.build([work for stage in route.stages for work in stage.works])
            with deferred(False):
                check(kernel, route, rows, backend)
        return route

    return remembered((key, backend), build)
