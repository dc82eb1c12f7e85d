"""Weighted particles in the course of an update."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from ..numerics.collectives import count_of, total
from ..numerics.randomness import Random
from ..numerics.tensors import choose, finite, is_at_hand
from ..numerics.weights import effective_size, normalise
from ..update.batch import Sample, UpdateBatch

AVERAGED = frozenset(("steps", "rejections", "acceptance"))


@dataclass
class WeightedParticles:
    """The outcome of one update, for B sequences.

    Attributes:
        states: Shape ``(B, N, d)``.
        log_weights: Normalised, shape ``(B, N)``; ``weights`` are their exponentials.
        log_evidence: The log of the weights' sum before they were normalised.
        ess: The effective sample size, before any resampling at the end of the update.
        diagnostics: One value per sequence: a mean over particles if in ``AVERAGED``, else a count.
        sources: If the update resampled, which of the batch's rows each state came from.
    """

    states: Tensor
    log_weights: Tensor
    weights: Tensor
    log_evidence: Tensor
    ess: Tensor
    diagnostics: dict[str, Tensor]
    sources: Tensor | None = None


class Drawn(NamedTuple):
    """Weighted particles, with what it takes to propose each of them again.

    Attributes:
        weighted: The particles.
        problem: Each particle's update.
        start: The standard normal draw that each began at, shape ``(P, d)``.
        sample: Where each arrived, and the weight that its whole way earned.
        propose: Makes another such sample, given updates, their starts and a source of noise.
    """

    weighted: WeightedParticles
    problem: UpdateBatch
    start: Tensor
    sample: Sample
    propose: Callable[[UpdateBatch, Tensor, Random], Sample]


def settle(problem: UpdateBatch, sample: Sample) -> tuple[Tensor, Tensor]:
    """Return states ``(B, N, d)`` and log weights. Failed ones go to the refuge, weightless."""
    states, alive, refuge = sample.states, finite(sample.log_weights), problem.fields.refuge
    if problem.push:
        states, works = problem.states_of(choose(alive, states, 0))
        alive, refuge = alive & works, problem.push.refuge
    alive, states = alive.view(problem.shape), states.view(*problem.shape, -1)
    log_weights = torch.where(alive, sample.log_weights.view(problem.shape), -math.inf)
    return choose(alive, states, refuge.detach()), log_weights


def gather(problem: UpdateBatch, sample: Sample, carried: Tensor) -> WeightedParticles:
    """Weight a proposal's sample, on top of the log weights ``carried (B, N)`` into the update."""
    states = sample.states.view(*problem.shape, -1)
    combined = carried + sample.log_weights.view(problem.shape)
    failed = combined.new_zeros(problem.shape[0])
    if problem.push or not (is_at_hand(combined) and math.isfinite(combined.detach().sum())):
        states, gained = settle(problem, sample)
        combined = carried + gained
        failed = total(combined.isinf(), dtype=states.dtype)
    log_weights, log_evidence, weights = normalise(combined)
    diagnostics = {"failed": failed}
    for name, values in sample.diagnostics.items():
        summed = total(values.detach().view(problem.shape), dtype=states.dtype)
        diagnostics[name] = summed / count_of(weights) if name in AVERAGED else summed
    return WeightedParticles(
        states, log_weights, weights, log_evidence, effective_size(weights), diagnostics
    )
