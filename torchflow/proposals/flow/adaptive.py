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
from .spectrum import Linearisation
from .step import curvature, log_volume_of
from .step_control import (
    COUNTS,
    Progress,
    attempt,
    counted_attempt,
    measured_attempt,
    next_goal,
    step_volume,
    tally,
)

_PENDING_ATTEMPTS = 24
_PENDING_ENTRIES = 2**21  # of their Jacobians
_FEW_ROWS = 128
_HALVINGS = 3


class BrownianPath:
    """One path per row. A time between two known ones is filled in by a Brownian bridge.

    Args:
        begin: The time at which each path is zero, shape ``(P,)``.
        dimension: The size of a path's values.
        random: The source of noise.
    """

    def __init__(self, begin: Tensor, dimension: int, random: Random) -> None:
        self.times = begin.detach()[:, None]
        self.values = begin.new_zeros(len(begin), 1, dimension)
        self.random = random

    def increment(self, begin: Tensor, end: Tensor) -> Tensor:
        """Return W(end) - W(begin), where ``begin`` has been asked for before."""
        origin = self._nearest(begin[:, None] - self.times)[1]
        behind, left = self._nearest(end[:, None] - self.times)
        ahead, right = self._nearest(self.times - end[:, None])
        share = (behind / (behind + ahead)).nan_to_num(0)  # 0 where nothing is known ahead
        noise = (behind * (1 - share)).sqrt() * self.random.normal(*left.shape)
        value = left + share * (right - left) + noise
        self.times = torch.cat([self.times, end[:, None]], 1)
        self.values = torch.cat([self.values, value[:, None]], 1)
        return value - origin

    def keep(self, rows: Tensor) -> None:
        """Forget the paths of all rows but the listed ones."""
        self.times, self.values = self.times[rows], self.values[rows]

    def _nearest(self, gaps: Tensor) -> tuple[Tensor, Tensor]:
        """Return the smallest gap that is not negative, and the path's value there."""
        gap, index = torch.where(gaps >= 0, gaps, torch.inf).min(1, keepdim=True)
        index = index[..., None].expand(-1, 1, self.values.shape[-1])
        return gap, self.values.gather(1, index)[:, 0]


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
