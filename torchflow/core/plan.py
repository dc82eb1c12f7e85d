"""A filter, bound once for data of one shape, and kept for as long as its guard holds.

Where the whole call is one schedule, a later call is then: guard, allocate, launch.
"""

import math
import threading
from collections.abc import Callable, Hashable
from contextlib import suppress
from dataclasses import replace
from operator import attrgetter
from typing import Any

import torch
from torch import Tensor

from ..inspection.guard import MOST_PARTS, Bytes, Guard
from ..inspection.packing import Key
from ..kernels.faults import Fault
from ..kernels.scanning.launch import Launch
from ..kernels.scanning.tables import Segment
from ..numerics.internals import saving_plainly, transformed
from ..numerics.precision import full_precision
from ..numerics.randomness import Random
from ..numerics.tensors import Columns, has_values, largest_entry, moved_to, needing_gradients
from ..observers.cloud import HISTORY, History
from ..statespace.base_model import admit
from ..statespace.constants import Prologue
from ..statespace.gradient_gaps import gradient_gaps
from ..statespace.observations import Series
from .backlog import Backlog
from .call import Call
from .compiled_route import CompiledRoute
from .deferred_observers import run_deferring_observers
from .diagnostics import means_of
from .driver import Run
from .gradient_watch import GradientWatch, watch_covariance
from .result import FilterResult
from .schedule_route import ScheduleRoute
from .state import FilterState
from .state_conversion import StateForm, form_of, result_of, tensors_of
from .step import CallNotes
from .tape_route import OneStep, TapeRoute

_MOST_NOISE = 2**22  # entries that a CPU draws for one launch, so that they stay in its cache
_MOST_SHORTCUTS = 64
_FORM = attrgetter("shape", "dtype", "device")


class Outdated(Exception):
    """The plan does not fit this call after all, so the filter must be bound again."""


class _Shortcut:
    """All the steps of a call as one launch of a route, and what ``print`` says of that."""

    def __init__(self, launch: Launch | OneStep, route: CompiledRoute, words: str) -> None:
        self.launch, self.route, self.words = launch, route, words
        self.carried = [name for name, _, _ in launch.carried]
        self.forms = [(shape, dtype, launch.device) for _, shape, dtype in launch.carried]
        self.kept = [name for name in launch.names if name in launch.kept]
        self.state: StateForm | None = None


def _kind(series: Series) -> Hashable:
    return tuple([(key, value.shape, value.dtype) for key, value in series.marked.items()])


