"""What filters and smoothers see of a model that has been made ready for one run."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Hashable, Mapping
from dataclasses import dataclass, replace
from typing import Any

from torch import Tensor

from ..inspection.packing import Given
from ..inspection.user_function import UserFunction
from ..kernels import Runner
from ..numerics.collectives import take
from ..numerics.guards import Checks
from ..numerics.randomness import Random
from ..spaces.base import Space
from ..spaces.stored import described
from ..update.batch import UpdateBatch
from ..update.model_traits import ModelTraits
from .cloud import Cloud
from .constants import Constants
from .function_cache import FunctionCache
from .laws.base import Density
from .observations import Frame, Series


@dataclass(frozen=True)
class PreparedUpdate:
    """One step's updates, ready for a proposal, and the way back from its states to a cloud.

    Attributes:
        problem: Each particle's prior and observation.
        given: What the observation function gets beside the state.
        log_weights: Those of the draws that were made to prepare it, shape ``(B, N)``.
        modes: The mode that each particle drew.
        marginals: Gives marginalised components their exact Gaussians, as ``Marginals`` does.
        marginalised: The components that the next cloud is to marginalise.
        needs_proposal: False if states are to come from the prior, and ``cloud`` weights them.
    """

    problem: UpdateBatch
    given: Given
    log_weights: Tensor | None = None
    modes: Tensor | None = None
    marginals: Callable[..., list[Tensor]] | None = None
    marginalised: tuple[int, ...] = ()
    needs_proposal: bool = True

    def cloud(self, states: Tensor, sources: Tensor | None = None) -> tuple[Cloud, Tensor | None]:
        """Return the cloud of these states, and log p(y | what was drawn) if any is marginalised.

        Args:
            states: Shape ``(B, N, d)``.
            sources: Which update each state came from, if the proposal resampled them.
        """
        modes = self.modes if self.modes is None or sources is None else take(self.modes, sources)
        if self.marginals:
            states, factors, evidence = self.marginals(states, sources)
            return Cloud(states, modes, factors, self.marginalised), evidence
        size = len(self.marginalised)  # a start that is not Gaussian has been drawn whole
        zeros = states.new_zeros(*states.shape[:2], size, size) if size else None
        return Cloud(states, modes, zeros, self.marginalised), None


class BoundModel(ABC):
    """A model whose functions have been examined, and whose covariances have been factorised.

    Attributes:
        size: How many numbers a state has.
        dimension: How many its tangent has, and so its covariance. They differ only on a manifold.
        space: The space that states are in; ``observation_space`` is that of observations.
        shape: The shape of one observation.
        knows_shape: False if the model can only score observations, and takes the data's shape.
        support: Words for where observations may lie, for error messages.
        modes: The number of modes; 0 for a model that does not switch.
        marginalised: The components that particles carry as Gaussians.
        linearised: Whether those are all the components, though the model is not linear in them.
        resets: Whether steps after the first may observe the start.
        cache: Its examined functions.
        checks: Where steps note the conditions that must hold.
    """

    size: int
    dimension: int
    space: Space
    observation_space: Space
    shape: tuple[int, ...]
    knows_shape: bool
    support: str
    modes: int = 0
    marginalised: tuple[int, ...] = ()
    linearised = resets = False
    checks: Checks
    cache: FunctionCache

    @property
    def submodels(self) -> list[Any]:
        """The bound model of each mode; or this model alone, if it does not switch."""
        return [self]

    @property
    def runner(self) -> Runner:
        """What evaluates the model's functions, eagerly or compiled."""
        return self.submodels[0].cache.runner

    def marginalise(self, components: tuple[int, ...], linearised: bool = False) -> None:
        """Have particles carry these components as Gaussians."""
        for model in self, *self.submodels:
            model.marginalised, model.linearised = components, linearised
        for submodel in self.submodels if components else ():
            submodel.dynamics = submodel.gaussian_dynamics

    def reduced(self, problem: UpdateBatch) -> UpdateBatch:
        """Return updates with the same posteriors and evidence, which a flow may find easier."""
        return problem

    def use(self, runner: Runner) -> None:
        """Have another runner evaluate the model's functions from now on."""
        for model in self, *self.submodels:
            model.cache.runner = runner

    @property
    def functions(self) -> list[UserFunction]:
        """The user's functions that have been examined so far, and those made from them."""
        return [function for submodel in self.submodels for function in submodel.cache.functions]

    def with_unseen_effects(self) -> UserFunction | None:
        """Return a function that does more than its operations show, and so cannot be recorded."""
        return next((function for function in self.functions if function.unseen_effects), None)

    def first_stale(self) -> UserFunction | None:
        """Return a function that now reads other tensors or numbers than when it was examined."""
        return next((function for function in self.functions if function.is_stale()), None)

    @property
    def reusable(self) -> bool:
        """Whether renewing its constants is all that it needs, once the model has been trained."""
        steady = all(m.cache.steady and m.variance_slack is None for m in self.submodels)
        return steady and all(function.reusable for function in self.functions)

    @property
    def tensors(self) -> list[Tensor]:
        """Every tensor of the model that a run reads."""
        return self.starting + self.lasting

    @property
    @abstractmethod
    def starting(self) -> list[Tensor]:
        """The tensors of the model that only the first step reads."""

    @property
    @abstractmethod
    def lasting(self) -> list[Tensor]:
        """The tensors of the model that are still read after the first step."""

    @property
    @abstractmethod
    def constants(self) -> list[Constants]:
        """All that has been worked out from the model's own numbers."""

    @property
    def structure(self) -> Hashable:
        """What decides a step's operations on this model, apart from the shapes of its tensors."""
        return tuple([submodel.structure for submodel in self.submodels])

    def cloud(self, named: Mapping[Any, Any]) -> Cloud:
        """Pick the cloud out of tensors that a step on this model has made."""
        cloud = Cloud.of(named, self.marginalised)
        if cloud.covariance_factors is None or self.marginalised:
            return cloud
        return replace(cloud, marginalised=tuple(range(self.size)))  # a Gaussian filter's

    def parents(self, named: Mapping[Any, Any]) -> tuple[Cloud, Tensor]:
        """Return a step's cloud in a form that this model can move on, and its log weights."""
        cloud, log_weights = self.cloud(named), named["log_weights"]
        if cloud.marginalised == self.marginalised:
            return cloud, log_weights
        cloud, points = cloud.as_sigma_points(self.space), 2 * len(cloud.axes(self.space))
        return cloud, log_weights.repeat_interleave(points, 1) - math.log(points)

    def cloud_for(self, state: Any) -> Cloud:
        """Return the cloud of a ``FilterState``, or refuse one that is of another kind of model."""
        if (state.modes is not None) != bool(self.modes):
            wanted = "with" if self.modes else "without"
            raise ValueError(f"state is of another model: this one needs particles {wanted} modes.")
        own = None if self.space.flat else described(self.space)
        if own != (state.manifold and described(state.manifold)):
            raise ValueError(
                f"state is of another model: its manifold is {state.manifold}, and this one's is "
                f"{own and self.space}."
            )
        return Cloud.of(vars(state), state.marginalised)

    def summary(self, cloud: Cloud, weights: Tensor) -> dict[str, Tensor]:
        """Return what a result reports of a cloud with normalised ``weights (B, N)``."""
        mean, covariance = cloud.moments(weights, self.space)
        return {"mean": mean, "covariance": covariance}

    @abstractmethod
    def log_chances(self, parents: Cloud | None, shape: tuple[int, int]) -> Tensor:
        """Return the log probability ``(B, N, submodels)`` that each submodel moves next."""

    @abstractmethod
    def traits(self, starting: bool) -> ModelTraits:
        """Return what decides on a proposal, for a run that is ``starting`` or that goes on."""

    @abstractmethod
    def prepare_update(
        self, parents: Cloud | None, frame: Frame, count: int, random: Random, steer: bool = True
    ) -> PreparedUpdate:
        """Return the updates of ``count`` particles per sequence. The first step has no parents.

        Unless the proposal is to ``steer`` a simulator's noise, the simulator is simply run.
        """

    @abstractmethod
    def transitions(self, parents: Cloud, inputs: Given, step: int) -> list[Density]:
        """Return the density of the next state given each parent, for each submodel."""

    @abstractmethod
    def draw(
        self, parents: Cloud | None, inputs: Given, step: int, shape: Any, random: Random
    ) -> tuple[Cloud, Tensor, Tensor]:
        """Simulate the next state of each of ``(B, N)`` parents, and an observation of it.

        Also return zeros with the gradient of the log chance of whatever was drawn without one.
        """

    @abstractmethod
    def admit(self, series: Series) -> None:
        """Refuse observations that the model cannot take, and warn of doubtful ones."""

    @abstractmethod
    def inspect(self, series: Series, derivatives: bool) -> None:
        """Look, before a first step, for faults that would otherwise pass silently."""
