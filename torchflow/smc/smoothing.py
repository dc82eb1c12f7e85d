"""Backward simulation: whole paths, drawn from the filter's states in reverse."""

import warnings
from collections.abc import Sequence
from dataclasses import replace

import torch
from torch import Tensor

from ..core.driver import Run
from ..core.result import FilterResult
from ..core.state import FilterState
from ..inspection.packing import Given, Key
from ..kernels.kernel import CHUNK_ENTRIES
from ..numerics.collectives import numbering, take
from ..numerics.errors import AccuracyWarning, require_choice
from ..numerics.guards import require_memory
from ..numerics.linalg import side_by_side, triangle
from ..numerics.precision import full_precision
from ..numerics.randomness import Random
from ..numerics.tensors import choose, pick
from ..numerics.weights import invert_cdf
from ..observers.cloud import HISTORY
from ..statespace.bound_model import BoundModel
from ..statespace.cloud import Cloud
from ..statespace.inputs import Inputs, each_step
from ..statespace.laws.base import Density
from ..update.marginal import conditioned

_MCMC_OFFERS = 8

Laws = list[Density]


def _log_density(laws: Laws, states: Tensor, modes: Tensor | None, parents: Tensor) -> Tensor:
    """Return log p(states | parents), ``(B, M, K)``, given ``(B, M, d)`` and their indices."""

    def chosen(values: Tensor) -> Tensor:
        if values.shape[1] == 1:
            return values[:, None]
        return take(values, parents.flatten(1)).unflatten(1, parents.shape[1:])

    densities = []
    for law in laws:
        found = law.log_density(states, chosen)
        found = found if law.alive is None else torch.where(chosen(law.alive), found, -torch.inf)
        densities.append(found if law.log_chance is None else found + chosen(law.log_chance))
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
        parents = torch.where(accept, offer, parents)
        current = torch.where(accept, density, current)
    return parents


def _earlier(
    bound: BoundModel,
    parents: Cloud,
    later: Tensor,
    modes: Tensor | None,
    inputs: Given,
    step: int,
    random: Random,
) -> Tensor:
    """Return the parents, with any marginalised components drawn given the state that follows."""
    if (factors := parents.covariance_factors) is None:
        return parents.particles
    options, x, space = [], parents.particles, bound.space
    for submodel in bound.submodels:
        prior = submodel.prior(parents, inputs, step, x.shape[:2], None)
        own = side_by_side(factors.new_zeros(factors.shape[-1], bound.dimension), factors)
        joint = triangle(torch.cat([side_by_side(*prior.parts), own], 2))
        shift, root = conditioned(joint, space.difference(later, prior.mean))
        offsets = shift + (root * random.normal(*shift.shape)[..., None, :]).sum(-1)
        options.append(space.canonical(parents.moved(x, offsets, space)))
    return options[0] if modes is None else pick(options, modes)


def smoothed_paths(
    run: Run,
    result: FilterResult,
    count: int,
    method: str,
    generator: torch.Generator | None,
    ends: Tensor | None = None,
) -> Tensor:
    """Return ``count`` paths ``(T, [B], M, d)`` through the history in the result of a run.

    They may be given their ``ends``: a draw from each of the last step's particles.
    """
    series, bound, result = run.series, run.step.bound, result.as_carried()
    ends = ends if ends is None or series.batched else ends[None]
    paths = series.y.new_zeros(0, series.y.shape[1], count, bound.size)
    if result.state is not None:
        kept = {k: v for k in (*HISTORY, "mean") if (v := getattr(result, k)) is not None}
        kept = {name: v if series.batched else v[:, None] for name, v in kept.items()}
        states = [
            replace(result.state, step=t, **{name: v[t] for name, v in kept.items()})
            for t in range(len(series.y))
        ]
        with full_precision(series.y.device):
            random = Random.like(series.y, generator)
            paths = backward_paths(bound, states, series.marked, count, method, random, ends)
    return paths if series.batched else paths[:, 0]


def backward_paths(
    bound: BoundModel,
    states: Sequence[FilterState],
    inputs: Inputs,
    count: int,
    method: str,
    random: Random,
    ends: Tensor | None = None,
) -> Tensor:
    """Return ``count`` paths ``(T, B, M, d)`` through consecutive batched states, T > 0."""
    require_choice("method", method, ("exact", "mcmc", "ancestral"))
    last, space = states[-1], bound.space
    entries = 2 * len(states) * len(last.mean) * count * bound.dimension
    require_memory(entries, last.mean, f"{count:,} paths", "Lower num_paths.")
    if ends is None:
        index = invert_cdf(last.log_weights.exp(), random.uniform(len(last.mean), count))
        ends = bound.cloud_for(last).take(index).drawn(space, random).particles
    else:
        index = (numbering(ends[..., 0]) % last.log_weights.shape[1]).expand(len(ends), -1)
    path, given, fell_back = [ends], each_step(inputs, len(states)), False
    method = "ancestral" if last.log_weights.shape[1] == 1 else method
    for t in reversed(range(1, len(states))):
        before, after = states[t - 1], states[t]
        parents, modes = bound.cloud_for(before), bound.cloud_for(after).take(index).modes
        data, laws = (given[t], after.step), list[Density]()
        if method != "ancestral" and not bound.linearised:
            laws = bound.transitions(parents, *data)
            if _needs_kernels(bound, laws):
                bound.marginalise(tuple(range(bound.size)), linearised=True)
        if method != "ancestral" and bound.linearised:
            if parents.marginalised != bound.marginalised:
                parents = parents.drawn(space, random).as_kernels(before.log_weights.exp(), space)
            laws = bound.transitions(parents, *data)
        singular = any(law.singular for law in laws) or not laws
        if method == "exact" and not singular:
            index = _exact(laws, path[-1], modes, before.log_weights, random)
        elif after.ancestors is None:
            raise ValueError("This smoother needs ancestors, which transport resampling lacks.")
        elif singular:
            index = take(after.ancestors, index)  # which loses nothing at a step without noise
            fell_back |= not all(law.noiseless for law in laws)
        else:
            index = _mcmc(
                laws, path[-1], modes, before.log_weights, random, take(after.ancestors, index)
            )
        earlier = _earlier(bound, chosen := parents.take(index), path[-1], modes, *data, random)
        if Key.RESET in given[t]:
            earlier = choose(given[t][Key.RESET], chosen.drawn(space, random).particles, earlier)
        path.append(
            choose(given[t][Key.ENDED], path[-1], earlier) if Key.ENDED in given[t] else earlier
        )
    if fell_back:
        warnings.warn(
            "The transition is a simulator, or is singular and not Gaussian, so it has no density "
            "to go backwards by. The paths are ancestral ones, which share few early states.",
            AccuracyWarning,
            stacklevel=3,
        )
    return torch.stack(path[::-1])


def _needs_kernels(bound: BoundModel, laws: Laws) -> bool:
    """Return whether Gaussian noise is singular, so that no other particle can be a path's parent.

    A Gaussian about each particle can, and the draw from it keeps to the noiseless dynamics.
    """
    gaussian = all(model.gaussian_dynamics.gaussian_functions() for model in bound.submodels)
    return any(law.singular and not law.noiseless for law in laws) and gaussian
