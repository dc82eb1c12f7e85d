"""Backward simulation: whole paths, drawn from the filter's states in reverse."""

import warnings
from collections.abc import Sequence

import torch
from torch import Tensor

from ..importance.resampling import invert_cdf
from ..kernels.kernel import CHUNK_ENTRIES
from ..numerics.errors import AccuracyWarning, require_choice
from ..numerics.guards import require_memory
from ..numerics.randomness import Random
from ..numerics.tensors import pick, take
from ..statespace.bound_model import BoundModel, Parents
from ..statespace.inputs import Inputs, each_step
from ..statespace.transition import DistributionTransition, Transition
from .state import FilterState

_MCMC_OFFERS = 8

Laws = list[Transition | DistributionTransition]


def _log_density(laws: Laws, states: Tensor, modes: Tensor | None, parents: Tensor) -> Tensor:
    densities = [law.log_density(states, parents) for law in laws]
    return densities[0] if modes is None else pick(densities, modes)


def _exact(
    laws: Laws,
    states: Tensor,
    modes: Tensor | None,
    log_weights: Tensor,
    random: Random,
) -> Tensor:
    """Draw each path's parent from all N, in proportion to weight × transition density."""
    (batch, count), size = log_weights.shape, states.shape[-1]
    chunk, chosen = max(1, CHUNK_ENTRIES // (batch * count * size**2)), []
    for start in range(0, states.shape[1], chunk):
        part = slice(start, start + chunk)
        everyone = torch.arange(count, device=states.device).expand(*states[:, part].shape[:2], -1)
        density = _log_density(
            laws, states[:, part], modes if modes is None else modes[:, part], everyone
        )
        chances = (log_weights[:, None] + density).softmax(-1)
        chosen.append(invert_cdf(chances, random.uniform(*chances.shape[:2], 1))[..., 0])
    return torch.cat(chosen, 1)


def _mcmc(
    laws: Laws,
    states: Tensor,
    modes: Tensor | None,
    log_weights: Tensor,
    random: Random,
    parents: Tensor,
) -> Tensor:
    """Start at each path's ancestor, and take Metropolis steps (Bunch and Godsill, 2013)."""
    batch, paths = parents.shape
    offers = invert_cdf(log_weights.exp(), random.uniform(batch, paths * _MCMC_OFFERS))
    offers = torch.cat([parents[..., None], offers.view(batch, paths, -1)], -1)
    densities = _log_density(laws, states, modes, offers).expand_as(offers)
    current = densities[..., 0]
    for offer, density in zip(offers.unbind(-1)[1:], densities.unbind(-1)[1:], strict=True):
        accept = random.uniform(batch, paths).log() < density - current
        parents, current = (
            torch.where(accept, offer, parents),
            torch.where(accept, density, current),
        )
    return parents


def backward_paths(
    bound: BoundModel,
    states: Sequence[FilterState],
    inputs: Inputs,
    count: int,
    method: str,
    random: Random,
) -> Tensor:
    """Return ``count`` paths ``(T, B, M, d)`` through consecutive batched states, T > 0."""
    require_choice("method", method, ("exact", "mcmc"))
    last = states[-1]
    entries = 2 * len(states) * len(last.mean) * count * bound.dimension
    require_memory(entries, last.mean, f"{count:,} paths", "Lower num_paths.")
    index = invert_cdf(last.log_weights.exp(), random.uniform(len(last.mean), count))
    path, fell_back = [take(last.particles, index)], False
    given = each_step(inputs, len(states))
    for t in reversed(range(1, len(states))):
        before, after = states[t - 1], states[t]
        laws = bound.transitions(Parents(before.particles, before.modes), given[t], after.step)
        modes = None if after.modes is None else take(after.modes, index)
        singular = any(law.singular for law in laws)
        if method == "exact" and not singular:
            index = _exact(laws, path[-1], modes, before.log_weights, random)
        elif after.ancestors is None:
            raise ValueError("This smoother needs ancestors, which transport resampling lacks.")
        elif singular:
            index, fell_back = take(after.ancestors, index), True
        else:
            index = _mcmc(
                laws, path[-1], modes, before.log_weights, random, take(after.ancestors, index)
            )
        path.append(take(before.particles, index))
    if fell_back:
        warnings.warn(
            "The transition is singular or a simulator, so it has no density to go backwards by. "
            "The paths are ancestral ones, which share few early states.",
            AccuracyWarning,
            stacklevel=3,
        )
    return torch.stack(path[::-1])
