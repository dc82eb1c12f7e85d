"""One update on its own: the paper's Algorithm 1."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from ..core.binding import prepare_run
from ..core.diagnostics import Diagnosed
from ..numerics.precision import full_precision
from ..numerics.randomness import Random
from ..proposals import Proposal
from ..proposals.choice import proposal_for
from ..proposals.flow.base import Flow
from ..statespace.bound_model import PreparedUpdate
from ..statespace.cloud import Cloud
from ..statespace.conversion import to_tensor
from ..statespace.model import StateSpaceModel
from ..statespace.observations import Frame
from .particle_filter import ParticleFilter
from .particle_step import ParticleStep
from .settling import TEXTBOOK
from .weighted_particles import WeightedParticles, gather


@dataclass(repr=False)
class ImportanceSample(Diagnosed):
    """A weighted sample from one posterior, or from B of them.

    Attributes:
        particles: Shape ``([B], N, d)``.
        log_weights: Normalised, shape ``([B], N)``.
        mean: Shape ``([B], d)``.
        covariance: Shape ``([B], d, d)``.
        ess: The effective sample size in particles, before any resampling.
        log_evidence: The log of the estimate of p(y).
        diagnostics: The proposal's counts, also readable as attributes.
        path: The states after each of K steps, shape ``(K + 1, [B], N, d)``.
        path_times: The pseudo-times of ``path``. A particle that has arrived stays at 1.
        path_log_weights: Log weights along ``path``, against prior × likelihood^λ, not normalised.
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
    state_space: Any = None,
    observation_space: Any = None,
) -> ImportanceSample:
    """Sample x ~ N(prior_mean, prior_cov) given an observation y.

    Arguments mean what they do in ``StateSpaceModel`` and ``ParticleFilter``, except:

    Args:
        y: Shape ``(m,)``, or ``(B, m)`` for B independent updates.
        keep_path: Keep each particle's way through pseudo-time.
        prior_draws: With ``keep_path``, the standard normal draws ``(N, d)`` to start from.
        compiled: Run as ``ParticleFilter.compile`` would.
    """
    if keep_path and (moves or annealing or not isinstance(proposal, Flow | None)):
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
                state_space=state_space,
                observation_space=observation_space,
            )
        except ValueError as error:
            raise ValueError(str(error).replace("initial_", "prior_")) from None
    options = {**TEXTBOOK, "num_particles": num_particles, "moves": moves, "annealing": annealing}
    pf = ParticleFilter(model, proposal, pareto_k=pareto_k, **options)
    run = prepare_run(pf.compile() if compiled else pf, y, inputs, online=True, quiet=True)
    path, run.long = list[Tensor](), False
    if keep_path:
        flow = proposal_for(pf.proposal, run.step.bound.traits(starting=True), flowing=True)
        if isinstance(flow, Flow) and isinstance(run.step, ParticleStep):
            sampler = replace(run.step.sampler, proposal=flow)
            run.step = _PathStep(run.step.bound, num_particles, sampler, False, prior_draws, path)
    state = run(generator).state
    assert state is not None
    times, states, weights = [x if run.series.batched else x[:, 0] for x in path] or (None,) * 3
    summary = state.mean, state.covariance, state.ess, state.log_likelihood, state.diagnostics
    return ImportanceSample(state.particles, state.log_weights, *summary, states, times, weights)


@dataclass(frozen=True)
class _PathStep(ParticleStep):
    """A first step whose flow starts at any given ``draws``, and leaves its way in ``path``."""

    draws: Any
    path: list[Tensor]

    def propose(
        self, prepared: PreparedUpdate, log_weights: Tensor, frame: Frame, random: Random
    ) -> tuple[WeightedParticles, Cloud]:
        problem, flow = prepared.problem, self.sampler.proposal
        assert isinstance(flow, Flow)
        start = random.normal(*problem.shape, problem.dimension)
        if self.draws is not None:
            draws, shape = to_tensor("prior_draws", self.draws, start), tuple(start.shape[1:])
            if draws.shape != shape:
                raise ValueError(f"prior_draws has shape {tuple(draws.shape)}, not {shape}.")
            start = draws.expand_as(start)
        sample = flow.flow(problem, start.flatten(0, 1), random, trace=True)
        assert sample.path is not None
        times, states, weights = sample.path
        if problem.push:
            states = torch.stack([problem.states_of(row)[0] for row in states])
        self.path.extend(part.unflatten(1, problem.shape) for part in (times, states, weights))
        weighted = self.sampler.diagnose(gather(problem, sample, log_weights))
        return weighted, Cloud(weighted.states)
