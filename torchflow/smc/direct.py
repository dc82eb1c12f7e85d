"""New particles from a proposal that works on the model's own distributions, as networks do."""

import math
from typing import Any

import torch
from torch import Tensor

from ..numerics.collectives import total
from ..numerics.randomness import Random
from ..numerics.tensors import assumed, choose, finite, pick
from ..numerics.weights import effective_size, normalise
from ..statespace.bound_state_space import BoundStateSpaceModel
from ..statespace.cloud import Cloud
from ..statespace.observations import Frame
from ..statespace.particle_laws import ParticleLaws, is_plain
from .weighted_particles import WeightedParticles


def draw_directly(
    bound: Any,
    proposal: Any,
    parents: Cloud | None,
    log_weights: Tensor,
    frame: Frame,
    random: Random,
    noisy: tuple[int, ...],
) -> tuple[WeightedParticles, Cloud]:
    """Return new weighted particles, given parents with ``log_weights (B, N)``.

    If the model has modes, each particle is proposed in every mode, and keeps one by its weight.
    """
    options = [
        _proposed(m, proposal, parents, log_weights, frame, random, noisy) for m in bound.submodels
    ]
    cloud, combined, usual = options[0]
    if bound.modes:
        modes, combined = bound.chosen(parents, [weights for _, weights, _ in options], random)
        named = [each.named() for each, _, _ in options]
        parts = {name: pick([each[name] for each in named], modes) for name in named[0]}
        cloud, usual = Cloud.of(parts | {"modes": modes}, bound.marginalised), False
    failed = combined.new_zeros(len(combined))
    failed = failed if usual else total(combined.isinf(), dtype=failed.dtype)
    log_weights, evidence, weights = normalise(combined, all_finite=usual)
    summary = log_weights, weights, evidence, effective_size(weights), {"failed": failed}
    return WeightedParticles(cloud.particles, *summary), cloud


def _proposed(
    model: BoundStateSpaceModel,
    proposal: Any,
    parents: Cloud | None,
    log_weights: Tensor,
    frame: Frame,
    random: Random,
    noisy: tuple[int, ...],
) -> tuple[Cloud, Tensor, bool]:
    """Return one mode's new cloud, its log weights, and whether those are surely all finite."""
    count, prepared, combined = log_weights.shape[1], None, log_weights
    if not is_plain(model) and (parents or model.start.is_gaussian):
        prepared = model.prepare_update(parents, frame, count, random)
        combined = combined if prepared.log_weights is None else combined + prepared.log_weights
    laws = ParticleLaws(
        model, parents.particles if parents else None, frame, count, prepared=prepared, noisy=noisy
    )
    if frame.idle:
        states, log_ratio = laws.predicted(laws.prior(), random)
    else:
        states, log_ratio = proposal.draw(laws, log_weights, random)
        combined = combined + laws.log_likelihood(states)
    combined = combined if log_ratio is None else combined + log_ratio
    alive = finite(combined.detach() + states.detach().sum(2))
    alive = alive if laws.alive is None else alive & laws.alive
    if not (usual := assumed(alive)):
        combined = torch.where(alive, combined, -math.inf)
        spare = model.dynamics.f.state if model.chart else states.detach()
        states = choose(alive, states, spare.nan_to_num(0, 0, 0))
    cloud = prepared.cloud(states)[0] if prepared else Cloud(states)
    return cloud.marginalising(model.marginalised, model.space, random), combined, usual
