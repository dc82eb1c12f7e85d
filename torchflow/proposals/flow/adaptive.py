"""The flow with adaptive steps. Rows that have arrived leave the batch.

A step's determinant needs Hessians, and changes the path only if the step folds, which most never
do. So the determinants of many steps are taken at once, afterwards. A row that turns out to have
folded goes back to that step, and from there on each determinant is taken first. So it is from the
start where one compiled call does it all. The steps are the same either way.
"""

import torch
from torch import Tensor

from ...numerics.collectives import in_python
from ...numerics.internals import transformed
from ...numerics.randomness import Random
from ...update.batch import UpdateBatch
from ...update.whitened import Update
from .base import Span, Transport
from .brownian import BrownianPath
from .jacobian import curvature, log_volume_of
from .log_determinant import LogDeterminants
from .spectrum import Linearisation
from .step_control import COUNTS, Progress, attempt, counted_attempt, measured_attempt, next_goal

_FEW_ROWS = 128
_HALVINGS = 3


def _linearise(update: Update, u: Tensor) -> tuple[Tensor, ...]:
    return Linearisation.of(*update.linearise(u))


class AdaptiveFlow:
    """Carries each row of a batch of updates across a span of pseudo-time, in its own steps."""

    def __init__(
        self, problem: UpdateBatch, u: Tensor, span: Span, diffusion: float, tolerance: float
    ) -> None:
        self.problem, self.u, self.span, self.diffusive = problem, u, span, diffusion > 0
        self.diffusion, self.tolerance = u.new_full((1,), diffusion), u.new_full((1,), tolerance)
        self.determinants = LogDeterminants(problem, u)

    def run(self, max_steps: int, random: Random) -> Transport:
        """Step until every row has arrived."""
        u, span = self.u, self.span
        time, end = span.begin.detach(), span.end.detach()
        left = torch.full_like(time, min(max_steps, 2**62), dtype=torch.long)
        goal = next_goal(time, (time + 1 / span.information.detach()).clamp_max(0.5), end, left)
        at = self.problem.map(_linearise, u, arbitrary=1)
        now = Progress(end, torch.zeros_like(left, dtype=torch.bool), left, u, time, goal, *at)
        arrived = None
        if self.problem.fused and not (self.diffusive or span.trace):
            arrived = self._at_once(now)
        u, log_volume, counts = arrived or self._in_turns(now, random)
        return Transport(u, log_volume, dict(zip(COUNTS, counts.unbind(1), strict=True)))

    def _at_once(self, now: Progress) -> tuple[Tensor, ...] | None:
        carried = *self.determinants.totals(), *now[1:]
        found = self.problem.repeat(counted_attempt, (self.tolerance, now.end), carried, 2, 1)
        return found and (Progress(now.end, *found[2:]).u, *found[:2])

    def _in_turns(self, now: Progress, random: Random) -> tuple[Tensor, ...]:
        in_python("adaptive steps with diffusion")
        problem, determinants, span = self.problem, self.determinants, self.span
        rows = torch.arange(len(now.u), device=now.u.device)
        path = BrownianPath(now.time, problem.dimension, random) if self.diffusive else None
        careful = bool(path or span.trace or problem.fused)
        while len(rows):
            now = (
                self._carefully(problem, rows, now, path)
                if careful
                else self._hastily(problem, rows, now)
            )
            staying = (now.time < now.end).nonzero()[:, 0]
            if len(staying) < len(rows) or span.trace:
                self._note(rows, now)
                rows, now, problem = rows[staying], now.select(staying), problem.subset(staying)
                if path:
                    path.keep(staying)
            if (determinants.full or not len(rows)) and (mistakes := determinants.settle()):
                (rows, now), careful = _restarted(rows, now, *mistakes), True
                problem = self.problem.subset(rows)
        log_volume, counts = determinants.totals()
        return self.u, log_volume, counts

    def _hastily(self, problem: UpdateBatch, rows: Tensor, now: Progress) -> Progress:
        """Try a step, and leave its determinant for later."""
        unfolded = now.wary.new_zeros(1)
        accept, poor, *after = problem.map(attempt, self.tolerance, unfolded, *now, arbitrary=1)
        self.determinants.defer(rows, accept, poor, now)
        return Progress(now.end, *after)

    def _carefully(
        self, problem: UpdateBatch, rows: Tensor, now: Progress, path: BrownianPath | None
    ) -> Progress:
        """Try a step, and reject it if it folds."""
        left, noise = now.left, now.u
        if path:
            time, goal = now.time.detach(), now.goal.detach()
            noise = path.increment(time, goal) / (goal - time).sqrt()[:, None]
        if path or problem.runner.compiled or len(rows) > _FEW_ROWS:
            arguments = self.tolerance, self.diffusion, noise, *now
            log_det, folded, accept, poor, *after = problem.map(
                measured_attempt, *arguments, order=2, arbitrary=1, diffusive=bool(path)
            )
        else:
            now, log_det, folded = _first_unfolded(problem, now)
            accept, poor, *after = problem.map(attempt, self.tolerance, folded, *now, arbitrary=1)
        now = Progress(now.end, *after)
        self.determinants.enter(rows, accept, poor, left - now.left, log_det, folded)
        return now

    def _note(self, rows: Tensor, now: Progress) -> None:
        self.u = self.u.index_copy(0, rows, now.u)
        if self.span.trace:
            times = self.span.trace[-1][0].index_copy(0, rows, now.time)
            self.span.record(times, self.u, self.determinants.totals()[0])


def _restarted(
    rows: Tensor, now: Progress, again: Tensor, before: Progress
) -> tuple[Tensor, Progress]:
    """Return the rows that are under way, with the rows ``again`` set back to ``before``."""
    sound = (~torch.isin(rows, again)).nonzero()[:, 0]
    parts = zip(now.select(sound), before._replace(wary=~before.wary), strict=True)
    return torch.cat([rows[sound], again]), Progress(*map(torch.cat, parts))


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
    (bends,) = problem.map(_curvature, *now, order=2)
    left, goal = map(torch.cat, zip(*tries, strict=True))
    now = now.select(rows)._replace(left=left, goal=goal)
    wanted = transformed() or any(part.requires_grad for part in (bends, *now))
    with torch.set_grad_enabled(torch.is_grad_enabled() and wanted):
        log_det, folded = log_volume_of(now.step(now.u, None), bends[rows])
    passed = (folded & now.wary & (now.left > 1)).view(-1, count)[:-1].cumprod(0).sum(0)
    chosen = rows[:count] + count * passed
    return now.select(chosen), log_det[chosen], folded[chosen]
