"""The log volumes and counts of adaptive steps, whose determinants may be taken late."""

import torch
from torch import Tensor

from ...update.batch import UpdateBatch
from .control import Progress, step_volume

COUNTS = "steps", "rejections", "folds", "capped"
_PENDING_ATTEMPTS = 24
_PENDING_ENTRIES = 2**21  # of their Jacobians


class Ledger:
    """Each row's totals, from the attempts that it is told of.

    Attributes:
        mistaken: The rows that accepted a step which turned out to fold.
        restarts: Those rows' numbers, and their ``Progress`` before that step.
    """

    def __init__(self, problem: UpdateBatch, u: Tensor) -> None:
        self.problem, self.log_volume = problem, u.new_zeros(len(u))
        self.counts = u.new_zeros(len(u), len(COUNTS))
        self.mistaken = u.new_zeros(len(u), dtype=torch.bool)
        self.restarts: list[tuple[Tensor, ...]] = []
        self.pending: list[tuple[Tensor, ...]] = []

    def enter(
        self, rows: Tensor, accept: Tensor, poor: Tensor, tries: Tensor, *volume: Tensor
    ) -> None:
        """Note steps and their ``step_volume``. ``tries`` counts the attempts that led to each."""
        (log_det, folded), taken = volume, accept.to(self.counts.dtype)
        events = torch.stack([taken, tries - taken, taken * folded, taken * poor], 1)
        self.counts = self.counts.index_add(0, rows, events)
        self.log_volume = self.log_volume.index_add(0, rows, torch.where(accept, log_det, 0))

    def defer(self, rows: Tensor, accept: Tensor, poor: Tensor, before: Progress) -> None:
        """Note attempts without diffusion, whose determinants are still to be taken."""
        self.pending.append((rows, accept, poor, *before))
        waiting = len(self.pending)
        if waiting >= _PENDING_ATTEMPTS or waiting * before.jacobian.numel() > _PENDING_ENTRIES:
            self.settle()

    def settle(self) -> None:
        """Take those determinants at once, and enter each row's steps up to its first fold."""
        if not self.pending:
            return
        rows, accept, poor, *parts = (torch.cat(part) for part in zip(*self.pending, strict=True))
        self.pending, before = [], Progress(*parts)
        log_det, folded = self.log_volume.new_zeros(len(rows)), torch.zeros_like(accept)
        if len(taken := accept.nonzero()[:, 0]):
            unused = log_det.new_zeros(1), log_det.new_zeros(1, self.problem.dimension)
            found = self.problem.subset(rows[taken]).map(
                step_volume, *unused, *before.select(taken), order=2, diffusive=False
            )
            log_det, folded[taken] = log_det.index_copy(0, taken, found[0]), found[1]
        order = torch.arange(len(rows), device=rows.device)
        mistakes = torch.where(folded & (before.left > 1), order, len(rows))
        first = order.new_full(self.mistaken.shape, len(rows))
        first = first.scatter_reduce(0, rows, mistakes, "amin")
        stands = order < first[rows]
        self.enter(rows, accept & stands, poor, stands.to(log_det.dtype), log_det, folded)
        if len(again := first[first < len(rows)]):
            self.mistaken = self.mistaken | (first < len(rows))
            self.restarts.append((rows[again], *before.select(again)))
