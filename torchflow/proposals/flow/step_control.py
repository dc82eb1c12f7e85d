"""One adaptive step: each particle estimates its own error, and accepts or rejects."""

from typing import NamedTuple

import torch
from torch import Tensor

from ...kernels.kernel import kept
from ...numerics.linalg import squared_norm, times
from ...numerics.tensors import choose
from ...update.whitened import Update
from .spectrum import Linearisation, Spectrum
from .step import Step, curvature, log_volume_of

COUNTS = "steps", "rejections", "folds", "capped"


def _motion(spectrum: Spectrum, u: Tensor, step: Step) -> Tensor:
    """Return the drift times Δ plus the diffusion times ΔW, at u and λ₁, for one linearisation."""
    narrowing = (step.end * spectrum.values).add(1)
    mean = step.end * spectrum.target / narrowing
    residual = spectrum.target.sub(spectrum.enter(u).addcmul(spectrum.values, mean), alpha=0.5)
    motion = spectrum.leave(step.size * residual / narrowing)
    if step.diffusion is None:
        return motion
    rate, root = step.diffusion[:, None, None] * step.size, narrowing.sqrt()
    noise = step.noise - step.end * spectrum.leave(spectrum.enter(step.noise) / (narrowing + root))
    return motion - rate * (u - spectrum.leave(mean)) / 2 + rate.sqrt() * noise


@torch.no_grad()
def local_error(step: Step, fresh: Linearisation) -> Tensor:
    """Return the paper's error estimate, in standard deviations of the posterior at λ₁."""
    u = step.arrival[:, None]
    gap = (_motion(Spectrum(fresh), u, step) - _motion(step.spectrum, u, step))[:, 0]
    seen = squared_norm(times(fresh.jacobian, gap))
    return squared_norm(gap).addcmul(step.end[:, 0, 0], seen).sqrt().detach() / 2


def _rounded(size: Tensor) -> Tensor:
    """Round down to four significant bits, so that rounding errors do not alter the steps."""
    unit = (size.log2().floor() - 3).exp2()
    return (size / unit + 1e-3).floor() * unit


class Progress(NamedTuple):
    """Where each row is, the step that it will try, and its attempts left, that one included.

    A row is ``wary`` once an accurate step of its has folded. From then on a step that folds is
    halved whatever its error, which therefore need not be known.
    """

    end: Tensor
    wary: Tensor
    left: Tensor
    u: Tensor
    time: Tensor
    goal: Tensor
    target: Tensor
    jacobian: Tensor
    values: Tensor
    basis: Tensor

    def step(self, noise: Tensor, diffusion: Tensor | None) -> Step:
        """Return the flow step to try next. Its times and its eigenbasis have no gradient."""
        at = Linearisation(self.target, self.jacobian, self.values.detach(), self.basis.detach())
        gamma = None if diffusion is None else diffusion.detach()
        return Step(self.u, noise.detach(), at, self.time.detach(), self.goal.detach(), gamma)

    def select(self, rows: Tensor) -> "Progress":
        """Return the progress of the listed rows alone."""
        return Progress(*[part.index_select(0, rows) for part in self])


def next_goal(time: Tensor, size: Tensor, end: Tensor, left: Tensor) -> Tensor:
    """Return where a step of about this size leads. The last attempt must go to the end."""
    size = _rounded(torch.maximum(size, 1e-6 * time))  # it must change the time, in float32 too
    return torch.where(left <= 1, end, torch.minimum(time + size, end))


def step_volume(update: Update, *progress: Tensor) -> tuple[Tensor, Tensor]:
    """Return the log determinant of the step to try, without diffusion, and whether it folds."""
    now = Progress(*progress)
    step = now.step(now.u, None)
    return log_volume_of(step, curvature(update, now.u, step.linearisation))


def _judge(
    update: Update, step: Step, now: Progress, tolerance: Tensor, folded: Tensor
) -> tuple[Tensor, ...]:
    (step.arrival,) = kept(step.arrival)
    fresh = Linearisation.of(*update.linearise(step.arrival))
    end, left, time, goal = now.end.detach(), now.left, now.time.detach(), now.goal.detach()
    excess = (local_error(step, fresh) / tolerance.detach()).nan_to_num(1e30, 1e30)
    inaccurate = excess > 1
    poor, halve = folded | inaccurate, folded & (now.wary | ~inaccurate)
    accept, left = (left <= 1) | ~poor, left - 1
    growth = torch.where(halve, 0.5, (0.8 * excess**-0.7).clamp(0.1, 10))
    size, time = ((goal - time) * growth).clamp_max(0.5), torch.where(accept, goal, time)
    u, goal = choose(accept, step.arrival, now.u), next_goal(time, size, end, left)
    at = [choose(accept, new, old) for new, old in zip(fresh, step.linearisation, strict=True)]
    return accept, poor, now.wary | halve, left, u, time, goal, *at


def attempt(
    update: Update, tolerance: Tensor, folded: Tensor, *progress: Tensor
) -> tuple[Tensor, ...]:
    """Try a step without diffusion, told whether it folds.

    Returns whether it was accepted and whether it was poor, then ``Progress[1:]``.
    """
    now = Progress(*progress)
    return _judge(update, now.step(now.u, None), now, tolerance, folded)


def measured_attempt(
    update: Update,
    tolerance: Tensor,
    diffusion: Tensor,
    noise: Tensor,
    *progress: Tensor,
    diffusive: bool,
) -> tuple[Tensor, ...]:
    """Try any step. Return its log determinant and whether it folds, then what ``attempt`` does."""
    now = Progress(*progress)
    step = now.step(noise, diffusion if diffusive else None)
    log_det, folded = kept(*log_volume_of(step, curvature(update, now.u, step.linearisation)))
    return log_det, folded, *_judge(update, step, now, tolerance, folded)


def tally(accept: Tensor, poor: Tensor, tries: Tensor, folded: Tensor, like: Tensor) -> Tensor:
    """Return what attempts add to ``COUNTS``."""
    taken = accept.to(like.dtype)
    return torch.stack([taken, tries - taken, taken * folded, taken * poor], 1)


def counted_attempt(
    update: Update,
    tolerance: Tensor,
    end: Tensor,
    log_volume: Tensor,
    counts: Tensor,
    *rest: Tensor,
) -> tuple[Tensor, ...]:
    """Try a step without diffusion. Return who is to go on, the totals, and ``Progress[1:]``."""
    log_det, folded, accept, poor, *after = measured_attempt(
        update, tolerance, tolerance, Progress(end, *rest).u, end, *rest, diffusive=False
    )
    counts = counts.detach() + tally(accept, poor, torch.ones_like(end), folded, counts)
    going = Progress(end, *after).time < end
    return going, log_volume + torch.where(accept, log_det, 0), counts, *after
