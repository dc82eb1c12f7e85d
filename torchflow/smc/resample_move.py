"""Resample-move: flow again from each particle's prior draw, and accept with min(1, w* / w)."""

from dataclasses import replace

import torch

from ..numerics.collectives import take
from ..numerics.gradients import gradient_only
from ..numerics.randomness import Random
from ..numerics.weights import normalise
from .resampling import Resampler
from .weighted_particles import Drawn, WeightedParticles, settle


def resample_move(
    drawn: Drawn, resampler: Resampler, moves: int, random: Random
) -> WeightedParticles:
    """Resample the drawn particles, and then offer each of them ``moves`` new flows."""
    weighted, problem, start, sample, propose = drawn
    if resampler.mixes:  # the next step's transport resamples, and weighted particles can move too
        resampler = replace(resampler, threshold=0)
    sources, log_weights, _ = resampler(weighted.log_weights, random)
    states, gained = take(weighted.states, sources), take(settle(problem, sample)[1], sources)
    start = take(start.view(*problem.shape, -1), sources).flatten(0, 1)
    problem, first, accepted = problem.resampled(sources), gained, torch.zeros_like(log_weights)
    for _ in range(moves):
        if problem.linear:  # every prior draw earns the same weight, so a fresh one will do
            start = random.normal(*start.shape)
        offered, offered_gain = settle(problem, propose(problem, start, random))
        accept = random.uniform(*problem.shape).log() < offered_gain - gained
        states = torch.where(accept[..., None], offered, states)
        gained, accepted = torch.where(accept, offered_gain, gained), accepted + accept
    if resampler.gradient in ("stop", "transport"):  # a weight gets its new path's gradient
        log_weights = log_weights + gradient_only(gained) - gradient_only(first)
    log_weights, leftover, weights = normalise(log_weights)
    return replace(
        weighted,
        states=states,
        log_weights=log_weights,
        weights=weights,
        log_evidence=weighted.log_evidence + leftover,
        diagnostics={**weighted.diagnostics, "acceptance": accepted.mean(1) / moves},
        sources=sources if weighted.sources is None else take(weighted.sources, sources),
    )
