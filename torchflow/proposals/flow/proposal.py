"""The proposal of Bunch and Godsill (arXiv 1406.3183)."""

import math

import torch
from torch import Tensor

from ...kernels.kernel import kept
from ...numerics.errors import require_count
from ...numerics.gradients import refuse_second_derivatives
from ...numerics.randomness import Random
from ...numerics.tensors import has_values
from ...update.batch import UpdateBatch
from ...update.whitened import Update
from .adaptive import AdaptiveFlow
from .base import Flow, Span, Transport
from .grid import geometric_grid, probes
from .spectrum import Linearisation
from .step import Step, curvature, log_volume_of

_NOTABLE_SHARE = 0.05
_REMEDY = "UnbiasedFlowProposal has exact weights."
_FIRST_ONLY = (
    "FlowProposal has exact first derivatives only, so create_graph=True or a Hessian would be "
    "wrong. Second derivatives need eager mode, and UnbiasedFlowProposal."
)


def fixed_step(
    update: Update,
    u: Tensor,
    log_volume: Tensor,
    folds: Tensor,
    begin: Tensor,
    end: Tensor,
    noise: Tensor,
    diffusion: Tensor,
    diffusive: bool,
) -> tuple[Tensor, Tensor, Tensor]:
    """Take one step, linearised at u; add its log determinant, and count it if it folds."""
    linearisation = Linearisation.of(*kept(*update.linearise(u)))
    gamma = diffusion.detach() if diffusive else None
    step = Step(u, noise.detach(), linearisation, begin, end, gamma)
    log_det, folded = log_volume_of(step, curvature(update, u, linearisation))
    return step.arrival, log_volume + log_det, folds.detach() + folded


def _singular(update: Update) -> tuple[Tensor]:
    """Detect the tip of a cone at the prior mean: no slope there, but a full one just beside it."""
    at, beside, away = update.linearise(probes(update, 0, 1e-3, 1))[1].square().sum((2, 3))
    return ((at == 0) & (beside > 0.01 * away),)


class FlowProposal(Flow):
    """Move each particle along the Gaussian flow, relinearising as it goes.

    The weight is log w = ½|u₀|² - ½|u|² + log p(y | x) + Σ log |det ∂u₁/∂u|. It is right when
    the flow is one-to-one and onto, which takes a smooth observation function.

    Args:
        steps: Steps on the fixed geometric grid. If None, each particle adapts its own.
        tolerance: The error allowed in an adaptive step, in posterior standard deviations.
        diffusion: γ. Zero gives the deterministic flow.
        max_steps: Adaptive attempts after which a particle jumps to the end.
    """

    reports = ("steps", "rejections", "folds", "capped", "fallbacks")
    unbiased = False

    def __init__(
        self,
        steps: int | None = None,
        tolerance: float = 0.1,
        diffusion: float = 0.0,
        *,
        max_steps: int = 100,
    ) -> None:
        super().__init__()
        if not 0 < tolerance < math.inf:
            raise ValueError(f"tolerance must be positive and finite, not {tolerance!r}.")
        if not 0 <= diffusion < math.inf:
            raise ValueError(f"diffusion must be zero or positive, and finite, not {diffusion!r}.")
        self.steps = None if steps is None else require_count("steps", steps)
        self.max_steps = require_count("max_steps", max_steps)
        self.tolerance, self.diffusion, self.stochastic = tolerance, diffusion, diffusion > 0

    def extra_repr(self) -> str:
        return f"steps={self.steps}, tolerance={self.tolerance}, diffusion={self.diffusion}"

    def transport(self, problem: UpdateBatch, u: Tensor, span: Span, random: Random) -> Transport:
        if kinks := problem.observation.kinks:
            self.warn_once(
                f"The observation function has kinks ({', '.join(kinks)}), at which "
                f"FlowProposal's weights are biased however high the ESS. {_REMEDY}"
            )
        if self.steps is not None:
            moved = self._on_grid(problem, u, span, random, math.ceil(self.steps / span.parts))
        elif has_values(u):
            adaptive = AdaptiveFlow(problem, u, span, self.diffusion, self.tolerance)
            moved = adaptive.run(self.max_steps, random)
        else:  # meta and fake tensors have no error to adapt to, and one step gives the shapes
            moved = self._on_grid(problem, u, span, random, 1)
        refuse_second_derivatives(moved.log_volume, _FIRST_ONLY)
        # The flow would tear a hole around a singular point, so such rows stay where they are.
        with torch.no_grad():
            (stay,) = problem.map(_singular)
        return Transport(
            torch.where(stay[:, None], u, moved.u),
            torch.where(stay, 0, moved.log_volume),
            {**moved.diagnostics, "fallbacks": stay},
        )

    def _on_grid(
        self, problem: UpdateBatch, u: Tensor, span: Span, random: Random, steps: int
    ) -> Transport:
        grid = geometric_grid(span.information, steps, span.begin, span.end).unbind()
        log_volume = folds = u.new_zeros(len(u))
        diffusion, diffusive = u.new_full((1,), self.diffusion), self.diffusion > 0
        for begin, end in zip(grid, grid[1:], strict=False):
            noise = random.normal(*u.shape) if diffusive else u
            arguments = u, log_volume, folds, begin, end, noise, diffusion
            u, log_volume, folds = problem.map(fixed_step, *arguments, order=2, diffusive=diffusive)
            span.record(end, u, log_volume)
        return Transport(u, log_volume, {"steps": torch.full_like(folds, steps), "folds": folds})

    def review(self, shares: dict[str, float]) -> None:
        super().review(shares)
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
