"""The Gaussian flow of Bunch and Godsill (arXiv 1406.3183), with exact weights or with theirs."""

import math

from torch import Tensor

from ...numerics.errors import require_choice, require_count
from ...numerics.randomness import Random
from ...update.batch import Sample, UpdateBatch
from . import paper
from .anchored import AnchoredFlow
from .base import Flow, Span, Transport

_NOTABLE_SHARE = 0.05
_REMEDY = "The default weights are exact."


class FlowProposal(AnchoredFlow):
    """Move each particle from prior to posterior along the Gaussian flow, relinearising on the way.

    It needs first derivatives of h, or second derivatives of a log density.

    Args:
        steps: Steps on a geometric grid. If None, each particle takes as many as it needs.
        tolerance: Lower it for more such steps. Under the paper's weights it is the error allowed
            in one, in posterior standard deviations.
        diffusion: γ, the rate at which a particle forgets its prior draw.
        max_steps: The most that a particle takes or, under the paper's weights, attempts.
        weights: "exact" holds for any h and any steps. "paper" is the algorithm as printed. It
            needs Gaussian noise, and is biased wherever the flow folds or misses a region.
    """

    reports = ("steps", "rejections", "folds", "capped", "fallbacks")

    def __init__(
        self,
        steps: int | None = None,
        tolerance: float = 0.1,
        diffusion: float = 0.0,
        *,
        max_steps: int = 100,
        weights: str = "exact",
    ) -> None:
        super().__init__()
        if not 0 < tolerance < math.inf:
            raise ValueError(f"tolerance must be positive and finite, not {tolerance!r}.")
        if not 0 <= diffusion < math.inf:
            raise ValueError(f"diffusion must be zero or positive, and finite, not {diffusion!r}.")
        require_choice("weights", weights, ("exact", "paper"))
        self.steps = None if steps is None else require_count("steps", steps)
        self.max_steps = require_count("max_steps", max_steps)
        self.tolerance, self.diffusion, self.weights = tolerance, diffusion, weights

    @property
    def unbiased(self) -> bool:  # type: ignore[override]
        return self.weights == "exact"

    @property
    def any_density(self) -> bool:  # type: ignore[override]
        return self.unbiased

    @property
    def stochastic(self) -> bool:  # type: ignore[override]
        return self.unbiased or self.diffusion > 0

    def extra_repr(self) -> str:
        own = f"steps={self.steps}, tolerance={self.tolerance}, diffusion={self.diffusion}"
        return own if self.unbiased else f"{own}, weights={self.weights!r}"

    def flow(
        self, problem: UpdateBatch, start: Tensor, random: Random, trace: bool = False
    ) -> Sample:
        return (AnchoredFlow if self.unbiased else Flow).flow(self, problem, start, random, trace)

    def transport(self, problem: UpdateBatch, u: Tensor, span: Span, random: Random) -> Transport:
        if self.unbiased:
            return super().transport(problem, u, span, random)
        if kinks := problem.observation.kinks:
            self.warn_once(
                f"The observation function has kinks ({', '.join(kinks)}), at which "
                f"the paper's weights are biased however high the ESS. {_REMEDY}"
            )
        settings = self.steps, self.tolerance, self.diffusion, self.max_steps
        return paper.transport(problem, u, span, random, *settings)

    def review(self, shares: dict[str, float]) -> None:
        super().review(shares)
        if self.unbiased:
            return
        if shares["folds"] > _NOTABLE_SHARE:
            self.warn_once(
                "Many flow steps folded, so the weights are biased. "
                f"Take more steps, or adaptive ones. {_REMEDY}"
            )
        if shares["capped"] > _NOTABLE_SHARE:
            self.warn_once(
                "Many particles hit the step cap, so the weights may be biased. "
                f"Raise max_steps or the tolerance. {_REMEDY}"
            )
        if shares["fallbacks"]:
            self.warn_once(
                "The observation function is singular at a prior mean, so those particles were "
                f"drawn from the prior. {_REMEDY}"
            )
