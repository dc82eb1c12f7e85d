"""Adaptive steps: each particle estimates its own error, and accepts or rejects."""

import torch
from torch import Tensor

from ...numerics.linalg import signed_log_det
from ...numerics.randomness import Random
from ...update.batch import UpdateBatch
from ...update.whitened import Update
from .base import Span, Transport
from .brownian import BrownianPath
from .jacobian import step_jacobian
from .spectrum import Spectrum
from .step import Step


def _motion(
    spectrum: Spectrum, target: Tensor, u: Tensor, step: Step, diffusion: Tensor | None
) -> Tensor:
    """Return the drift times Δ plus the diffusion times ΔW, at u and λ₁, for one linearisation."""
    jacobian, root, size = spectrum.jacobian, spectrum.root(step.end), step.end - step.begin

    def gain(vector: Tensor) -> Tensor:
        return spectrum.leave(root.solve(root.solve(spectrum.enter(vector))))

    mean = step.end * gain(target)
    motion = size * gain(target - jacobian @ (mean + u) / 2)
    if diffusion is None:
        return motion
    narrowing = root.solve((root + 1).solve(spectrum.enter(jacobian @ step.noise)))
    shaped_noise = step.noise - step.end * spectrum.leave(narrowing)
    return motion - diffusion * size * (u - mean) / 2 + (diffusion * size).sqrt() * shaped_noise


@torch.no_grad()
def local_error(update: Update, step: Step, diffusion: Tensor | None) -> Tensor:
    """Return the paper's error estimate, in standard deviations of the posterior at λ₁."""
    u = step.arrival.detach()
    target, jacobian = update.linearise(u)
    fresh = _motion(Spectrum(jacobian), target, u, step, diffusion)
    error = (fresh - _motion(step.spectrum, step.vectors[0], u, step, diffusion)) / 2
    return (error.square().sum() + step.end * (jacobian @ error).square().sum()).sqrt()


def _rounded(size: Tensor) -> Tensor:
    """Round down to four significant bits, so that rounding errors do not alter the steps."""
    unit = 2 ** (size.log2().floor() - 3)
    return (size / unit + 1e-3).floor() * unit


def _attempt(
    update: Update,
    u: Tensor,
    log_volume: Tensor,
    counts: Tensor,
    time: Tensor,
    goal: Tensor,
    end: Tensor,
    noise: Tensor,
    settings: Tensor,
    diffusive: bool,
) -> tuple[Tensor, ...]:
    """Try the step from ``time`` to ``goal``; return the new arguments, and whether to go on."""
    diffusion, tolerance, max_steps = settings.unbind()
    gamma = diffusion if diffusive else None
    step = Step(u, noise, *update.linearise(u), time, goal, gamma)
    sign, log_det = signed_log_det(step_jacobian(step, update.hessian(u)))
    error = local_error(update, step, gamma).detach().nan_to_num(1e30, 1e30)
    attempts, folded = counts[0] + counts[1] + 1, sign <= 0
    error = torch.where(folded, torch.maximum(error, 2 * tolerance), error)
    poor, forced = error > tolerance, attempts >= max_steps
    accept = forced | ~poor
    growth = (0.8 * (tolerance / error.clamp_min(1e-20)) ** 0.7).clamp(0.1, 10)
    size = ((goal - time).detach() * growth).clamp_max(0.5)
    time = torch.where(accept, goal, time)
    size = _rounded(torch.maximum(size, 1e-6 * time))  # it must change the time, in float32 too
    goal = torch.where(attempts + 1 >= max_steps, end, torch.minimum(time + size, end))
    events = torch.stack([accept, ~accept, accept & folded, forced & poor]).to(u.dtype)
    u, log_det = torch.where(accept, step.arrival, u), torch.where(accept, log_det, 0)
    return u, log_volume + log_det, counts + events, time, goal, end, time < end


def adaptive_transport(
    problem: UpdateBatch,
    u: Tensor,
    span: Span,
    random: Random,
    diffusion: float,
    tolerance: float,
    max_steps: int,
) -> Transport:
    """Step until every row has arrived. Rows that have arrived leave the batch."""
    settings = torch.cat([u.new_full((1, 1), v) for v in (diffusion, tolerance, max_steps)], 1)
    time, end = span.begin.detach(), span.end.detach()
    goal = torch.minimum(
        time + _rounded((time + 1 / span.information.detach()).clamp_max(0.5)), end
    )
    arrived = [u, u.new_zeros(len(u)), u.new_zeros(len(u), 4), time]
    active = [*arrived, goal if max_steps > 1 else end, end]
    rows = torch.arange(len(u), device=u.device)
    path = BrownianPath(time, problem.dimension, random) if diffusion else None
    noise = u.new_zeros(1, problem.dimension)
    while len(rows):
        if path:
            time, goal = active[3].detach(), active[4].detach()
            noise = path.increment(time, goal) / (goal - time).sqrt()[:, None]
        *active, going = problem.map(
            _attempt, *active, noise, settings, order=2, diffusive=path is not None
        )
        staying = going.nonzero()[:, 0]
        if len(staying) < len(rows) or span.trace:
            arrived = [
                old.index_copy(0, rows, new) for old, new in zip(arrived, active, strict=False)
            ]
            span.record(arrived[3], arrived[0], arrived[1])
            rows, problem = rows[staying], problem.subset(staying)
            active = [tensor.index_select(0, staying) for tensor in active]
            if path:
                path.keep(staying)
    names = "steps", "rejections", "folds", "capped"
    counts = dict(zip(names, arrived[2].detach().unbind(1), strict=True))
    return Transport(arrived[0], arrived[1], counts)
