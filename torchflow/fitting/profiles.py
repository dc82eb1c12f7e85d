"""The profile likelihood: the greatest that is left while one coordinate is held."""

import math
import warnings

import torch
from scipy.optimize import brentq
from torch import Tensor

from ..numerics.errors import AccuracyWarning
from .climbing import climb
from .objective import Objective
from .probing import widths_at
from .surface import Surface

_STEPS = 14  # outwards, before an interval is taken to have no end
_ROUNDS = 6  # of quadratics at each point, which starts near its maximum
_RUNS = 8  # that a noisy value is the mean of


class Profile:
    """One coordinate's profile, found where it is needed.

    Args:
        objective: The log-likelihood.
        point: Its maximum.
        covariance: That of the estimate.
        index: The coordinate.
        label: Its name.

    Attributes:
        found: For each number that it was held at, the greatest value and the other coordinates.
    """

    def __init__(
        self, objective: Objective, point: Tensor, covariance: Tensor, index: int, label: str
    ) -> None:
        self.objective, self.index, self.label = objective, index, label
        self.centre, others = float(point[index]), [i for i in range(len(point)) if i != index]
        self.top = float(objective.averaged(point, 2 * _RUNS))
        self.found = {self.centre: (self.top, point[others])}
        widths, variance = widths_at(objective, point[None])[0], covariance[index, index]
        self.stride = float(variance.sqrt().maximum(widths[index]).minimum(objective.widest[index]))
        self.tilt = (covariance[others, index] / variance).nan_to_num(0, 0, 0)
        self.widths = widths[others]

    def limits(self, quantile: float) -> tuple[float, float]:
        """Return the ends of the interval of ± so many standard errors. They may be infinite."""
        objective = self.objective
        variance = 1.5 * objective.noise**2 / _RUNS + 0.01 * len(self.widths) * bool(
            objective.noise
        )
        goal = math.sqrt(quantile**2 + variance)  # Monte Carlo error adds to the statistical one
        limits = self._end(-1, goal), self._end(1, goal)
        if (gain := max(v for v, _ in self.found.values()) - self.top) > 0.2 + objective.slack:
            warnings.warn(
                f"The profile of {self.label} is {gain:.2g} higher than the fit. Call fit again.",
                AccuracyWarning,
                stacklevel=3,
            )
        return limits

    def summit(self) -> Tensor:
        """Walk along the profile until it falls on both sides, and return the point at its top."""
        for side in -1, 1:
            for step in range(1, _STEPS // 2):
                self._root(number := self.centre + side * step * self.stride * (1 + step / 4))
                if self.found[number][0] < max(v for v, _ in self.found.values()) - 0.4:
                    break
        best = max(sorted(self.found), key=lambda number: self.found[number][0])
        others = self.found[best][1]
        return torch.cat([others[: self.index], others.new_tensor([best]), others[self.index :]])

    def _end(self, side: int, goal: float) -> float:
        """Walk out until the profile has fallen enough, and then close in on where it did."""
        inner, stride = self.centre, 0.8 * self.stride
        for _ in range(_STEPS):
            if self._root(outer := inner + side * stride) >= goal:
                break
            stride *= 1.7 if self._root(outer) - self._root(inner) < 0.3 else 1
            inner = outer
            if side * outer - max(0, side * self.centre) > 30 * self.objective.widest[self.index]:
                return side * math.inf
        else:
            return side * math.inf

        def excess(number: float) -> float:  # bounded, since the model may fail out there
            return min(self._root(number) - goal, 2 * goal)

        near, most = (0.2, 5) if self.objective.noise else (1e-5, 30)
        return brentq(excess, inner, outer, xtol=near * self.stride, maxiter=most, disp=False)

    def _root(self, number: float) -> float:
        """Return the root of twice the profile's fall: for a quadratic, the standard errors."""
        if number not in self.found:
            self.found[number] = self._greatest(number)
        return math.sqrt(2 * max(0, self.top - self.found[number][0]))

    def _greatest(self, number: float) -> tuple[float, Tensor]:
        held, nearest = (
            self.objective.holding(self.index, number),
            sorted(self.found, key=lambda known: abs(known - number)),
        )
        point, tilt = self.found[nearest[0]][1], self.tilt
        if len(nearest) > 1:
            tilt = (self.found[nearest[1]][1] - point) / (nearest[1] - nearest[0])
        guesses = torch.stack(
            [point + share * tilt * (number - nearest[0]) for share in (0, 0.5, 1)]
        )
        values = held.averaged(guesses, 2)
        point = guesses[values.argmax()]
        if len(point) and values.max().isfinite():
            if held.noise:
                point = Surface(held, point, self.widths.diag()).climb(math.inf, _ROUNDS).point
            else:
                point = climb(held, point[None])[0][0]
        return float(held.averaged(point, _RUNS)), point
