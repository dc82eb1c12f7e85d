"""What filters and smoothers see of a model that has been made ready for one run."""

from dataclasses import dataclass
from typing import Any, Protocol

from torch import Tensor

from ..inspection.packing import Given
from ..numerics.guards import Checks
from ..numerics.randomness import Random
from ..update.batch import UpdateBatch
from ..update.demands import Demands
from .observations import Frame, Series


@dataclass(frozen=True)
class Parents:
    """The particles ``(B, N, d)`` that a step starts from, and their modes if there are any."""

    particles: Tensor
    modes: Tensor | None = None


@dataclass(frozen=True)
class Posed:
    """A step's updates, what their function is given, and the weights and modes of any draws."""

    problem: UpdateBatch
    given: Given
    log_weights: Tensor | None = None
    modes: Tensor | None = None


class BoundModel(Protocol):
    """All that filters and smoothers see of a model."""

    dimension: int
    shape: tuple[int, ...]  # of one observation
    knows_shape: bool  # or else it takes the data's word for that
    support: str  # words for where observations may lie
    modes: int  # 0 for a model without any
    angular_states: tuple[int, ...]
    checks: Checks

    @property
    def tensors(self) -> list[Tensor]:
        """Every tensor that a step reads."""

    def demands(self, starting: bool) -> Demands:
        """Return what a proposal must be able to do, in a run that has a first step or not."""

    def pose(
        self, parents: Parents | None, frame: Frame, count: int, random: Random, steer: bool = True
    ) -> Posed:
        """Return the updates for ``count`` particles per sequence. No parents at the first step.

        Unless the proposal is to ``steer`` a simulator's noise, the simulator is simply run.
        """

    def transitions(self, parents: Parents, inputs: Given, step: int) -> list[Any]:
        """Return the law of the next state given each parent, for each mode."""

    def draw(
        self,
        before: tuple[Tensor, Tensor] | None,
        inputs: Given,
        step: int,
        batch: int,
        random: Random,
    ) -> tuple[Tensor, Tensor, Tensor]:
        """Simulate a state, observation and mode per sequence, from the state and mode before."""

    def admit(self, series: Series) -> None:
        """Refuse observations that the model cannot take."""

    def inspect(self, series: Series, derivatives: bool) -> None:
        """Look, before a first step, for faults that would otherwise pass silently."""
