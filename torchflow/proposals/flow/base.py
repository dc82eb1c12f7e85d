"""What the two flows share: a transport through pseudo-time, and the weight that it earns."""

from dataclasses import dataclass, field

import torch
from torch import Tensor

from ...numerics.randomness import Random
from ...update.batch import Sample, UpdateBatch
from ...update.density import IMPOSSIBLE
from ...update.linear import exact_update
from ...update.whitened import Update
from ..base import Proposal
from .grid import information

MOST_ROWS = 2**14  # that a CPU flows at a time: huge temporaries cost a fault for each page


@dataclass(frozen=True)
class Span:
    """The stretch of pseudo-time that each row is to cross.

    Attributes:
        information: s̄, which spaces the steps. This and the times have shape ``(P,)``.
        parts: How many such spans make up the whole flow, and so share its steps.
        trace: If given, each step appends its time, position and log volume.
    """

    information: Tensor
    begin: Tensor
    end: Tensor
    parts: int = 1
    trace: list[tuple[Tensor, Tensor, Tensor]] | None = None

    def record(self, time: Tensor, u: Tensor, log_volume: Tensor) -> None:
        """Add a step to the trace, if there is one."""
        if self.trace is not None:
            self.trace.append((time, u, log_volume))


@dataclass
class Transport:
    """Where the rows arrived, and the log of the factor by which their weights make up for it."""

    u: Tensor
    log_volume: Tensor
    diagnostics: dict[str, Tensor] = field(default_factory=dict)


def log_prior_ratio(start: Tensor, u: Tensor) -> Tensor:
    """Return the log of the prior's density at ``u`` over its density at ``start``."""
    return ((start - u) * (start + u)).sum(1) / 2


def arrive(
    update: Update, start: Tensor, u: Tensor, log_volume: Tensor, time: Tensor
) -> tuple[Tensor, Tensor]:
    """Return the state, and its weight against the prior times the likelihood to the power λ."""
    log_ratio, log_likelihood = log_prior_ratio(start, u), update.log_likelihood(u)
    failed = log_likelihood <= IMPOSSIBLE
    log_weight = log_ratio + time * torch.where(failed, 0, log_likelihood) + log_volume
    return update.state(u), torch.where(failed & (time >= 1), log_likelihood, log_weight)


class Flow(Proposal):
    """A proposal that can be stopped at any pseudo-time."""

    needs_derivatives = True

    def transport(self, problem: UpdateBatch, u: Tensor, span: Span, random: Random) -> Transport:
        """Carry ``u (P, d)`` across ``span``."""
        raise NotImplementedError

    def forward(self, problem: UpdateBatch, start: Tensor, random: Random) -> Sample:
        if problem.linear:
            sample = exact_update(problem, start)
            sample.diagnostics["steps"] = torch.ones_like(sample.log_weights)
            return sample
        if len(start) <= MOST_ROWS or not (start.is_cpu and random.in_parts):
            return self.flow(problem, start, random)
        split = torch.arange(len(start), device=start.device).split(MOST_ROWS)
        return Sample.joined([self.flow(problem.subset(k), start[k], random) for k in split])

    def flow(
        self, problem: UpdateBatch, start: Tensor, random: Random, trace: bool = False
    ) -> Sample:
        """Flow step by step from 0 to 1. With ``trace``, keep the path."""
        zero, one = start.new_zeros(len(start)), start.new_ones(len(start))
        span = Span(information(problem), zero, one, trace=[(zero, start, zero)] if trace else None)
        moved = self.transport(problem, start, span, random)
        states, log_weights = problem.map(arrive, start, moved.u, moved.log_volume, one, order=0)
        sample = Sample(states, log_weights, moved.diagnostics)
        if span.trace:
            points = [(t, *problem.map(arrive, start, u, v, t, order=0)) for t, u, v in span.trace]
            times, path, weights = (torch.stack(part) for part in zip(*points, strict=True))
            sample.path = times, path, weights
        return sample
