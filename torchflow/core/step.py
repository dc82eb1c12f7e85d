"""The step: all that the driver needs to know of a filter."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any, ClassVar, NamedTuple

import torch
from torch import Tensor

from ..inspection.guard import Guard
from ..numerics.collectives import numbering
from ..numerics.randomness import Random, Shared
from ..numerics.tensors import Columns, selected
from ..observers.base import Observer
from ..statespace.bound_model import BoundModel
from ..statespace.episodes import MARKS
from ..statespace.observations import Frame
from .state import FilterState

TOTALS = "log_likelihood", "compensation"  # what the driver adds to each step's carried state


class Outcome(NamedTuple):
    """What a step makes. Each tensor has a leading axis for the sequences.

    Attributes:
        carried: The state that the next step is given. It includes a weighted cloud.
        report: What goes into the result: ``mean``, ``covariance``, ``ess``, the step's own
            ``log_likelihoods``, and any diagnostics.
    """

    carried: Columns
    report: Columns


@dataclass
class CallNotes:
    """What a filter remembers of its calls so far.

    Attributes:
        route: How the last one ran, in words for ``print``.
        warned: The alarms not to warn of again.
        streak: How many in a row were differentiated.
        unjudged: How many online steps have left their alarms until they are read.
        trained: Whether the last one was, for filters that count no streak.
        speculates: Whether a tape may count on every sequence being resampled.
    """

    route: str = ""
    warned: set[str] = field(default_factory=set)
    streak: int = 0
    unjudged: int = 0
    trained: bool = False
    speculates: bool = True


@dataclass(frozen=True)
class FilterStep(ABC):
    """A filter's rule for taking in one observation, bound to a model for one run.

    Whatever its other fields hold, however deeply, counts as part of the step: tensors get
    gradients, and everything else decides which compiled code it may share.

    Attributes:
        bound: The model.
        count: The number of particles in the tensors that are ``per_particle``; 1 if none is.
        per_particle: The names of the tensors whose particles meet only through
            ``numerics.collectives``. Compiled code then serves any number of particles.
        over_batch: Whether it has one particle and draws nothing, so that compiled code may work on
            several sequences at once.
        compilable: False for a step that does too little to be compiled.
        reports_distance: Whether it reports how far y is from its prediction, for the alarms.
    """

    bound: BoundModel
    count: int

    per_particle: ClassVar[tuple[Any, ...]] = ()
    over_batch: ClassVar[bool] = False
    compilable: ClassVar[bool] = True
    reports_distance: ClassVar[bool] = False

    @abstractmethod
    def start(self, frame: Frame, random: Random) -> Outcome:
        """Take in the first observation, which is of the initial state."""

    @abstractmethod
    def advance(self, carried: Columns, frame: Frame, random: Random) -> Outcome:
        """Move the carried state on by one step, and take in that step's observation."""

    @abstractmethod
    def resume(self, state: FilterState, random: Random) -> Columns:
        """Return the carried state from which to go on, given a batched ``FilterState``."""

    @property
    def diagnostics(self) -> tuple[str, ...]:
        """The names of the reported counts, which have no gradient and which ``review`` gets."""
        return ()

    def review(self, means: dict[str, float]) -> None:  # noqa: B027
        """Warn about a run, given the mean of each diagnostic over its steps and sequences."""

    @property
    def entries(self) -> int:
        """Roughly how many numbers an eager step's operations work on, for one sequence."""
        return self.count * (self.bound.dimension + math.prod(self.bound.shape)) ** 2

    @property
    def replayable(self) -> bool:
        """Whether the step is to be replayed as torch's operations, if it is too large to fuse."""
        return False

    @property
    def is_kalman(self) -> bool:
        """Whether it carries one Gaussian, as the Kalman filter if the model is linear."""
        return False

    def kalman_report(self, zeros: Tensor) -> Columns:
        """Return what it then reports beside its moments and evidence, given ``zeros (T, B)``."""
        raise NotImplementedError

    @property
    def observers(self) -> list[Observer]:
        """The observers that complete what the step reports, and so always go with it."""
        return []

    @property
    def error_observers(self) -> list[Observer]:
        """The observers that estimate the Monte Carlo error of the log-likelihood."""
        return []

    @property
    def cure(self) -> str:
        """What may help a run that cannot be trusted, for a warning; empty if nothing would."""
        return ""

    def obstacle(self, batch: int) -> str | None:
        """Return what keeps this step from being compiled whole, if that is known beforehand."""
        return None

    def without_model(self) -> Any:
        """Return the step's own parts and settings, apart from its model and its size."""
        return replace(self, bound=None, count=0)  # type: ignore[arg-type]

    def contents(self) -> Guard:
        """Return the tensors that the step holds beside its model's, and its structure."""
        return Guard(self.without_model())

    def restart(self, carried: Columns, reset: Tensor, frame: Frame, random: Random) -> Outcome:
        """Start the sequences that ``reset (B,)`` marks, and advance the others."""
        checks = self.bound.checks
        noise = Shared(random.dtype, random.device, random.generator, random)
        with checks.excusing(reset):
            old = self.advance(carried, frame.hiding(reset), noise)
        with checks.excusing(~reset):
            new = self.start(frame.hiding(~reset), noise.again())
        return Outcome(*(selected(reset, *pair) for pair in zip(new, old, strict=True)))

    def __call__(self, before: Columns | None, frame: Frame, random: Random) -> Outcome:
        """Start or advance, and add the step's log-likelihood to the running total."""
        reset, ended = (frame.inputs[key][:, 0] if key in frame.inputs else None for key in MARKS)
        if not (reset is ended is None):
            frame = replace(frame, inputs={k: v for k, v in frame.inputs.items() if k not in MARKS})
        if before is None:
            carried, report = self.start(frame, random)
            totals = report["log_likelihoods"], torch.zeros_like(report["ess"])
            return Outcome(carried | dict(zip(TOTALS, totals, strict=True)), report)
        with self.bound.checks.excusing(ended):
            if reset is None:
                carried, report = self.advance(before, frame, random)
            else:
                carried, report = self.restart(before, reset, frame, random)
        if ended is not None:
            own = {"log_likelihoods": torch.zeros_like(report["ess"])}
            own |= {"ancestors": numbering(before["log_weights"])[None]}
            report = selected(ended, own, report)
        added = report["log_likelihoods"] - before["compensation"]
        total = before["log_likelihood"] + added  # Kahan's sum, since float32 runs may be very long
        compensation = (total - before["log_likelihood"] - added).detach()
        carried = carried | {"log_likelihood": total, "compensation": compensation}
        return Outcome(carried if ended is None else selected(ended, before, carried), report)


def stacked(outcomes: list[Outcome]) -> Outcome:
    """Return the outcomes of some steps as one, whose tensors have a first axis for the steps."""

    def stack(rows: tuple[Columns, ...]) -> Columns:
        if len(rows) == 1:
            return {name: value[None] for name, value in rows[0].items()}
        return joined(rows, torch.stack)

    return Outcome(*map(stack, zip(*outcomes, strict=True)))


def joined(parts: Any, join: Callable[[list[Tensor]], Tensor] = torch.cat) -> Columns:
    """Join dicts of tensors along their first axis."""
    if odd := {name for part in parts[1:] for name in part.keys() ^ parts[0].keys()}:
        raise ValueError(f"Every step must report the same names, but only some report {odd}.")
    return {k: join([part[k] for part in parts]) for k in parts[0]} if parts[1:] else parts[0]


def last_row(columns: Columns) -> Columns:
    """Return the last step's tensors, with no tie to the memory of the others."""
    return {name: v[-1].clone() if len(v) > 1 else v[0] for name, v in columns.items()}
