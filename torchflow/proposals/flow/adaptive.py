"""The flow with adaptive steps. Rows that have arrived leave the batch.

A step's determinant needs Hessians, and changes the path only if the step folds, which most never
do. So the determinants of many steps are taken at once, afterwards. A row that turns out to have
folded goes back to that step, and from there on takes each determinant first.
"""

import torch
from torch import Tensor

from ...numerics.internals import transformed
from ...numerics.randomness import Random
from ...update.batch import UpdateBatch
from ...update.whitened import Update
from .base import Span, Transport
from .brownian import BrownianPath
from .control import Progress, attempt, next_goal, step_volume
from .jacobian import curvature, log_volume_of
from .ledger import COUNTS, Ledger
from .spectrum import Linearisation

_FEW_ROWS = 128
_HALVINGS = 3


def _linearise(update: Update, u: Tensor) -> tuple[Tensor, ...]:
    return Linearisation.of(*update.linearise(u))


class AdaptiveFlow:
    """One flow of ``problem`` from u across ``span``, with ``FlowProposal``'s settings."""

    def __init__(
        self, problem: UpdateBatch, u: Tensor, span: Span, diffusion: float, tolerance: float
    ) -> None:
        self.problem, self.u, self.span, self.diffusive = problem, u, span, diffusion > 0
        self.diffusion, self.tolerance = u.new_full((1,), diffusion), u.new_full((1,), tolerance)
        self.ledger = Ledger(problem, u)

    def run(self, max_steps: int, random: Random) -> Transport:
        """Step until every row has arrived."""
        u, span, ledger = self.u, self.span, self.ledger
        time, end = span.begin.detach(), span.end.detach()
        rows = torch.arange(len(u), device=u.device)
        left = torch.full_like(rows, min(max_steps, 2**62))
        goal = next_goal(time, (time + 1 / span.information.detach()).clamp_max(0.5), end, left)
        now = Progress(end, left, u, time, goal, *self.problem.map(_linearise, u, arbitrary=1))
        path = BrownianPath(time, self.problem.dimension, random) if self.diffusive else None
        self._flow(self.problem, rows, now, bool(path or span.trace), path)
        ledger.settle()
        if ledger.restarts:
            rows, *parts = (torch.cat(part) for part in zip(*ledger.restarts, strict=True))
            self._flow(self.problem.subset(rows), rows, Progress(*parts), True, None)
        counts = dict(zip(COUNTS, ledger.counts.unbind(1), strict=True))
        return Transport(self.u, ledger.log_volume, counts)

    def _flow(
        self,
        problem: UpdateBatch,
        rows: Tensor,
        now: Progress,
        careful: bool,
        path: BrownianPath | None,
    ) -> None:
        span, ledger = self.span, self.ledger
        noise, folded = now.u.new_zeros(1, problem.dimension), ledger.mistaken.new_zeros(1)
        while True:
            if path:
                time, goal = now.time.detach(), now.goal.detach()
                noise = path.increment(time, goal) / (goal - time).sqrt()[:, None]
            before = now
            if careful and (path or problem.runner.compiled or len(rows) > _FEW_ROWS):
                log_det, folded = problem.map(
                    step_volume, self.diffusion, noise, *now, order=2, diffusive=bool(path)
                )
            elif careful:
                now, log_det, folded = _first_unfolded(problem, now)
            arguments = self.tolerance, folded, self.diffusion, noise, *now
            accept, poor, *after = problem.map(
                attempt, *arguments, arbitrary=1, diffusive=bool(path)
            )
            now = Progress(now.end, *after)
            moving = now.time < now.end
            if careful:
                ledger.enter(rows, accept, poor, before.left - now.left, log_det, folded)
            else:
                ledger.defer(rows, accept, poor, before)
                moving = moving & ~ledger.mistaken[rows] if ledger.restarts else moving
            staying = moving.nonzero()[:, 0]
            if len(staying) == len(rows) and not span.trace:
                continue
            self.u = self.u.index_copy(0, rows, now.u)
            if span.trace:
                times = span.trace[-1][0].index_copy(0, rows, now.time)
                span.record(times, self.u, ledger.log_volume)
            if not len(staying):
                return
            rows, now, problem = rows[staying], now.select(staying), problem.subset(staying)
            if path:
                path.keep(staying)


def _curvature(update: Update, *progress: Tensor) -> tuple[Tensor]:
    now = Progress(*progress)
    return (curvature(update, now.u, Linearisation(*now[-4:])),)


def _first_unfolded(problem: UpdateBatch, now: Progress) -> tuple[Progress, Tensor, Tensor]:
    """Return the first of several halvings of a step that does not fold, and its ``step_volume``.

    Separate attempts would find the same one. Few rows, run eagerly, take as long for one.
    """
    count, tries = len(now.u), [(now.left, now.goal)]
    for _ in range(_HALVINGS):
        left, goal = tries[-1]
        tries.append((left - 1, next_goal(now.time, (goal - now.time) / 2, now.end, left - 1)))
    rows = torch.arange(count, device=now.u.device).repeat(len(tries))
    (bends,), (left, goal) = (
        problem.map(_curvature, *now, order=2),
        map(torch.cat, zip(*tries, strict=True)),
    )
    now = now.select(rows)._replace(left=left, goal=goal)
    wanted = transformed() or any(part.requires_grad for part in (bends, *now))
    with torch.set_grad_enabled(torch.is_grad_enabled() and wanted):
        log_det, folded = log_volume_of(now.step(now.u, None), bends[rows])
    passed = (folded & (now.left > 1)).view(-1, count)[:-1].cumprod(0).sum(0)
    chosen = rows[:count] + count * passed
    return now.select(chosen), log_det[chosen], folded[chosen]
