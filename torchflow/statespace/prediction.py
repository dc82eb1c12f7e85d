"""Where a mode expects the next observation, from given parents and given noise."""

from typing import NamedTuple

from torch import Tensor

from ..inspection.packing import Given
from ..numerics.linalg import times
from ..numerics.randomness import Random
from .bound_state_space import BoundStateSpaceModel
from .cloud import Cloud
from .function_cache import finite_rows


class PredictedObservation(NamedTuple):
    """The law of an observation at each of ``(B, K)`` states. See ``ObservationModel.moments``."""

    mean: Tensor
    root: Tensor
    alive: Tensor

    def noise(self, weights: Tensor) -> Tensor:
        """Return the mean variances or covariance ``(B, ...)``, by weights ``(B, K)``."""
        squares = self.root.square() if self.root.ndim == 3 else self.root @ self.root.mT
        if squares.shape[1] == 1:
            return squares[:, 0].expand(len(weights), *squares.shape[2:])
        return (weights.view(*weights.shape, *[1] * (squares.ndim - 2)) * squares).sum(1)


def noise_size(submodel: BoundStateSpaceModel, parents: Cloud | None) -> int:
    """Return how many normal numbers make the next state."""
    push = submodel.law(parents).push
    return len(push.noise) if push else submodel.dimension


def next_states(
    submodel: BoundStateSpaceModel,
    parents: Cloud | None,
    noise: Tensor,
    inputs: Given,
    step: int,
    random: Random,
) -> tuple[Tensor, Tensor | None]:
    """Return the states that ``noise (B, K, k)`` leads to, and which are valid.

    A law that cannot be steered ignores the noise, and draws.
    """
    law = submodel.law(parents)
    prior = submodel.prior(parents, inputs, step, noise.shape[:2], random if law.drawn else None)
    states, alive = prior.mean + times(prior.factor, noise), prior.alive
    if push := law.push:
        name = "initial" if parents is None else "transition"
        made = submodel.cache.derived(name, "alone", push.call, push.parts, push.noise, push.given)
        states, works = submodel.cache.apply(made, finite_rows, states, inputs | prior.given)
        alive = works if alive is None else alive & works
    return submodel.space.canonical(states), alive


def outlook_of(
    submodel: BoundStateSpaceModel, states: Tensor, alive: Tensor | None, inputs: Given, step: int
) -> PredictedObservation | None:
    """Return the observation's moments at these states; None if the sensor has none."""
    if (found := submodel.sensor.moments(states, inputs, step)) is None:
        return None
    mean, root, defined = found
    return PredictedObservation(
        mean, root, defined if alive is None else defined & alive[..., None]
    )
