"""Choosing ancestors, and what gradients make of the choice."""

from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from ..numerics.collectives import count_of, current, log_count, numbering, take, total
from ..numerics.errors import require_choice
from ..numerics.gradients import gradient_only
from ..numerics.randomness import Random
from ..numerics.tensors import speculate, surely
from ..numerics.weights import invert_cdf, running_total
from .user_resampling import UserScheme

_SOFT_SHARE = 0.5  # of soft resampling's choices ignore the weights


def _in_strata(weights: Tensor, offsets: Tensor) -> Tensor:
    slots = numbering(weights).double()
    return invert_cdf(weights, (slots + offsets) / count_of(slots))


def systematic(weights: Tensor, random: Random) -> Tensor:
    """Return ancestors ``(B, N)`` from N equally spaced positions in the weights' total."""
    offset = random.uniform(weights.shape[0], 1, per_sequence=True).clamp_max(1 - 1e-6)
    if current.of_particle:
        return _in_strata(weights, offset)
    cdf, count = running_total(weights), weights.shape[-1]
    below = (cdf / cdf[:, -1:]).mul_(count).sub_(offset).ceil_()  # positions up to each one's end
    below = below.long().clamp_(0, count)
    ends = below.new_zeros(below.shape[0], count + 1)
    ends.scatter_add_(1, below, below.new_ones(()).expand_as(below))
    return ends[:, :-1].cumsum(1).clamp_max_(count - 1)


def stratified(weights: Tensor, random: Random) -> Tensor:
    """Return ancestors ``(B, N)`` from one random position in each Nth of the weights' total."""
    return _in_strata(weights, random.uniform(*weights.shape))


def multinomial(weights: Tensor, random: Random) -> Tensor:
    """Return ancestors ``(B, N)`` that are drawn independently, each by the weights."""
    return invert_cdf(weights, random.uniform(*weights.shape))


def residual(weights: Tensor, random: Random) -> Tensor:
    """Return ancestors ``(B, N)``: each particle ⌊N w⌋ times, and the rest at random."""
    expected = weights.double() * weights.shape[-1]
    whole = expected.floor()
    filled = whole.long().cumsum(-1)
    slots = torch.ones_like(filled).cumsum(-1) - 1
    certain = torch.searchsorted(filled, slots, right=True)
    return torch.where(slots < filled[:, -1:], certain, multinomial(expected - whole, random))


SCHEMES: dict[str, Callable[[Tensor, Random], Tensor]] = {
    scheme.__name__: scheme for scheme in (systematic, stratified, multinomial, residual)
}


@dataclass(frozen=True)
class Resampler:
    """A scheme, the share of N below which the ESS triggers it, and its kind of gradient.

    With a ``discount`` below 1, each resampling keeps only that share of the weights' gradient.
    That adds some bias, and on a long series removes most of the variance (Tan et al., 2024).
    """

    scheme: str | UserScheme = "systematic"
    threshold: float = 1.0
    gradient: str = "stop"
    discount: float = 1.0

    def __post_init__(self) -> None:
        if not isinstance(self.scheme, UserScheme) and self.scheme not in [*SCHEMES]:
            raise ValueError(
                f"resampling must be one of {', '.join(SCHEMES)}, or a function "
                f"choose(log_weights, generator), not {self.scheme!r}."
            )
        require_choice(
            "resampling_gradient", self.gradient, ("stop", "detach", "soft", "transport")
        )
        if not 0 <= self.threshold <= 1:
            raise ValueError(
                "ess_threshold is a share of the particles, from 0 (never resample) to 1 (always); "
                f"got {self.threshold!r}."
            )

    @property
    def mixes(self) -> bool:
        """Whether new particles are blends of the old ones, so that they have no ancestors."""
        return self.gradient == "transport"

    def due(self, weights: Tensor) -> Tensor:
        """Return which sequences to resample, shape ``(B, 1)``. Equal weights are left alone."""
        limit = min(self.threshold, 1 - 1e-5) * count_of(weights)
        return total(weights * weights, -1).unsqueeze(-1) * limit > 1

    def softened(self, chances: Tensor) -> Tensor:
        """Return the chances by which ancestors are picked: these, unless resampling is soft."""
        if self.gradient != "soft":
            return chances
        return (1 - _SOFT_SHARE) * chances + _SOFT_SHARE / count_of(chances)

    def __call__(
        self, log_weights: Tensor, random: Random, log_chances: Tensor | None = None
    ) -> tuple[Tensor, Tensor, Tensor | None]:
        """Return ancestors, their log weights, and which sequences were resampled; None for all.

        An ancestor's new weight is its old one over N times its chance. The chance is held
        constant, so the weight keeps its gradient (Ścibior and Wood, 2021).

        Args:
            log_weights: Normalised, shape ``(B, N)``.
            random: The source of noise.
            log_chances: Each particle's log chance of being picked; its weight by default.
        """
        plain = log_chances is None and self.gradient != "soft"
        log_chances = log_weights.detach() if log_chances is None else log_chances
        chances = log_chances.exp()
        due = self.due(chances)
        if self.gradient == "soft":
            chances = self.softened((log_chances + gradient_only(log_weights)).exp())
            log_chances = chances.log()
        if isinstance(self.scheme, str):
            ancestors = SCHEMES[self.scheme](chances.detach(), random)
        else:
            ancestors = self.scheme(log_chances.detach(), random)
        old = take(log_weights, ancestors)
        fresh = old - (old.detach() if plain else take(log_chances, ancestors))
        fresh = fresh if self.discount == 1 else fresh.detach().lerp(fresh, self.discount)
        fresh = fresh - log_count(fresh)
        if self.gradient == "detach":
            fresh = fresh.detach()
        if (speculate if self.threshold == 1 else surely)(due):
            return ancestors, fresh, None
        ancestors = torch.where(due, ancestors, numbering(ancestors))
        return ancestors, torch.where(due, fresh, log_weights), due
