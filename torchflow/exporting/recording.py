"""A filter's first step and its later ones, as schedules with its parameters frozen in."""

from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import Any

from torch import Tensor

from ..core.driver import Run
from ..core.schedule_route import ScheduleRoute
from ..gaussian.step import GaussianStep
from ..kernels.faults import Fault
from ..kernels.scanning.scan import Scan
from ..kernels.tracing.program import Unsupported
from ..numerics.collectives import CannotRecord
from ..numerics.randomness import Random
from ..numerics.tensors import Columns
from ..observers.alarms import DISTANCE, Alarms
from ..statespace.observations import Frame

REPORTED = (
    "mean",
    "covariance",
    "mode_probabilities",
    "log_likelihoods",
    DISTANCE,
    "ess",
    *Alarms.diagnostics,
)


def refusal(reason: Any, program: bool = False) -> ValueError:
    """Return the error for a filter that cannot be exported, to C or as a ``program``."""
    other = "" if program else ' Large networks can go to a path that ends in ".pt2".'
    return ValueError(f"This filter cannot be exported: {reason}.{other}")


def with_restarts(run: Run) -> bool:
    """Have a Gaussian filter's step include its restarts. Return whether it has any."""
    parts = [part for _, part in run.step.parts] if isinstance(run.step, GaussianStep) else []
    for correction in parts:
        correction.always = True
    return any(correction.restarts for correction in parts)


def first_frame(run: Run) -> Frame:
    """Return the first sequence's first step, as one in which any entry may be missing."""
    frame = run.series.frames[0]
    inputs = {key: value[:1] for key, value in frame.inputs.items()}
    return replace(frame, y=frame.y[:1], inputs=inputs, gaps=True, idle=False)


class Steps(ScheduleRoute):
    """Takes or records one sequence's steps, with all the observers inside them."""

    def __init__(self, run: Run) -> None:
        for observer in run.observers:
            if isinstance(observer, Alarms):
                observer.tells_distance = observer.long = True  # however short the example is
        super().__init__(run.step, run.observers, run.series.y, 0)  # no batch, to be too large
        self.run, self.kind = run, first_frame(run)
        if reason := self.obstacle or self.start_obstacle:
            raise refusal(reason)

    def take(self, carried: Columns, given: list[Tensor], random: Random) -> Columns:
        """Return all that Python makes of a step, given its y and its inputs."""
        return self._one_step(self.kind, self.step.count, carried, given, random)

    def recorded(self) -> list[Scan]:
        """Return the first step, a later one, and any other to try if that one's checks fail."""
        try:
            later = self._recorded(carried := self._after_start(self.kind), True)
            if with_restarts(self.run):
                return [self._recorded({}, False), later, self._recorded(carried, False)]
            return [self._recorded({}, True), later]
        except (CannotRecord, Unsupported, Fault) as reason:
            raise refusal(reason.__cause__ or reason) from reason

    def _recorded(self, carried: Columns, unrolled: bool) -> Scan:
        (small, rows), bound = self._examples(carried, self.kind), self.step.bound
        self._in_python(self.kind, small, rows, self._checked_count, False)  # it derives functions
        self.tables = self.held(True)
        each, wanted = (
            self.step.per_particle if self.shares_code else (),
            {*self._carries, *REPORTED},
        )

        def step(before: Columns, given: list[Tensor]) -> Columns:
            count = 1 if each else self.step.count
            made = self._one_step(self.kind, count, before, given, Random.private(self.kind.y))
            return {name: value for name, value in made.items() if name in wanted}

        one = {k: v[:, :1] if k in each else v for k, v in small.items()}
        slices = {k: v for f in bound.functions for k, v in f.slices.items()}
        record = partial(Scan, step, one, rows, self.tables, slices, each, frozen=True)
        if unrolled:
            with suppress(CannotRecord):
                return record(unrolled=True)
            bound.use(self.runner.switched(True))  # a loop that each particle leaves is a kernel
        return record()

    def _failure(self) -> str | None:
        return None

    def _model_obstacle(self) -> str | None:
        hidden = self.step.bound.with_unseen_effects()
        return f"{hidden.name} does more than torch's operations show" if hidden else None

    def _compiles(self, observer: Any) -> bool:
        return True
