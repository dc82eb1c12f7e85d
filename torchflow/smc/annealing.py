"""Annealing: stop the flow part-way, resample if the ESS has fallen, and go on."""

from dataclasses import replace
from functools import partial
from itertools import pairwise

import torch
from torch import Tensor

from ..numerics.collectives import take
from ..numerics.randomness import Random
from ..proposals.flow.base import Flow, Span, arrive
from ..proposals.flow.grid import geometric_grid, information
from ..update.batch import UpdateBatch
from ..update.sample import Sample
from .resampling import Resampler
from .weighted_particles import Drawn, gather

_THRESHOLD = 0.5  # share of N


def anneal(
    problem: UpdateBatch,
    carried: Tensor,
    flow: Flow,
    resampler: Resampler,
    stops: int,
    random: Random,
) -> Drawn:
    """Flow in ``stops + 1`` stages, weighting against prior × likelihood^λ after each."""
    batch, count = shape = problem.shape
    resampler = replace(resampler, threshold=_THRESHOLD)
    # A sequence's particles stop at the same times, or their weights could not be compared.
    sharpness = information(problem).view(shape).log().mean(1).exp().repeat_interleave(count)
    times = geometric_grid(sharpness, stops + 1)
    spans = [Span(sharpness, begin, end, parts=stops + 1) for begin, end in pairwise(times)]
    u = random.normal(problem.count, problem.dimension)
    earned = log_volume = u.new_zeros(len(u))
    start, log_evidence, resamples = u, u.new_zeros(batch), u.new_zeros(batch)
    sources = torch.arange(count, device=u.device).expand(shape)
    totals: dict[str, Tensor] = {}
    for stage, span in enumerate(spans):
        moved = flow.transport(problem, u, span, random)
        u, log_volume = moved.u, log_volume + moved.log_volume
        states, weight = problem.map(arrive, start, u, log_volume, span.end, order=0)
        totals = {name: totals.get(name, 0) + value for name, value in moved.diagnostics.items()}
        weighted = gather(problem, Sample(states, weight - earned, totals), carried)
        log_evidence = log_evidence + weighted.log_evidence
        if stage < stops:
            chosen, carried, due = resampler(weighted.log_weights, random)
            problem = problem.resampled(chosen)
            sources = take(sources, chosen)
            resamples = resamples + (1 if due is None else due[:, 0])
            start, u, log_volume, earned = (
                take(rows.unflatten(0, shape), chosen).flatten(0, 1)
                for rows in (start, u, log_volume, weight)
            )
    diagnostics = {**weighted.diagnostics, "resamples": resamples}
    weighted = replace(
        weighted, log_evidence=log_evidence, diagnostics=diagnostics, sources=sources
    )
    return Drawn(weighted, problem, start, Sample(states, weight), partial(_unbroken, flow, spans))


def _unbroken(
    flow: Flow, spans: list[Span], problem: UpdateBatch, start: Tensor, random: Random
) -> Sample:
    """Flow through the same stages without resampling, as an offer for resample-move."""
    u, log_volume = start, start.new_zeros(len(start))
    for span in spans:
        moved = flow.transport(problem, u, span, random)
        u, log_volume = moved.u, log_volume + moved.log_volume
    states, log_weights = problem.map(arrive, start, u, log_volume, spans[-1].end, order=0)
    return Sample(states, log_weights)
