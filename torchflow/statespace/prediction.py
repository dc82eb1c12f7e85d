"""Where a mode expects the next observation, from given parents and given noise."""

import torch
from torch import Tensor

from ..inspection.packing import Given
from ..numerics.linalg import times
from ..numerics.randomness import Random
from ..numerics.tensors import choose
from ..spaces.base import Space
from .bound_state_space import BoundStateSpaceModel
from .cloud import Cloud
from .function_cache import finite_rows
from .laws.base import Moments


def noise_size(submodel: BoundStateSpaceModel, parents: Cloud | None) -> int:
    """Return how many normal numbers make the next state."""
    law = submodel.law(parents)
    return len(law.push.noise) if law.push else submodel.size if law.drawn else submodel.dimension


def predict_observations(
    submodel: BoundStateSpaceModel,
    parents: Cloud | None,
    noise: Tensor,
    inputs: Given,
    step: int,
    random: Random,
    or_draw: bool = False,
    leaders: Cloud | None = None,
) -> Moments | None:
    """Return the observation's moments at the states that ``noise (B, K, k)`` leads parents to.

    Dynamics that cannot be steered ignore the noise, and draw. If the observation's law has no
    moments, the result is None, or with ``or_draw`` a draw from it.

    Parents carry no Gaussians. If the model marginalises, equal groups of them share the Gaussian
    of one of the ``leaders``, so that its covariance is moved on only once.
    """
    law = submodel.law(parents)
    prior = submodel.prior(parents, inputs, step, noise.shape[:2], random if law.drawn else None)
    if leaders is None or leaders.covariance_factors is None:
        offsets = times(prior.factor, noise)
    else:
        shape = leaders.particles.shape[:2]
        given = {key: v[:, :: noise.shape[1] // shape[1]] for key, v in inputs.items()}
        factors = submodel.prior(leaders, given, step, shape, None).factor
        offsets = (noise.unflatten(1, (shape[1], -1)) @ factors.mT).flatten(1, 2)
    states, alive = prior.moved_by(offsets), prior.alive
    if push := law.push:
        name = "initial" if parents is None else "transition"
        made = submodel.cache.derived(name, "alone", push.call, push.parts, push.noise, push.given)
        states, works = submodel.cache.apply(made, finite_rows, states, inputs | prior.given)
        states = choose(works, states, submodel.dynamics.f.state) if submodel.chart else states
        alive = works if alive is None else alive & works
    states = submodel.space.canonical(states)
    if (moments := submodel.observation.moments(states, inputs, step)) is None and or_draw:
        draws = submodel.observation.draw(
            states, inputs, step, (len(noise), noise.shape[1]), random
        )[0]
        moments = Moments(draws, draws.new_zeros(1, 1, draws.shape[2]), draws.isfinite())
    if moments is None or alive is None:
        return moments
    return moments._replace(defined=moments.defined & alive[..., None])


def mixture_moments(
    space: Space, laws: list[Moments], weights: list[Tensor]
) -> tuple[Tensor, Tensor]:
    """Return the mean and covariance of a mixture, given each law's ``weights (B, K)``."""
    mean, covariance = space.moments(
        torch.cat([law.mean for law in laws], 1), torch.cat(weights, 1)
    )
    for law, part in zip(laws, weights, strict=True):
        share = part.sum(1, keepdim=True)
        noise = law.noise(part / share.clamp_min(1e-30))
        covariance = covariance + share[..., None] * (
            noise.diag_embed() if noise.ndim == 2 else noise
        )
    return mean, covariance
