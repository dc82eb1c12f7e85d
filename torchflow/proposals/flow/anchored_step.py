"""One step of a flow that linearises at a random anchor, which makes its weight exact.

A step maps a point and its noise one to one onto another point and its noise, whatever h is.
``docs/method.md`` has the argument.
"""

import torch
from torch import Tensor

from ...kernels.kernel import Rows, kept
from ...numerics.linalg import Posterior, squared_norm
from ...update.whitened import Update
from .grid import time_at

DEGREES = 4  # of freedom, of the anchor's Student-t density


def carry(
    target: Tensor, jacobian: Tensor, u: Tensor, begin: Tensor, end: Tensor, *stir: Tensor
) -> Rows:
    """Return the affine transport of u between two times of a linear model, and its log det.

    For diffusion, ``stir`` is standard normal noise and an angle, by which that noise and the
    standardised u are rotated into each other. What becomes of the noise is then returned too.
    """
    before, after = Posterior(jacobian, target, begin), Posterior(jacobian, target, end)
    standard, log_det = before.standardise(u), after.log_volume() - before.log_volume()
    if not stir:
        return after.mean + after.spread(standard), log_det
    noise, cos, sin = stir[0], stir[1].cos(), stir[1].sin()
    standard, left = cos * standard + sin * noise, cos * noise - sin * standard
    log_det = log_det + (squared_norm(noise) - squared_norm(left)) / 2
    return after.mean + after.spread(standard), log_det, left


def step_noise(normal: Tensor, size: int) -> Tensor:
    """Turn normal numbers into a step's noise: a Student-t offset, and any that diffusion needs."""
    chi_square, rest = squared_norm(normal[..., :DEGREES])[..., None], normal[..., DEGREES:]
    offset = rest[..., :size] * (DEGREES / chi_square.clamp_min(1e-12)).sqrt()
    return torch.cat([offset, rest[..., size:]], -1).detach()


def anchored_step(
    update: Update, settings: Tensor, information: Tensor, times: Rows, noise: Tensor, *now: Tensor
) -> tuple[Rows, Tensor]:
    """Return where a step leads, and the noise with which a step back would undo it.

    Args:
        update: Each row's prior and observation.
        settings: The anchors' scale, its decay, and the diffusion γ, shape ``(P or 1, 3)``.
        information: s̄, shape ``(P,)``.
        times: The step's beginning, middle and end.
        noise: As ``step_noise`` makes it.
        now: The point u, its log volume so far, and the linearisation c, J there.
    """
    (begin, middle, end), (u, log_volume, target, jacobian) = times, now
    (widest, decay, diffusion), size = settings.detach().unbind(1), u.shape[1]
    scale = (widest * (-decay * (middle * information).log1p()).exp())[:, None]
    offset, half, whole = noise[:, :size], list[Tensor](), list[Tensor]()
    if noise.shape[1] > size:
        length = (end - begin).detach()
        angle = (length.sign() * (-diffusion * length.abs() / 2).exp().acos())[:, None]
        half, whole = [noise[:, size:], angle / 2], [noise[:, size:], angle]
    (anchor,) = kept(carry(target, jacobian, u, begin, middle, *half)[0] + scale * offset)
    arrival, log_det, *left = kept(*carry(*update.linearise(anchor), u, begin, end, *whole))
    target, jacobian = update.linearise(arrival)
    half = half and [*left, -half[1]]
    back = (anchor - carry(target, jacobian, arrival, end, middle, *half)[0]) * scale.reciprocal()
    ratio = (DEGREES + squared_norm(offset)) / (DEGREES + squared_norm(back))
    log_volume = log_volume + log_det + (DEGREES + size) / 2 * ratio.log()
    return (arrival, log_volume, target, jacobian), torch.cat([back, *left], 1)


def grid_step(
    update: Update, settings: Tensor, information: Tensor, normal: Tensor, *rest: Tensor
) -> Rows:
    """Take a step with fresh noise. The ``rest`` are its three times, and where it starts."""
    noise = step_noise(normal, update.dimension)
    return anchored_step(update, settings, information, rest[:3], noise, *rest[3:])[0]


def counted_step(
    update: Update,
    settings: Tensor,
    information: Tensor,
    begin: Tensor,
    end: Tensor,
    count: Tensor,
    taken: Tensor,
    queue: Tensor,
    *now: Tensor,
) -> Rows:
    """Take the next of a row's own ``count`` of steps. Return if it goes on, and what it carries.

    The noise is the first of a ``queue (P, K, ·)``, and what a step leaves of it goes to the back.
    So K draws serve any number of steps. The sign is turned, so that errors tend to cancel.
    """
    count, taken = count.detach(), taken.detach()
    times = tuple(time_at((taken + k) / count, information, begin, end) for k in (0, 0.5, 1))
    after, left = anchored_step(update, settings, information, times, queue[:, 0], *now)
    return taken + 1 < count, taken + 1, torch.cat([queue[:, 1:], -left[:, None]], 1), *after
