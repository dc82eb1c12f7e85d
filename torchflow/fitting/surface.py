"""Climbing a noisy likelihood, by fitting a quadratic to the runs in a region that adapts.

The region is measured in standard errors, as far as those are known. Runs that are still inside it
are used again, so once it stops moving the quadratic grows more precise with every round.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from .objective import Objective, Peak

ROUNDS = 25
_DRAWS = 64  # of the quadratic, which show its error
_FLATTEST = 0.25  # the least curvature that is believed, so a region at most doubles in a round
_MOST_GROWTH = 20  # of a region along a coordinate, lest it run away over a plain
_MISFIT = 0.15  # the share of a run's drop below the centre that no quadratic is held to explain


class _Runs(NamedTuple):
    """Runs of the filter. Those that shared noise have the same ``signs``, for a bootstrap."""

    points: Tensor
    values: Tensor
    slopes: Tensor
    signs: Tensor


class _Quadratic(NamedTuple):
    """Draws of the gradient ``(n, k)`` and the negative Hessian ``(n, k, k)``, in region units."""

    gradients: Tensor
    informations: Tensor


def _regress(terms: Tensor, seen: Tensor, weights: Tensor, signs: Tensor) -> Tensor:
    """Return draws ``(n, terms, columns)`` of the coefficients, by the wild bootstrap."""
    terms, seen = terms * weights[:, None], seen * weights[:, None]
    solver = torch.linalg.pinv(terms)
    fitted, leverage = solver @ seen, (terms * solver.mT).sum(1, keepdim=True)
    residuals = (seen - terms @ fitted) * (1 - leverage).clamp_min(0.05).rsqrt()
    changes = solver @ (signs.mT[..., None] * residuals)
    return fitted + torch.cat([changes, -changes])


def _from_values(runs: _Runs, noise: float, centre: float) -> _Quadratic:
    z, values = runs.points, runs.values
    size = z.shape[1]
    rows, columns = torch.triu_indices(size, size, device=z.device)
    terms = torch.cat([torch.ones_like(z[:, :1]), z, z[:, rows] * z[:, columns]], 1)
    weights = (noise**2 + (_MISFIT * (centre - values).clamp_min(0)) ** 2).rsqrt()
    drawn = _regress(terms, values[:, None] - centre, weights, runs.signs)[..., 0]
    half = z.new_zeros(_DRAWS, size, size)
    half[:, rows, columns] = -drawn[:, 1 + size :]
    return _Quadratic(drawn[:, 1 : 1 + size], half + half.mT)


def _from_slopes(runs: _Runs) -> _Quadratic:
    z, slopes = runs.points, runs.slopes
    sizes = slopes.norm(dim=1)
    weights = (3 * sizes.median() / sizes).nan_to_num(1).clamp_max(1)  # against a wild gradient
    bowl = z.square().sum(1, keepdim=True)  # it takes up the bias that third derivatives would give
    drawn = _regress(torch.cat([torch.ones_like(bowl), bowl, z], 1), slopes, weights, runs.signs)
    return _Quadratic(drawn[:, 0], -(drawn[:, 2:] + drawn[:, 2:].mT) / 2)


class Surface:
    """The search from one point, whose ``root (k, k)`` has columns of about a standard error.

    Attributes:
        smooth: Whether it fits gradients. It turns to values if the two disagree.
    """

    def __init__(self, objective: Objective, point: Tensor, root: Tensor) -> None:
        self.objective, self.point, self.root, self.size = objective, point, root, len(point)
        self.widest = objective.widest.minimum(_MOST_GROWTH * root.norm(dim=1))
        self.smooth, self.trust = objective.smooth, 1.0
        self.peak: Peak | None = None
        self.runs = _Runs(root[:0], point[:0], root[:0], root.new_empty(0, _DRAWS // 2))

    @property
    def radius(self) -> float:
        """How far from the centre the runs are. Values need a wider region than gradients do."""
        usual = math.sqrt(self.size + 1) / 2
        return (
            usual if self.smooth else max(1.3, 1.4 * usual, 2.5 * math.sqrt(self.objective.noise))
        )

    def climb(self, curvature_error: float, rounds: int = ROUNDS) -> Peak:
        """Go on until little can be gained, and the curvature has at most this relative error.

        If that is infinite, it stops at the first round that finds nothing to gain.
        """
        best, highest, calm = self.point, -math.inf, 0
        for _ in range(rounds):
            centre = self._sample()
            if centre < highest - 0.3 - self.objective.slack / 2:  # the last step was too bold
                self.point, self.trust, highest, calm = best, self.trust / 2, -math.inf, 0
                continue
            self.objective.note(self.point, centre)
            best, highest = self.point, centre
            if not (fitted := self._fit(centre)):
                self.root = self.root / 2
                continue
            peak, gain, doubt, error = self._step(fitted)
            tolerance = (0.005 if self.smooth else 0.015) * (self.size + 1)
            calm = calm + 1 if gain < tolerance + 2 * doubt else 0
            self.peak = peak._replace(settled=calm > 0 and doubt < 4 * tolerance)
            precise = calm > 1 and doubt < tolerance and error < curvature_error
            if precise or (calm and math.isinf(curvature_error)):
                break
        if self.peak is None:
            unknown = self.root.new_full((2, self.size, self.size), math.nan)
            return Peak(best, unknown[:, 0], unknown, False)
        return self.peak if self.peak.settled else self.peak._replace(point=best)

    def _sample(self) -> float:
        """Run the filter at pairs of points on either side of the centre. Return its own value."""
        objective, size = self.objective, self.size
        frames = 1 + (size < 4) if self.smooth else max(size // 3 + 1, 8 // size)
        z = torch.linalg.qr(objective.normal(frames, size, size))[0].flatten(0, 1) * self.radius
        middle = max(4, size)
        signs = objective.normal(len(z) + middle, _DRAWS // 2).sign()
        pairs, z = len(z), torch.cat([z, -z, z.new_zeros(middle, size)])
        points = self.point + z @ self.root.mT
        with objective.rewound():  # the noise that a pair shares drops out of its difference
            first = objective.evaluate(points[:pairs], self.smooth)
        rest = [
            objective.evaluate(part, self.smooth) for part in points[pairs:].split([pairs, middle])
        ]
        values, slopes = map(torch.cat, zip(first, *rest, strict=True))
        new = points, values, slopes, torch.cat([signs[:pairs], signs])
        self.runs = _Runs(*map(torch.cat, zip(self.runs, new, strict=True)))
        if self.smooth and not self._slopes_serve(z[:-middle], values[:-middle], slopes[:-middle]):
            self.smooth = False
        return float(values[-middle:].mean())

    def _slopes_serve(self, z: Tensor, values: Tensor, slopes: Tensor) -> bool:
        """Return whether gradients foretell the change across each pair, as they would if right."""
        rises, along = values.view(2, -1), (slopes @ self.root * z).sum(1).view(2, -1)
        change, usable = rises[0] - rises[1], rises.isfinite().all(0)
        misses = (change - (along[0] - along[1]))[usable].abs().nan_to_num(math.inf)
        allowed = 0.2 * (change.abs() + (along[0] + along[1]).abs())[usable].nan_to_num()
        allowed += 0.5 + self.objective.slack * math.sqrt(self.size)
        return bool((misses > allowed).sum() <= len(misses) / 3)

    def _fit(self, centre: float) -> _Quadratic | None:
        """Return the quadratic of the runs in the region, unless too few of them worked."""
        points, values, slopes, signs = self.runs
        z = torch.linalg.solve(self.root, (points - self.point).mT).mT
        kept = (z.norm(dim=1) < 1.6 * self.radius) & values.isfinite()
        kept &= slopes.isfinite().all(1) | (not self.smooth)
        near = _Runs(z[kept], values[kept], slopes[kept] @ self.root, signs[kept])
        terms = self.size + 2 if self.smooth else (self.size + 1) * (self.size + 2) / 2
        if kept.sum() <= terms + 2 or not math.isfinite(centre):
            return None
        return (
            _from_slopes(near) if self.smooth else _from_values(near, self.objective.noise, centre)
        )

    def _step(self, fitted: _Quadratic) -> tuple[Peak, float, float, float]:
        """Move and reshape the region.

        Returns:
            The peak; the gain that was foreseen; how much of that noise alone would give; and the
            largest error of a curvature.
        """
        curvatures, axes = torch.linalg.eigh(fitted.informations.mean(0))
        errors = (axes.mT @ fitted.informations @ axes).diagonal(0, 1, 2).std(0)
        slopes, believed = fitted.gradients @ axes, (curvatures + errors).clamp_min(_FLATTEST)
        move = slopes.mean(0) / believed
        gain, doubt = (move * slopes.mean(0)).sum() / 2, (slopes.var(0) / believed).sum() / 2
        move = axes @ move * (self.trust * max(2, self.radius) / move.norm()).clamp_max(1)
        inverse, self.point = torch.linalg.inv(self.root), self.point + self.root @ move
        left = (fitted.gradients - fitted.informations @ move) @ inverse
        peak = Peak(self.point, left, inverse.mT @ fitted.informations @ inverse, False)
        root = self.root @ axes * believed.clamp_max(16).rsqrt()
        self.root = root / (root.abs() / self.widest[:, None]).amax(0).clamp_min(1)
        self.trust = min(2.0, 1.3 * self.trust)
        return peak, float(gain), float(doubt), float((errors / believed).max())
