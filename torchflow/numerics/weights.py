"""Summaries of weighted particles. Weights are normalised, with particles on the last axis."""

import math

import torch
from torch import Tensor

from .collectives import current, peak, total
from .tensors import finite, surely


def normalise(log_weights: Tensor, all_finite: bool = False) -> tuple[Tensor, Tensor, Tensor]:
    """Return normalised log weights, the log of their sum, and the normalised weights themselves.

    All-zero weights become equal. ``all_finite`` promises that there are none, which saves work.
    """
    if all_finite and not current.of_particle:
        normalised = log_weights.log_softmax(-1)
        weights = normalised.exp()
        heaviest = weights.detach().argmax(-1, keepdim=True)  # the others have lost digits
        return normalised, (log_weights - normalised).gather(-1, heaviest).squeeze(-1), weights
    top = peak(log_weights)
    shifted, alive = log_weights - top, finite(top)
    shifted = shifted if surely(alive) else torch.where(alive, shifted, 0)
    mass = total(weights := shifted.exp(), -1).unsqueeze(-1)
    log_mass = mass.log()
    return shifted - log_mass, (top + log_mass).squeeze(-1), weights * mass.reciprocal()


def effective_size(weights: Tensor) -> Tensor:
    """Return the effective sample size of normalised weights, in particles."""
    return total(weights.detach().square(), -1).reciprocal()


def running_total(weights: Tensor) -> Tensor:
    """Return the cumulative sum of weights of at most 1, in float64, up to a common factor.

    On CUDA it is taken over integers, since that of floats is not deterministic there.
    """
    if weights.is_cpu:
        return weights.cumsum(-1, dtype=torch.float64)
    return (weights.double() * (2**62 // weights.shape[-1])).long().cumsum(-1).double()


def invert_cdf(weights: Tensor, positions: Tensor) -> Tensor:
    """Return the particle at each position in [0, 1). None of weight zero is ever returned."""
    if current.of_particle:
        return current.of_particle.search(weights, positions)
    cdf = running_total(weights)
    mass = cdf[..., -1:]
    targets = torch.minimum(positions * mass, mass * (1 - 2**-52))
    return torch.searchsorted(cdf, targets, right=True).clamp_max(weights.shape[-1] - 1)


@torch.no_grad()
def pareto_k(log_weights: Tensor) -> Tensor:
    """Estimate the tail index of the weights along the last axis.

    Above 0.5 their variance is infinite, and above 0.7 estimates are unreliable whatever the ESS
    says. This is the generalised Pareto fit of Zhang and Stephens (2009), with the tail length and
    shrinkage of Vehtari et al. (2024). Equal weights have no tail, and give -inf. A tail made
    largely of ties cannot be fitted, and gives NaN.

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
