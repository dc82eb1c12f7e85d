"""One update on its own: the paper's Algorithm 1."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from ..core.diagnostics import Diagnosed, shares_of
from ..kernels import Runner
from ..numerics.errors import require_count
from ..numerics.guards import require_memory
from ..numerics.precision import full_precision
from ..numerics.randomness import Random
from ..proposals import BootstrapProposal, Proposal
from ..proposals.choice import proposal_for, unnamed
from ..proposals.flow.base import Flow
from ..statespace.conversion import to_tensor
from ..statespace.model import StateSpaceModel
from ..statespace.observations import Frames
from .resampling import Resampler
from .sampler import ImportanceSampler, require_weight
from .weighted_particles import gather


@dataclass(repr=False)
class ImportanceSample(Diagnosed):
    """A weighted sample from one posterior, or from B of them.

    Attributes:
        particles: Shape ``([B], N, d)``.
        log_weights: Normalised, shape ``([B], N)``.
        mean: Shape ``([B], d)``.
        covariance: Shape ``([B], d, d)``.
        ess: In particles, before any resampling.
        log_evidence: The log of the estimate of p(y).
        diagnostics: The proposal's counts, also readable as attributes.
        path: The states after each of K steps, shape ``(K + 1, [B], N, d)``.
        path_times: Their pseudo-times. A particle that has arrived stays at 1.
        path_log_weights: Their log weights against prior × likelihood^λ, not normalised.
    """

    particles: Tensor
    log_weights: Tensor
    mean: Tensor
    covariance: Tensor
    ess: Tensor
    log_evidence: Tensor
    diagnostics: dict[str, Tensor]
    path: Tensor | None = None
    path_times: Tensor | None = None
    path_log_weights: Tensor | None = None


def _unchanged(x: Tensor) -> Tensor:
    return x


@torch.compiler.disable
def importance_sample(
    y: Any,
    *,
    prior_mean: Any,
    prior_cov: Any,
    observation: Callable[..., Any] | None = None,
    observation_cov: Any = None,
    proposal: Proposal | None = None,
    num_particles: int = 100,
    generator: torch.Generator | None = None,
    inputs: Any = None,
    angular_states: Sequence[int] = (),
    angular_observations: Sequence[int] = (),
    observation_dof: float | Tensor | None = None,
    moves: int = 0,
    annealing: int = 0,
    pareto_k: bool = False,
    keep_path: bool = False,
    prior_draws: Any = None,
    compiled: bool = False,
    observation_log_prob: Callable[..., Tensor] | None = None,
) -> ImportanceSample:
    """Sample x ~ N(prior_mean, prior_cov) given an observation y.

    Arguments mean what they do in ``StateSpaceModel`` and ``ParticleFilter``, except:

    Args:
        y: Shape ``(m,)``, or ``(B, m)`` for B independent updates.
        keep_path: Keep each particle's way through pseudo-time.
        prior_draws: With ``keep_path``, the standard normal draws ``(N, d)`` to start from.
        compiled: Run as ``ParticleFilter.compile`` would.
    """
    count = require_count("num_particles", num_particles)
    proposal = unnamed() if proposal is None else proposal
    sampler = ImportanceSampler(proposal, Resampler(), moves, annealing, pareto_k)
    if keep_path and (moves or annealing or not isinstance(proposal, Flow)):
        raise ValueError("keep_path needs a flow, without moves or annealing.")
    if prior_draws is not None and not keep_path:
        raise ValueError("prior_draws is for drawing paths. Pass keep_path=True.")
    with full_precision(torch.device("cpu")):
        try:
            model = StateSpaceModel(
                initial_mean=prior_mean,
                initial_cov=prior_cov,
                transition=_unchanged,
                transition_cov=0.0,
                observation=observation,
                observation_cov=observation_cov,
                angular_states=angular_states,
                angular_observations=angular_observations,
                observation_dof=observation_dof,
                observation_log_prob=observation_log_prob,
            )
        except ValueError as error:
            raise ValueError(str(error).replace("initial_", "prior_")) from None
    with full_precision(model.like.device):
        series, bound = model.prepare(y, inputs, Runner(compiled), online=True)
        traits, random = bound.traits(starting=True), Random.like(model.like, generator)
        proposal = proposal_for(proposal, traits, keep_path or bool(annealing))
        sampler, shape = replace(sampler, proposal=proposal), (series.y.shape[1], count)
        width = series.y.shape[2]
        entries = math.prod(shape) * sampler.entries(bound.dimension, width, traits.linear)
        require_memory(
            entries, model.like, f"{math.prod(shape):,} particles", "Lower num_particles."
        )
        bound.inspect(series, not isinstance(proposal, BootstrapProposal))
        frame = Frames(series.y, series.inputs, 0)[0]
        prepared = bound.prepare_update(None, frame, count, random)
        problem, carried = prepared.problem, frame.y.new_full(shape, -math.log(count))
        if prepared.log_weights is not None:
            carried = carried + prepared.log_weights
        path: list[Tensor] = []
        if keep_path and isinstance(proposal, Flow):
            start = random.normal(*shape, bound.dimension)
            if prior_draws is not None:
                start = _given_draws(prior_draws, start)
            sample = proposal.flow(problem, start.flatten(0, 1), random, trace=True)
            weighted = sampler.diagnose(gather(problem, sample, carried))
            path = [part.unflatten(1, shape) for part in sample.path or ()]
        else:
            weighted = sampler(problem, carried, random, frame.blank)
        require_weight(bound, problem, weighted, 0)
        bound.checks.settle()
        zero = torch.zeros_like(weighted.ess)
        diagnostics = {name: weighted.diagnostics.get(name, zero) for name in sampler.reports}
        proposal.review(shares_of(diagnostics, count))
        particles = bound.space.canonical(weighted.states)
        mean, covariance = bound.space.moments(particles, weighted.weights)
    row = slice(None) if series.batched else 0
    times, states, weights = [part[:, row] for part in path] or (None, None, None)
    return ImportanceSample(
        particles[row],
        weighted.log_weights[row],
        mean[row],
        covariance[row],
        weighted.ess[row],
        weighted.log_evidence[row],
        {name: value[row] for name, value in diagnostics.items()},
        states,
        times,
        weights,
    )


def _given_draws(draws: Any, start: Tensor) -> Tensor:
    draws = to_tensor("prior_draws", draws, start)
    if draws.shape != start.shape[1:]:
        raise ValueError(
            f"prior_draws has shape {tuple(draws.shape)}, not {tuple(start.shape[1:])}."
        )
    return draws.expand_as(start)
