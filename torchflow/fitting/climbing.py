"""Climbing by gradients: L-BFGS-B, or Adam where they are too noisy for a line search."""

from concurrent.futures import CancelledError, ThreadPoolExecutor
from queue import SimpleQueue
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .objective import Objective, Peak
from .probing import survey, widths_at

_ROUNDS = 30
_REACH = 4  # of one round, in a logarithm. A longer leap may land where nothing has a slope.
_STEPS, _STAGES = 50, 40  # in each stage, after which the likelihood itself is looked at
_FASTEST, _SLOWEST, _SLOWING = 0.6, 0.05, 0.6  # the rate, in steps that cost half a nat


class _Climber:
    """One start's search. It runs in a thread, since SciPy calls the function and not we SciPy."""

    def __init__(self, objective: Objective, point: Tensor, widths: Tensor) -> None:
        self.objective, self.origin, self.widths = objective, point, widths
        self.point, self.value, self.first, self.before = point, -np.inf, np.nan, -np.inf
        self.questions, self.answers = SimpleQueue[Tensor | None](), SimpleQueue[Any]()

    def run(self) -> None:
        from scipy.optimize import minimize  # here, as it takes a second to import

        objective = self.objective
        reach = (_REACH * objective.widest / self.widths).tolist()
        options = {"maxcor": 30, "maxiter": 100, "maxls": 6 if objective.noise else 20, "ftol": 0}
        try:
            minimize(
                self._cost,
                np.zeros(len(reach)),
                jac=True,
                method="L-BFGS-B",
                bounds=[(-each, each) for each in reach],
                callback=self._stop_if_level,
                options=options | {"gtol": 1e-7},
            )
        finally:
            self.questions.put(None)

    def _cost(self, steps: np.ndarray) -> tuple[float, np.ndarray]:
        self.questions.put(point := self.origin + self.widths * torch.from_numpy(steps))
        if (answer := self.answers.get()) is None:
            raise CancelledError
        value, slope = float(answer[0]), answer[1]
        self.first = value if np.isnan(self.first) else self.first
        if value > self.value:
            self.point, self.value = point, value
        if not (np.isfinite(value) and slope.isfinite().all()):  # worse than any, so it steps back
            return 1 + float(np.nan_to_num(self.value - self.first)), np.zeros_like(steps)
        return self.first - value, -(slope * self.widths).numpy()

    def _stop_if_level(self, _: np.ndarray) -> None:
        gain, self.before = self.value - self.before, self.value
        if gain < self.objective.noise + self.objective.rounding / 100:
            raise StopIteration


def _in_step(objective: Objective, points: Tensor, widths: Tensor) -> tuple[Tensor, Tensor]:
    """Return where one round takes each start, and what it gains."""
    active = climbers = [_Climber(objective, *each) for each in zip(points, widths, strict=True)]
    with ThreadPoolExecutor(len(climbers)) as pool:
        try:
            running = [pool.submit(climber.run) for climber in climbers]
            while asked := {c: point for c in active if (point := c.questions.get()) is not None}:
                active, tried = list(asked), torch.stack([*asked.values()])
                values, slopes = objective.evaluate(tried, True)
                if values.max() >= max(climber.value for climber in climbers):
                    objective.note(tried[values.argmax()], float(values.max()))
                for climber, *answer in zip(active, values, slopes, strict=True):
                    climber.answers.put(answer)
        finally:
            for climber in climbers:
                climber.answers.put(None)
    for each in running:
        each.result()
    gains = points.new_tensor([climber.value - climber.first for climber in climbers])
    return torch.stack([climber.point for climber in climbers]), gains


def climb(objective: Objective, points: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Return the maximum that each of ``points (S, k)`` leads to, its widths, and if it settled.

    Each round measures the widths afresh, climbs, and looks beyond any plain that it stops on.
    """
    points, widths = points.clone(), widths_at(objective, points)
    active = torch.ones_like(points[:, 0], dtype=torch.bool)
    for _ in range(_ROUNDS):
        reached, gains = _in_step(objective, points[active], widths[active])
        widths[active] = widths_at(objective, reached, widths[active])
        going = gains > (3 if objective.noise else 1e-3) + 2 * objective.slack
        wide = (widths[active] >= objective.widest).any(1)
        if (stopped := ~going & (wide | (not objective.noise))).any():
            beyond = survey(objective, reached[stopped], widths[active][stopped])
            reached[stopped], going[stopped] = beyond.points, beyond.improved
        points[active], active[active.clone()] = reached, going
        if not active.any():
            break
    return points, widths, ~active


def exact_peak(objective: Objective, point: Tensor, widths: Tensor, settled: bool) -> Peak:
    """Return the slope and, by differences of gradients, the curvature of an exact likelihood."""
    steps = widths * (0.01 if objective.rounding < 1e-6 else 0.1)
    tried = torch.cat([point[None], point + steps.diag(), point - steps.diag()])
    values, slopes = objective.evaluate(tried, True)
    slopes = slopes.masked_fill(values.isinf()[:, None], torch.nan)
    above, below = slopes[1:].chunk(2)
    information = (below - above) / (2 * steps[:, None])
    lower, upper = (part + part.tril(-1).mT for part in (information.tril(), information.mT.tril()))
    return Peak(point, slopes[:1].expand(2, -1), torch.stack([lower, upper]), settled)


def ascend(objective: Objective, points: Tensor, furthest: Tensor) -> Tensor:
    """Return the best that Adam finds from ``points (S, k)``. It slows when a stage gains nothing.

    Args:
        objective: The log-likelihood.
        points: The starts.
        furthest: For each coordinate, a distance of which one step may go only a small part.
    """
    widths, best, highest = widths_at(objective, points), points, objective.averaged(points, 4)
    rate, moves = torch.full_like(points[:, :1], _FASTEST), torch.zeros_like(points)
    optimiser = torch.optim.Adam([moves], 1.0, (0.9, 0.98), 1e-3, maximize=True)
    for _ in range(_STAGES):
        steps, path = objective.per_half_nat(widths).minimum(furthest / 2), [points]
        for _ in range(_STEPS):
            values, slopes = objective.evaluate(path[-1], True)
            moves.zero_().grad = (slopes * steps).nan_to_num(0, 0, 0).clamp(-30, 30)
            optimiser.step()
            path.append(
                torch.where(values.isfinite()[:, None], path[-1] + rate * steps * moves, best)
            )
        middle = torch.stack(path[_STEPS // 2 :]).mean(0)
        found, points = objective.averaged(middle, 8), path[-1]
        gained, kept = found > highest + 0.1 + objective.noise / 3, found > highest
        rate = torch.where(gained[:, None], rate, rate * _SLOWING)
        best, highest = torch.where(kept[:, None], middle, best), highest.maximum(found)
        objective.note(best[highest.argmax()], float(highest.max()))
        if rate.max() < _SLOWEST:
            break
        if gained.any():
            widths = widths_at(objective, best, widths, 1)
    return best