class Plan:
    """Serves the calls that are like the one for which a ``Run`` was prepared.

    Attributes:
        lock: Is held during a call, since the bound model serves one at a time.
        reusable: Whether the guard would see every change that matters.
        trained: Whether the filter reads any tensor that requires a gradient.
        plain: Whether observations that are finite need no other check.
        tried: The size of observations up to which rounding has been compared with their noise.
    """

    def __init__(self, run: Run, reusable: bool) -> None:
        series, bound, self.runner = run.series, run.step.bound, run.owner._runner
        self.run, self.bound = replace(run, series=None, rebind=None), bound  # type: ignore[arg-type]
        self.batched, self.online, self.kind = series.batched, series.online, _kind(series)
        self.lock, self.diagnostics = threading.Lock(), run.diagnostics
        self.notes = self.runner.notes(CallNotes)
        self.shortcuts: dict[Hashable, _Shortcut | None] = {}
        self.plain, self.tried = bound.observation_space.flat, 0.0
        self.gaps: list[str] | None = None
        self.backlog: Backlog | None = None
        # With checkpoint_every, ``backward`` needs the bound model as the call left it.
        reusable = reusable and has_values(series.y) and not run.checkpoint_every and bound.reusable
        self.guard = guard = Guard(run.owner if reusable else None, most=MOST_PARTS)
        self.reusable = reusable and guard.sound
        self.trained = needing_gradients([*guard.tensors, *run.read]) != []
        self.fixed = Bytes([t for t in guard.tensors if self.reusable and not t.requires_grad])
        self.values = self.fixed()
        self.prologue = Prologue(bound.constants, bound.submodels[0].start.state)

    def holds(self) -> bool:
        """Return whether the filter is as it was, but for the tensors that are being trained."""
        return self.reusable and self.guard.holds() and self.fixed() == self.values

    def __call__(self, call: Call, rebind: Callable[[], Run], series: Series | None = None) -> Any:
        """Return the result or, online, the next state.

        Args:
            call: Its observations are in the model's dtype and on its device.
            rebind: Prepares the run afresh, should the monitor change the model.
            series: The data, if the filter has just been bound to them.
        """
        y, inputs, state, generator, monitor = call[:5]
        first_step, fresh = 0 if state is None else state.step + 1, series is not None
        largest = largest_entry(y)  # and so whether all of it is finite
        plain = self.plain and largest < (math.inf if first_step else self.tried)
        if not (series or (plain and inputs is None and not self.kind)):
            series = self._series(call, first_step, plain)
        if not first_step:
            self.tried = max(self.tried, 2 * largest) if series else self.tried
        given, gaps = [y, *series.marked.values()] if series else [y], None
        if series and not largest < math.inf:
            gaps = series.frames.pattern
        wanted = torch.is_grad_enabled() and (self.trained or bool(needing_gradients(given)))
        if not (first_step or self.trained or wanted):
            self.notes.warned.clear()  # each run gets its warnings, and a training once
        key = state and form_of(state), wanted, gaps, self.notes.speculates
        watched = monitor and not self.online

        def begun() -> Run:
            self.bound.checks.pending.clear()  # of a call that ended in an error
            data = series if series and (fresh or not plain) else self._series(call, first_step)
            (run := replace(self.run, series=data, rebind=rebind)).begin(state, monitor)
            return run

        run, shortcut = None, None if watched else self.shortcuts.get(key)
        if shortcut is None:
            self._renew(run := begun(), wanted, fresh)
            if self.online and state:
                self._be_patient(run)
            if not (watched or key in self.shortcuts):
                shortcut = self._shortcut(run, key, state, wanted)
        elif not self.prologue(
            shortcut.route.runner if isinstance(shortcut.launch, Launch) else None
        ):
            raise Outdated
        backlog = self.backlog if state else None
        if shortcut and (made := self._launched(shortcut, state, given, generator)):
            found = self._result(shortcut, made, first_step, backlog)
        elif backlog:
            run = replace(run or begun(), monitor=None, onlooker=None, observers=[])
            found = run.finish(generator, state).state
        elif self.online:
            found, monitor = (run or begun()).finish(generator, state).state, None
        else:
            found = run_deferring_observers(run or begun(), generator, state)
        if backlog and state:
            backlog.add(state, found, y.reshape(1, -1), series.marked if series else {})
        if monitor and self.online:
            monitor(found)
        if found.log_likelihood.requires_grad or (fresh and transformed()):
            if self.gaps is None:
                self._find_gaps(series or self._series(call, first_step))
            self._watch(found, given)
        return found

    def _renew(self, run: Run, wanted: bool, fresh: bool) -> None:
        """Make the model's constants for a run: by compiled code, if the steps are a schedule."""
        route = self.reusable and (routes := run.routes()) and routes.choose()
        compiled = isinstance(route, ScheduleRoute) and not (wanted and self.runner.automatic)
        if (compiled or not fresh) and not self.prologue(self.bound.runner if compiled else None):
            if not fresh:
                raise Outdated
            self.reusable = False

    def _be_patient(self, run: Run) -> None:
        """Leave the observers of a tape until they are read, if they can all wait."""
        route = self.reusable and not self.backlog and (routes := run.routes()) and routes.choose()
        if isinstance(route, TapeRoute) and run.observers and all(o.patient for o in run.observers):
            self.backlog = Backlog(run, [o for o in run.observers if o.carries])

    @saving_plainly()
    def _find_gaps(self, series: Series) -> None:
        """Note what gradients leave out, and the tensors whose gradients are to be watched."""
        bound, owner = self.bound, self.run.owner
        with full_precision(series.y.device):
            self.gaps = [gap for each in bound.submodels for gap in gradient_gaps(each, series)]
        read = [*owner.parameters(), *owner.buffers()]
        self.watched = needing_gradients(read + [t for f in bound.functions for t in f.sources])

    def _watch(self, result: FilterResult | FilterState, given: list[Tensor]) -> None:
        """Have ``backward`` warn of what gradients leave out and, with alarms, of NaN in them."""
        bound, known, owner = self.bound, vars(result), self.run.owner
        outputs = [known.get(name) for name in ("log_likelihood", "log_likelihoods", "mean")]
        read = self.watched + given
        watch = self.runner.notes(GradientWatch)
        watch.watch(outputs, read * owner.alarms, self.gaps or [])
        has_draws = self.run.step.per_particle and not bound.submodels[0].carries_gaussians
        drawn = bound.dimension - len(bound.marginalised) if has_draws else 0
        if drawn and owner.alarms and "covariance" in known:
            watch_covariance(result.covariance, result.ess, drawn)

    def _series(self, call: Call, first_step: int, plain: bool = False) -> Series:
        """Read and check a call's data, as binding does. ``plain`` observations need no check."""
        try:
            series = Series.of(*call[:2], first_step, self.online, self.batched, call.episodes)
        except ValueError:  # they may have to be read in another way
            raise Outdated from None
        if _kind(series) != self.kind:
            raise Outdated
        if series.blanks or not (plain and first_step):
            admit(self.bound, series)
        return series

    def _shortcut(self, run: Run, key: Hashable, state: Any, wanted: bool) -> _Shortcut | None:
        """Return the whole of a call as one launch, if it can be, and remember that."""
        if not (self.reusable and (routes := run.routes())) or (wanted and self.runner.automatic):
            return None  # second derivatives are kept by a graph that the driver makes
        if len(self.shortcuts) >= _MOST_SHORTCUTS:
            self.shortcuts.clear()
        with full_precision(run.series.y.device), torch.set_grad_enabled(wanted), suppress(Fault):
            route, found = routes.choose(), None
            if isinstance(route, ScheduleRoute) and (launch := self._laid_out(run, route, state)):
                found = _Shortcut(launch, route, routes.note())
            elif isinstance(route := routes.choose(), TapeRoute) and self.online and state:
                self._be_patient(run)
                if step := self._one_step(run, route, state):
                    found = _Shortcut(step, route, routes.note())
            self.shortcuts[key] = found
        return self.shortcuts.get(key)

    def _one_step(self, run: Run, route: TapeRoute, state: FilterState) -> OneStep | None:
        frames, y = run.series.frames, run.series.y
        if (run.observers and not self.backlog) or state.marginalised != self.bound.marginalised:
            return None
        carried = replace(run, observers=[]).carried_by(state, Random.private(y)) or {}
        route.speculative = self.notes.speculates and not any(frames.gaps)
        code = route.code_for(carried, frames, 0, 1)
        return code and OneStep(code, carried, y, self.batched)

    def _laid_out(self, run: Run, route: ScheduleRoute, state: FilterState | None) -> Launch | None:
        series, steps = run.series, len(run.series.y)
        history = [observer for observer in route.waiting if isinstance(observer, History)]
        if history != route.waiting or not 0 < steps <= (run.truncate or steps):
            return None
        if Key.ENDED in series.marks:  # the driver gives each sequence its own last state
            return None
        carried = run.carried_by(state, Random.private(series.y))
        converted = (
            carried and state and self.bound.cloud(carried).marginalised != state.marginalised
        )
        if converted or not route.serves(carried):
            return None
        frames, segments = series.frames, list[Segment]()
        for start, stop in frames.stretches(first_alone=carried is None):
            before = (carried or route.started(frames.kind(0, 1))) if start else carried
            if not (scan := route.code_for(before or {}, frames, start, stop)):
                return None
            if steps > route.most_steps(scan):
                return None
            segments.append(Segment(scan, start, stop))
        last = segments[-1].scan
        kept = {*route.reported(last), *(last.kinds.keys() & HISTORY if history else ())}
        shape = *series.y.shape[1:2] * self.batched, run.step.count
        given = [series.y, *series.marked.values()]
        launch = Launch(segments, given, shape, () if self.online else kept)
        return None if series.y.is_cpu and launch.noise_size > _MOST_NOISE else launch

    def _launched(
        self,
        shortcut: _Shortcut,
        state: FilterState | None,
        given: list[Tensor],
        generator: torch.Generator | None,
    ) -> Columns | None:
        """Return all that the steps make; or None, for an unusual state or after a fault."""
        launch, tensors = shortcut.launch, list[Any]()
        if state is not None:
            tensors = [*map(tensors_of(state).get, shortcut.carried)]
            try:
                if [*map(_FORM, tensors)] != shortcut.forms:
                    return None
            except AttributeError:  # a stored state may lack what the observers carry
                return None
            if launch.differentiable:
                tensors = [
                    tensor.clone() if tensor.is_inference() else tensor for tensor in tensors
                ]
            elif torch.is_grad_enabled() and needing_gradients(tensors):
                return None
        held = shortcut.route.held(state is None)
        held = (
            held
            if launch.device.type == "cpu" or isinstance(launch, OneStep)
            else moved_to(launch.device, held)
        )
        random = Random.like(given[0], generator) if launch.noise_size or generator else None
        try:
            return launch(tensors + given + held, random)
        except Fault:
            return None

    def _result(
        self, shortcut: _Shortcut, made: Columns, first_step: int, backlog: Backlog | None
    ) -> Any:
        launch, self.notes.route = shortcut.launch, shortcut.words
        counts = {name: made[name] for name in self.diagnostics if name in made}
        if any((means := means_of(counts)).values()):
            alone = not (self.online or self.batched)
            (replace(self.run, observers=[]) if backlog else self.run).review(
                means, {k: v[:, None] if alone else v for k, v in counts.items()}, first_step
            )
        columns = {name: made[name] for name in shortcut.kept}
        for name, column in columns.items():
            made[name] = torch.select_copy(column, 0, -1)
        shortcut.state = shortcut.state or StateForm(
            made, self.bound, backlog.carried if backlog else ()
        )
        state = shortcut.state(made, first_step + launch.steps - 1)
        return state if self.online else result_of(state, columns)
