"""The log volumes and counts of adaptive steps, whose determinants may be taken late."""

import torch
from torch import Tensor

from ...update.batch import UpdateBatch
from .step_control import COUNTS, Progress, step_volume, tally

_PENDING_ATTEMPTS = 24
_PENDING_ENTRIES = 2**21  # of their Jacobians


class LogDeterminants:
    """Adds up each row's log determinants and counts, over the attempts of an adaptive flow."""

    def __init__(self, problem: UpdateBatch, u: Tensor) -> None:
        self.problem, self.log_volume = problem, u.new_zeros(len(u))
        self.counts = u.new_zeros(len(u), len(COUNTS))
        self.entries: list[tuple[Tensor, ...]] = []
        self.pending: list[tuple[Tensor, ...]] = []
        self.full = False  # whether it is time to settle

    def enter(self, *entry: Tensor) -> None:
        """Note steps: rows, accepted, poor, the attempts that led to each, and ``step_volume``."""
        self.entries.append(entry)
        if len(self.entries) >= _PENDING_ATTEMPTS:
            self.totals()

    def totals(self) -> tuple[Tensor, Tensor]:
        """Return each row's log volume and ``COUNTS``, of the steps entered so far."""
        if self.entries:
            rows, accept, poor, tries, log_det, folded = map(
                torch.cat, zip(*self.entries, strict=True)
            )
            self.entries, events = [], tally(accept, poor, tries, folded, self.counts)
            self.counts = self.counts.index_add(0, rows, events)
            self.log_volume = self.log_volume.index_add(0, rows, torch.where(accept, log_det, 0))
        return self.log_volume, self.counts

    def defer(self, rows: Tensor, accept: Tensor, poor: Tensor, before: Progress) -> None:
        """Note attempts without diffusion, whose determinants are still to be taken."""
        self.pending.append((rows, accept, poor, *before))
        waiting = len(self.pending)
        self.full = (
            waiting >= _PENDING_ATTEMPTS or waiting * before.jacobian.numel() > _PENDING_ENTRIES
        )

    def settle(self) -> tuple[Tensor, Progress] | None:
        """Take all deferred determinants at once, and enter each row's steps up to its first fold.

        Returns the rows that folded, if any did, and their progress before that step.
        """
        if not self.pending:
            return None
        rows, accept, poor, *parts = (torch.cat(part) for part in zip(*self.pending, strict=True))
        self.pending, self.full, before = [], False, Progress(*parts)
        log_det, folded = self.log_volume.new_zeros(len(rows)), torch.zeros_like(accept)
        if len(taken := accept.nonzero()[:, 0]):
            found = self.problem.subset(rows[taken]).map(
                step_volume, *before.select(taken), order=2
            )
            log_det, folded[taken] = log_det.index_copy(0, taken, found[0]), found[1]
        order = torch.arange(len(rows), device=rows.device)
        mistakes = torch.where(folded & (before.left > 1), order, len(rows))
        first = order.new_full(self.log_volume.shape, len(rows))
        first = first.scatter_reduce(0, rows, mistakes, "amin")
        stands = order < first[rows]
        self.enter(rows, accept & stands, poor, stands.long(), log_det, folded)
        again = first[first < len(rows)]
        return (rows[again], before.select(again)) if len(again) else None
