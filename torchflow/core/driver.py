"""The driver: it runs any step over a series, and shows what the step makes to the observers."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, field, replace
from itertools import pairwise
from typing import Any

import torch
from torch import Tensor

from ..inspection.packing import Key, Layout
from ..kernels.faults import Fault, deferred
from ..numerics.errors import SequenceError
from ..numerics.internals import transformed
from ..numerics.precision import full_precision
from ..numerics.randomness import Random
from ..numerics.tensors import Columns, choose, has_values, needing_gradients, selected, tensors_in
from ..observers.alarms import DISTANCE
from ..observers.base import Observer
from ..statespace.inputs import Inputs, during, example_of
from ..statespace.observations import Frame, Frames, Series
from .automatic import Workload, with_every_gradient
from .checkpointing import checkpoint
from .compiled_route import Route
from .diagnostics import means_of
from .endings import at_their_ends
from .matrix_route import MatrixRoute
from .monitoring import Monitor, Stretch, changes_model, only_looks
from .result import FilterResult
from .routes import Routes
from .schedule_route import ScheduleRoute
from .state import FilterState
from .state_conversion import as_given, converted, result_of, state_of, tensors_of
from .step import TOTALS, CallNotes, FilterStep, Outcome, joined, last_row, stacked

_BLOCK = 256  # steps, after which errors are read from the device
_MOST_HELD = 2**20  # entries of the carried states that wait for the observers
_MOST_HELD_ON_GPU = 2**26
_LIVE = 16  # steps that Python takes before an onlooker sees them

Progress = tuple[Outcome, Columns]  # the last step's outcome, and every step's report (T, B, ...)


@dataclass
class Run:
    """A filter's step and observers, bound to a series. Calling it filters the series.

    Attributes:
        owner: The filter.
        step: Its rule for one observation.
        series: The observations and inputs.
        observers: What reads the steps' outcomes.
        truncate: The number of steps after which gradients through the carried state are cut.
        checkpoint_every: The number of steps that ``backward`` recomputes at a time.
        long: Whether there are steps enough, in this call or later ones, to compile one whole.
        rebind: Prepares the run afresh, for the model as it then is.
        monitor: Is shown each state, while a call lasts.
        onlooker: Takes the place of a monitor that can be shown many steps at once.
        recomputes: Whether this call keeps no graph, for ``checkpoint_every``.
        shown: The report that the monitor last saw.
        memo: What is worked out once for all the calls that a plan serves, such as the routes.
    """

    owner: Any
    step: FilterStep
    series: Series
    observers: list[Observer]
    truncate: int | None
    checkpoint_every: int | None
    long: bool
    rebind: Callable[[], "Run"]
    monitor: Monitor | None = None
    onlooker: Any = None
    recomputes: bool = False
    shown: Columns = field(default_factory=dict)
    memo: dict[Any, Any] = field(default_factory=dict)

    def __call__(
        self,
        generator: torch.Generator | None,
        state: FilterState | None = None,
        monitor: Monitor | None = None,
    ) -> FilterResult:
        """Filter the series, from the model's start or from where ``state`` left off."""
        self.begin(state, monitor)
        return self.finish(generator, state)

    def begin(self, state: FilterState | None, monitor: Monitor | None) -> None:
        """Take a monitor. If it is left to the filter, count the work, and decide on compiling."""
        self.monitor, self.onlooker = (None, monitor) if only_looks(monitor) else (monitor, None)
        if (runner := self.owner._runner).automatic and self.step.compilable:
            data = [self.series.y, self.series.inputs, state and tensors_of(state)]
            wanted = torch.is_grad_enabled() and bool(
                needing_gradients(tensors_in(data) + self.read)
            )
            self.step.bound.use(runner.switched(runner.notes(Workload).pays(self, wanted)))

    def finish(self, generator: torch.Generator | None, state: FilterState | None) -> FilterResult:
        """Do the rest of what a call does, after ``begin``."""
        series, ended = self.series, self.series.marks.get(Key.ENDED)
        with full_precision(series.y.device):
            random = Random.like(series.y, generator)
            state = state and self._converted(state)
            carried = self._resume(state, random) if state else None
            if not len(series.y):
                return result_of(state, self._no_steps(carried), series.batched)
            self.shown = before = (
                tensors_of(state) | state.diagnostics if state and ended is not None else {}
            )
            last, columns = self._all_steps(carried, random)
            if ended is not None:
                report, columns = at_their_ends(last.report, columns, ended, before)
                last = last._replace(report=report)
            if routes := self.routes():
                routes.note()
            elif self.step.compilable:
                self.step.bound.runner.notes(CallNotes).route = ""
            self.review(
                means_of({k: columns[k] for k in self.diagnostics}), columns, series.first_step
            )
            state = self._state(last, series.first_step + len(series.y) - 1)
            result = result_of(state, columns, series.batched)
            if ended is not None:
                result.lengths = (~ended).sum(0).view(result.log_likelihood.shape)
            return result

    @property
    def diagnostics(self) -> list[str]:
        """The names of the counts that the step and the observers report, and later review."""
        parts: list[Any] = [self.step, *self.observers]
        return [name for part in parts for name in part.diagnostics]

    @property
    def read(self) -> list[Tensor]:
        """The tensors that the steps read, apart from the data and the carried state."""
        if (own := self.memo.get(key := ("tensors", id(self.step)))) is None:
            own = self.memo[key] = (
                self.step,
                [*self.step.contents().tensors, *self.owner.parameters()],
            )
        return self.step.bound.tensors + own[1]

    def routes(self) -> Routes | None:
        """Return the compiled routes for the step and its observers; None if it is not compiled."""
        if not (self.step.bound.runner.compiled and self.step.compilable):
            return None
        if (key := (id(self.step), self.long, *self.observers)) not in self.memo:
            self.memo[key] = Routes(self.step, self.observers, self.series.y, self.long)
        return self.memo[key]

    def carried_by(self, state: FilterState | None, random: Random) -> Columns | None:
        """Return what the first step is carried, given a caller's state."""
        return self._resume(self._converted(state), random) if state else None

    def review(self, means: dict[str, float], columns: Columns, first_step: int) -> None:
        """Let the step and the observers warn, given the diagnostics and their ``means``."""
        self.step.review(means)
        for observer in self.observers:
            observer.review(means, columns, first_step)

    def _all_steps(self, carried: Columns | None, random: Random) -> Progress:
        if not (self.owner._runner.automatic and self.step.compilable):
            return self.loop(carried, self.series.y, self.series.marked, random)

        def loop(run: Run, random: Random) -> list[Columns]:
            last, columns = run.loop(carried, run.series.y, run.series.marked, random)
            return [*last, columns]

        *last, columns = with_every_gradient(self, loop, carried, random)
        return Outcome(*last), columns

    def loop(self, carried: Columns | None, y: Tensor, inputs: Inputs, random: Random) -> Progress:
        """Filter ``y (T, B, m)``, T > 0, in blocks between which graphs may be cut or dropped."""
        truncate = self.truncate or len(y)
        length = self.checkpoint_every or (len(y) if self._in_one_call() else _BLOCK)
        starts = {*range(0, len(y), length), *range(0, len(y), truncate)}
        self.recomputes = (
            bool(self.checkpoint_every) and torch.is_grad_enabled() and not transformed()
        )
        blocks = []
        for start, stop in pairwise([*sorted(starts), len(y)]):
            if carried and start and start % truncate == 0:
                carried = {k: v if k in TOTALS else v.detach() for k, v in carried.items()}
            frames = Frames(
                y[start:stop], during(inputs, start, stop), self.series.first_step + start
            )
            if self.recomputes:
                last, columns = self._recomputed(carried, frames, random)
            else:
                last, columns = self._steps(carried, frames, random)
            carried = last.carried
            blocks.append(columns)
        return last, joined(blocks)

    def _steps(self, carried: Columns | None, frames: Frames, random: Random) -> Progress:
        """Take as many steps at a time as memory allows, and then observe them together."""
        start, refused, reports = 0, 0, []
        span, patience = len(frames.y), 1  # compiled steps to try, and Python's after a fault
        while start < len(frames.y):
            made, waiting = None, self.observers
            if start >= refused and (route := self._route()) and route.serves(carried):
                stop = start + min(span, self.stretch(carried, frames, True))
                stop = min(stop, frames.end_of_stretch(start))
                if route.whole and self._keeps_last_alone():
                    stop = min(start + span, len(frames.y))
                if made := route(carried, frames, start, stop, random, bool(self.onlooker)):
                    waiting, span, patience = route.waiting, 4 * span, 1
                elif route.obstacle:  # the next route may serve
                    continue
                elif stop - start > 1:  # close in on the step that needs Python
                    span = max(1, (stop - start) // 4)
                    continue
                else:
                    refused, patience = min(start + patience, len(frames.y)), 2 * patience
            if not made:
                stop = refused if start < refused else len(frames.y)
                steps = range(start, min(start + self.stretch(carried, frames, False), stop))
                made = self._in_python(carried, [frames[t] for t in steps], random)
            last, report = self.observe(waiting, carried, made, frames, start)
            carried, start = last.carried, start + len(report["ess"])
            reports.append({k: v for k, v in report.items() if k != DISTANCE})
            if self.monitor:
                if Key.ENDED in frames.inputs:
                    ended = frames.inputs[Key.ENDED][start - 1, :, 0]
                    known = {k: v for k, v in self.shown.items() if v is not None}
                    self.shown = selected(ended, known, last.report)
                    last = last._replace(report=self.shown)
                carried = self._show(self.monitor, last, frames.first_step + start - 1, random)
                last = last._replace(carried=carried)
        self.step.bound.checks.settle()
        return last, joined(reports)

    def _in_python(self, carried: Columns | None, frames: list[Frame], random: Random) -> Outcome:
        """Take some steps. A device's faults are read at the end; after one, as each comes."""

        def take() -> Outcome:
            outcomes: list[Outcome] = []
            for frame in frames:
                before = outcomes[-1].carried if outcomes else carried
                outcomes.append(self.step(before, frame, random))
            return stacked(outcomes)

        runner, checks, y = self.step.bound.runner, self.step.bound.checks, self.series.y
        if runner.compiled and has_values(y) and not runner.backend_for(y).native:
            pending = [*checks.pending]
            with suppress(Fault), random.rewound_on_error(), deferred():
                return take()
            checks.pending = pending
        return take()

    def stretch(self, carried: Columns | None, frames: Frames, compiled: bool) -> int:
        """Return how many steps may be taken before the observers see them."""
        if carried is None or self.monitor:
            return 1
        large = Layout.of(example_of(frames.inputs)).apart if frames.inputs else ()
        if any(len(frames.inputs[slot.key]) > 1 for slot in large):  # too large to lay side by side
            return 1
        on_cpu = frames.y.is_cpu
        if compiled and (self.step.over_batch or not on_cpu) and self._keeps_last_alone():
            return len(frames.y)
        entries = max(tensor.numel() for tensor in carried.values()) + 32 * frames.y[0].numel()
        most = _LIVE if self.onlooker and not compiled else self.checkpoint_every or _BLOCK
        return max(1, min((_MOST_HELD if on_cpu else _MOST_HELD_ON_GPU) // entries, most))

    def _in_one_call(self) -> bool:
        """Return whether compiled code takes the steps with no noise or history held for it."""
        return (self.step.over_batch or self.step.is_kalman) and self._keeps_last_alone()

    def _keeps_last_alone(self) -> bool:
        """Return whether compiled code takes the steps, and nothing needs the clouds between."""
        route = not (self.monitor or self.onlooker) and self._route()
        return isinstance(route, ScheduleRoute | MatrixRoute) and not route.waiting

    def _route(self) -> Route | None:
        return routes.choose() if (routes := self.routes()) else None

    def observe(
        self,
        observers: list[Observer],
        before: Columns | None,
        made: Outcome,
        frames: Frames,
        start: int,
    ) -> Progress:
        """Show observers the stacked outcomes of some steps. Return the last, and what is kept."""
        (carried, report), stop = made, start + len(made.report["ess"])
        kept = {k: v for k, v in report.items() if k not in self.step.per_particle}
        for observer in observers:
            data = *frames.between(start, stop), frames.first_step + start
            found = observer(before, carried | report, *data)
            carried = carried | {name: found.pop(name) for name in observer.carries}
            kept |= found
        report = {k: v for k, v in (report | kept).items() if k not in carried}
        last = Outcome(last_row(carried), last_row(report))
        if self.onlooker:
            if Key.ENDED in frames.inputs:  # its means leave NaN out
                live = ~frames.inputs[Key.ENDED][start:stop, :, 0]
                report = {k: choose(live, v, torch.nan) for k, v in report.items()}
            self._look(carried | report, last, frames.first_step + start)
        return last, kept

    def _look(self, columns: Columns, last: Outcome, first_step: int) -> None:
        """Show the onlooker some steps. If one of them has failed, it sees those before that."""

        def show(steps: int | None) -> None:
            rows = {
                k: v[:steps] if self.series.batched else v[:steps, 0] for k, v in columns.items()
            }
            self.onlooker.record(Stretch.of(first_step, rows, self._state(last, first_step)))

        try:
            self.step.bound.checks.settle()
        except SequenceError as error:
            if error.step > first_step:
                show(error.step - first_step)
            raise
        show(None)

    def _show(self, monitor: Monitor, last: Outcome, step: int, random: Random) -> Columns:
        """Give the monitor its turn, and follow any change to the model. Return what to carry."""
        self.step.bound.checks.settle()
        state, model = self._state(last, step), self.owner.get_submodule("model")
        if changes_model(monitor, as_given(state, self.series.batched), model, self.step.bound):
            fresh = self.rebind()
            if self.recomputes or fresh.step.bound.marginalised != self.step.bound.marginalised:
                raise ValueError(
                    f"At step {step} the monitor changed the model, which checkpoint_every "
                    "or marginalise cannot follow. Call pf.step in a loop, and change it there."
                )
            fresh.step.bound.use(self.step.bound.runner)
            self.step, self.observers, self.memo = fresh.step, fresh.observers, {}
        if (route := self._route()) and route.is_stale():
            self.memo = {}
        return self._resume(state, random)

    def _recomputed(self, carried: Columns | None, frames: Frames, random: Random) -> Progress:
        """Take a block's steps without a graph, and again in ``backward``."""
        parameters, first_step = [*map(id, self.owner.parameters())], frames.first_step

        def block(arguments: Any, random: Random, again: bool) -> Progress:
            if parameters != [*map(id, self.owner.parameters())]:
                raise RuntimeError(
                    "checkpoint_every runs the model again in backward(), but its parameters have "
                    "been swapped since. Do not combine it with functional_call."
                )
            if again and (stale := self.step.bound.first_stale()):
                raise RuntimeError(
                    f"checkpoint_every runs the model again in backward(), but {stale.name} now "
                    "reads other tensors or numbers. Call backward() before you change them."
                )
            run = replace(self, monitor=None, onlooker=None) if again else self
            carried, y, inputs = arguments
            return run._steps(carried or None, Frames(y, inputs, first_step), random)

        last, columns = checkpoint(
            block, (carried or {}, frames.y, frames.inputs), self.read, random
        )
        notes = [name for observer in self.observers for name in observer.carries]
        constant = {"ess", "compensation", *self.diagnostics, *notes}
        carried, report, columns = (
            {k: v.detach() if k in constant else v for k, v in part.items()}
            for part in (*last, columns)
        )
        return Outcome(carried, report), columns

    def _converted(self, state: FilterState) -> FilterState:
        series, step = self.series, self.step
        count = step.count if step.per_particle else state.log_weights.shape[-1]
        shape = *series.y.shape[1:2] * series.batched, count, step.bound.size
        return converted(
            state, series.y, shape, f"this filter and observations of shape {series.given}"
        )

    def _resume(self, state: FilterState, random: Random) -> Columns:
        """Return all that is carried, by the step, the driver and the observers, of a state."""
        tensors = tensors_of(state)
        carried = self.step.resume(state, random) | {name: tensors[name] for name in TOTALS}
        for observer in self.observers:
            carried |= observer.resume(tensors | {k: getattr(state, k) for k in observer.carries})
        return carried

    def _state(self, last: Outcome, step: int) -> FilterState:
        return state_of(last.carried | last.report, step, self.step.bound)

    @torch.no_grad()
    def _no_steps(self, carried: Columns | None) -> Columns:
        """Return the columns of a run on no observations. A blank row shows what they would be."""
        y, bound = self.series.y, self.step.bound
        blank = y.new_full((1, y.shape[1], torch.Size(bound.shape).numel()), torch.nan)
        inputs = {key: value[None] for key, value in example_of(self.series.inputs).items()}
        random = Random.private(y)
        with bound.checks.set_aside():
            run = replace(self, monitor=None, onlooker=None, long=False)
            columns = run._steps(carried, Frames(blank, inputs, self.series.first_step), random)[1]
        return {name: column[:0] for name, column in columns.items()}
