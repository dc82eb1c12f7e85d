"""A log-likelihood as the searches see it: a function of points, which may be noisy."""

from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass, replace
from typing import NamedTuple

import torch
from torch import Tensor


class Peak(NamedTuple):
    """What a search knows of the log-likelihood near its maximum.

    Attributes:
        point: Where it takes the maximum to be, shape ``(k,)``.
        gradients: Draws ``(n, k)`` of the gradient there. Their spread is its error.
        informations: Likewise of the negative Hessian, ``(n, k, k)``.
        settled: Whether the search stopped because it could gain no more.
    """

    point: Tensor
    gradients: Tensor
    informations: Tensor
    settled: bool


@dataclass(frozen=True)
class Objective:
    """Points, values and gradients are in float64, on the host. A failed point's value is -inf.

    Attributes:
        evaluate: Returns values ``(P,)`` and, if asked, gradients ``(P, k)``, at points ``(P, k)``.
        widest: For each coordinate, the longest step that may count as a small one.
        noise: The standard deviation of a value; 0 if the filter draws nothing.
        rounding: How far values may differ by rounding alone.
        smooth: Whether gradients are to be trusted.
        generator: The source of the searches' own draws, on the host.
        note: Is told a point that a search has reached, and its value.
        rewound: Returns a context whose noise is drawn again by the next evaluation.
    """

    evaluate: Callable[[Tensor, bool], tuple[Tensor, Tensor]]
    widest: Tensor
    noise: float
    rounding: float
    smooth: bool
    generator: torch.Generator
    note: Callable[[Tensor, float], None]
    rewound: Callable[[], AbstractContextManager[None]] = nullcontext

    @property
    def slack(self) -> float:
        """The difference between two values that means nothing."""
        return 4 * self.noise + self.rounding

    def __call__(self, points: Tensor) -> Tensor:
        """Return the values at ``points (..., k)``."""
        flat = points.reshape(points.shape[:-1].numel(), points.shape[-1])
        return self.evaluate(flat, False)[0].view(points.shape[:-1])

    def averaged(self, points: Tensor, runs: int) -> Tensor:
        """Return the mean of so many values at each point, or one value if there is no noise."""
        return self(points.expand(runs if self.noise else 1, *points.shape)).mean(0)

    def per_half_nat(self, widths: Tensor) -> Tensor:
        """Return the steps that cost half a nat, given the wider ones that show through noise."""
        return widths / (1 + 2 * self.slack) ** 0.5

    def normal(self, *shape: int) -> Tensor:
        """Return standard normal draws."""
        return torch.randn(shape, generator=self.generator, dtype=torch.float64, device="cpu")

    def holding(self, index: int, number: float) -> "Objective":
        """Return the function of the other coordinates, while one is held at a number."""
        others = [i for i in range(len(self.widest)) if i != index]

        def evaluate(points: Tensor, gradients: bool) -> tuple[Tensor, Tensor]:
            whole = points.new_full((len(points), len(self.widest)), number)
            whole[:, others] = points
            values, slopes = self.evaluate(whole, gradients)
            return values, slopes[:, others]

        return replace(self, evaluate=evaluate, widest=self.widest[others], note=lambda *_: None)
