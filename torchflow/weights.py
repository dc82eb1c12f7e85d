"""Summaries of weighted particles. Log weights are normalised, with particles on the last axis."""

import math

import torch
from torch import Tensor

from .tensors import wrap


def normalise(log_weights: Tensor) -> tuple[Tensor, Tensor]:
    """Return normalised log weights and the log of their sum. All-zero weights become equal."""
    total = log_weights.logsumexp(-1, keepdim=True)
    equal = -math.log(log_weights.shape[-1])
    normalised = torch.where(total.isfinite(), log_weights - total, equal)
    return normalised.log_softmax(-1), total[..., 0]  # a huge total leaves a rounding error


def effective_size(log_weights: Tensor) -> Tensor:
    """Return the effective sample size, in particles."""
    return (2 * log_weights.detach()).exp().sum(-1).reciprocal()


def centre(particles: Tensor, weights: Tensor, angular: tuple[int, ...]) -> tuple[Tensor, Tensor]:
    """Return the mean ``(B, 1, d)`` and the particles' offsets from it; angles go round."""
    # Offsets from a first guess keep large values from swamping their spread.
    guess = weights.detach()[:, None] @ particles.detach()
    if angular:
        sines, cosines = (weights[:, None] @ f(particles) for f in (torch.sin, torch.cos))
        circular, parts = torch.atan2(sines, cosines).detach().unbind(-1), guess.unbind(-1)
        guess = torch.stack([circular[i] if i in angular else p for i, p in enumerate(parts)], -1)
    offsets = wrap(particles - guess, angular)
    shift = weights[:, None] @ offsets
    return wrap(guess + shift, angular), offsets - shift


def moments(
    particles: Tensor, log_weights: Tensor, angular: tuple[int, ...]
) -> tuple[Tensor, Tensor]:
    """Return the mean ``(B, d)`` and covariance ``(B, d, d)`` of ``particles (B, N, d)``."""
    weights = log_weights.exp()
    mean, offsets = centre(particles, weights, angular)
    covariance = (weights[..., None] * offsets).mT @ offsets
    return mean[:, 0], (covariance + covariance.mT) / 2


@torch.no_grad()
def pareto_k(log_weights: Tensor) -> Tensor:
    """Estimate the tail index of the weights along the last axis.

    Above 0.5 their variance is infinite, and above 0.7 estimates are unreliable whatever the ESS
    says. This is the generalised Pareto fit of Zhang and Stephens (2009), with the tail length and
    shrinkage of Vehtari et al. (2024). Equal weights have no tail, and give -inf. A tail made largely
    of ties cannot be fitted, and gives NaN.

    Args:
        log_weights: Shape ``(..., N)`` with N at least 25; need not be normalised.
    """
    count = log_weights.shape[-1]
    if count < 25:
        raise ValueError(f"Pareto k needs at least 25 particles, not {count}.")
    length = math.ceil(min(count / 5, 3 * math.sqrt(count)))
    top = log_weights.topk(length + 1).values.flip(-1).double()
    weights = (top - top[..., -1:]).exp()
    excess = weights[..., 1:] - weights[..., :1]
    largest, quartile = excess[..., -1:], excess[..., int(length / 4 + 0.5) - 1, None]
    size = 30 + int(math.sqrt(length))
    knots = torch.arange(size, dtype=top.dtype, device=top.device) + 0.5
    rates = 1 / largest + (1 - (size / knots).sqrt()) / (3 * quartile.clamp_min(1e-200))
    shapes = (-rates[..., None] * excess[..., None, :]).log1p().mean(-1)
    profile = length * ((-rates / shapes).log() - shapes - 1)
    rate = (profile.softmax(-1) * rates).sum(-1, keepdim=True)
    shape = ((-rate * excess).log1p().sum(-1) + 5) / (length + 10)
    flat, tied = (x[..., 0] < 100 * torch.finfo(log_weights.dtype).eps for x in (largest, quartile))
    shape = torch.where(tied & (weights[..., 0] > 0.01), torch.nan, shape)
    return torch.where(flat, -torch.inf, shape).to(log_weights.dtype)
