"""What filters and smoothers see of a model that has been made ready for one run."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Protocol

from torch import Tensor

from ..inspection.packing import Given
from ..numerics.collectives import take
from ..numerics.guards import Checks
from ..numerics.randomness import Random
from ..numerics.spaces import Space
from ..update.batch import UpdateBatch
from ..update.model_traits import ModelTraits
from .observations import Frame, Series


@dataclass(frozen=True)
class Parents:
    """The particles ``(B, N, d)`` that a step starts from, with any modes and marginals' roots."""

    particles: Tensor
    modes: Tensor | None = None
    roots: Tensor | None = None

    @classmethod
    def of(cls, state: Any) -> "Parents":
        """Return a filter state's."""
        return cls(state.particles, state.modes, state.roots)

    def apply(self, function: Callable[[Tensor], Tensor]) -> "Parents":
        """Return them with ``function`` applied to each tensor."""
        parts: list[Any] = [x if x is None else function(x) for x in vars(self).values()]
        return Parents(*parts)

    def take(self, indices: Tensor) -> "Parents":
        """Return the particles ``indices (B, M)``."""
        return self.apply(lambda values: take(values, indices))


@dataclass(frozen=True)
class PreparedUpdate:
    """A step's updates, what their function is given, and the weights and modes of any draws.

    ``marginals`` finishes the update of any marginalised components, as ``Marginals`` does.
    """

    problem: UpdateBatch
    given: Given
    log_weights: Tensor | None = None
    modes: Tensor | None = None
    marginals: Callable[..., list[Tensor]] | None = None


class BoundModel(Protocol):
    """All that filters and smoothers see of a model."""

    dimension: int
    shape: tuple[int, ...]  # of one observation
    knows_shape: bool  # or else it takes the data's word for that
    support: str  # words for where observations may lie
    modes: int  # 0 for a model without any
    space: Space  # of the state
    marginalised: tuple[int, ...]  # the components that particles carry as Gaussians
    checks: Checks

    @property
    def submodels(self) -> list[Any]:
        """The bound model of each mode; or this one alone."""

    def log_chances(self, parents: Parents | None, shape: tuple[int, int]) -> Tensor:
        """Return the log probability ``(B, N, submodels)`` of each coming next."""

    @property
    def tensors(self) -> list[Tensor]:
        """Every tensor that a step reads."""

    @property
    def lasting(self) -> list[Tensor]:
        """Those that steps after the first do."""

    def traits(self, starting: bool) -> ModelTraits:
        """Return what a proposal must be able to do, in a run that has a first step or not."""

    def prepare_update(
        self, parents: Parents | None, frame: Frame, count: int, random: Random, steer: bool = True
    ) -> PreparedUpdate:
        """Return the updates for ``count`` particles per sequence. No parents at the first step.

        Unless the proposal is to ``steer`` a simulator's noise, the simulator is simply run.
        """

    def transitions(self, parents: Parents, inputs: Given, step: int) -> list[Any]:
        """Return the law of the next state given each parent, for each mode."""

    def draw(
        self, parents: Parents | None, inputs: Given, step: int, shape: Any, random: Random
    ) -> tuple[Parents, Tensor]:
        """Simulate the next state of each of ``(B, N)`` parents, and an observation of it."""

    def admit(self, series: Series) -> None:
        """Refuse observations that the model cannot take."""

    def inspect(self, series: Series, derivatives: bool) -> None:
        """Look, before a first step, for faults that would otherwise pass silently."""
