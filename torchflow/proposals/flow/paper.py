"""The flow as Bunch and Godsill print it, which linearises at the particle itself.

The weight is log w = ½|u₀|² - ½|u|² + log p(y | x) + Σ log |det ∂u₁/∂u|. It is right only if the
flow is one-to-one and onto.
"""

import math

import torch
from torch import Tensor

from ...kernels.kernel import kept
from ...numerics.gradients import refuse_second_derivatives
from ...numerics.randomness import Random
from ...numerics.tensors import has_values
from ...update.batch import UpdateBatch
from ...update.whitened import Update
from .adaptive import AdaptiveFlow
from .base import Span, Transport
from .grid import geometric_grid, probes
from .spectrum import Linearisation
from .step import Step, curvature, log_volume_of

_FIRST_ONLY = (
    "The paper's weights have exact first derivatives only, so create_graph=True or a Hessian "
    "would be wrong. Second derivatives need eager mode, and the default weights."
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


def transport(
    problem: UpdateBatch,
    u: Tensor,
    span: Span,
    random: Random,
    steps: int | None,
    tolerance: float,
    diffusion: float,
    max_steps: int,
) -> Transport:
    """Carry ``u (P, d)`` across a span. The other arguments are those of ``FlowProposal``."""
    if steps is not None:
        moved = _on_grid(problem, u, span, random, math.ceil(steps / span.parts), diffusion)
    elif has_values(u):
        moved = AdaptiveFlow(problem, u, span, diffusion, tolerance).run(max_steps, random)
    else:  # meta and fake tensors have no error to adapt to, and one step gives the shapes
        moved = _on_grid(problem, u, span, random, 1, diffusion)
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
    problem: UpdateBatch, u: Tensor, span: Span, random: Random, steps: int, diffusion: float
) -> Transport:
    grid = geometric_grid(span.information, steps, span.begin, span.end).unbind()
    log_volume = folds = u.new_zeros(len(u))
    gamma, diffusive = u.new_full((1,), diffusion), diffusion > 0
    for begin, end in zip(grid, grid[1:], strict=False):
        noise = random.normal(*u.shape) if diffusive else u
        arguments = u, log_volume, folds, begin, end, noise, gamma
        u, log_volume, folds = problem.map(fixed_step, *arguments, order=2, diffusive=diffusive)
        span.record(end, u, log_volume)
    return Transport(u, log_volume, {"steps": torch.full_like(folds, steps), "folds": folds})
