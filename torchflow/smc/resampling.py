"""Choosing ancestors, and what gradients make of the choice."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from ..numerics.collectives import count_of, current, log_count, numbering, take, total
from ..numerics.errors import require_choice
from ..numerics.gradients import gradient_only
from ..numerics.guards import require_memory
from ..numerics.randomness import Random
from ..numerics.tensors import is_at_hand, speculate, surely
from ..numerics.weights import invert_cdf, running_total
from ..spaces.base import Space
from ..statespace.cloud import Cloud

Choose = Callable[[Tensor, torch.Generator], Tensor]
_REGULARISATION = 0.1  # relative to a mean squared distance of 2
_ITERATIONS = 30
_SOFT_SHARE = 0.5  # of soft resampling's choices ignore the weights


@dataclass(frozen=True)
class UserScheme:
    """A user's ``choose(log_weights, generator)`` as a scheme. It checks the ancestors.

    Attributes:
        choose: The user's function.
        batched: Whether it takes all sequences at once. Otherwise it gets each alone, as ``(N,)``.
    """

    choose: Choose
    batched: bool

    def __call__(self, log_weights: Tensor, random: Random) -> Tensor:
        """Return ancestors ``(B, N)``, given normalised log weights of that shape."""
        with random.in_torch():
            if self.batched:
                return self._checked(log_weights, random.source)
            return torch.stack([self._checked(row, random.source) for row in log_weights])

    def _checked(self, log_weights: Tensor, generator: torch.Generator) -> Tensor:
        found, count = self.choose(log_weights.clone(), generator), log_weights.shape[-1]
        whole = isinstance(found, Tensor) and found.dtype in (torch.int32, torch.int64)
        if not (whole and found.shape == log_weights.shape):
            kind = (
                f"{found.dtype} of shape {tuple(found.shape)}"
                if isinstance(found, Tensor)
                else f"a {type(found).__name__}"
            )
            raise ValueError(
                "The resampling function must return the ancestors' indices, as an integer tensor "
                f"of shape {tuple(log_weights.shape)}. It returned {kind}."
            )
        ancestors = found.to(log_weights.device, torch.int64)
        if is_at_hand(ancestors):  # elsewhere, looking would wait for the device
            if ((ancestors < 0) | (ancestors >= count)).any():
                raise ValueError(
                    f"The resampling function returned an index outside 0 to {count - 1}."
                )
            if (log_weights.gather(-1, ancestors) == -math.inf).any():
                raise ValueError("The resampling function chose a particle of weight zero.")
        return ancestors


def transported(
    cloud: Cloud, log_weights: Tensor, log_chances: Tensor | None, space: Space
) -> tuple[Cloud, Tensor]:
    """Return a cloud with the same mean, and its log weights, as smooth functions of the old.

    This is resampling by entropy-regularised optimal transport (Corenflos et al., 2021).

    A plan shares out the old particles among N equal places, and each place gets the average of
    its share.

    Args:
        cloud: The old particles.
        log_weights: Their normalised log weights, shape ``(B, N)``.
        log_chances: If given, the plan shares out these instead, as look-ahead wants. Each place
            then has the weight that its share had, where otherwise the new weights are equal.
        space: The space that the particles are in.
    """
    batch, count = log_weights.shape
    kept = 4 * _ITERATIONS if torch.is_grad_enabled() else 4
    advice = "Lower num_particles, or use another resampling_gradient."
    require_memory(kept * batch * count**2, log_weights, f"{count}² transport costs", advice)
    mean = space.mean(cloud.particles, log_weights.exp())[:, None]
    offsets = space.difference(cloud.particles, mean)
    units = offsets * (offsets.var(1, correction=0, keepdim=True) + 1e-20).rsqrt()
    cost = (units.square().sum(-1, keepdim=True) - 2 * units @ units.mT) / units.shape[2]
    rows = weights = log_weights.clamp_min(-1e4)[:, :, None]
    if log_chances is not None:
        rows = (log_chances.clamp_min(-1e4)[:, :, None] + gradient_only(weights)).log_softmax(1)
    plan = -cost / _REGULARISATION
    for _ in range(_ITERATIONS):  # Sinkhorn: fit the old weights, then the equal new ones
        plan = (plan.log_softmax(2) + rows).log_softmax(1) - math.log(count)
    masses = plan + (weights - rows)
    shares, log_weights = masses.softmax(1).mT, masses.logsumexp(1).log_softmax(1)
    moved = shares @ offsets
    particles = space.retract(mean, moved - log_weights.exp()[:, None] @ moved)
    return cloud.blended(shares, particles), log_weights


def in_strata(weights: Tensor, offsets: Tensor) -> Tensor:
    """Return ancestors ``(B, N)`` from a position in each Nth of the weights' total."""
    slots = numbering(weights).double()
    return invert_cdf(weights, (slots + offsets) / count_of(slots))


def systematic(weights: Tensor, random: Random) -> Tensor:
    """Return ancestors ``(B, N)`` from N equally spaced positions in the weights' total."""
    offset = random.uniform(weights.shape[0], 1, per_sequence=True).clamp_max(1 - 1e-6)
    if current.of_particle:
        return in_strata(weights, offset)
    cdf, count = running_total(weights), weights.shape[-1]
    below = (cdf / cdf[:, -1:]).mul_(count).sub_(offset).ceil_()  # positions up to each one's end
    below = below.long().clamp_(0, count)
    ends = below.new_zeros(below.shape[0], count + 1)
    ends.scatter_add_(1, below, below.new_ones(()).expand_as(below))
    return ends[:, :-1].cumsum(1).clamp_max_(count - 1)


def stratified(weights: Tensor, random: Random) -> Tensor:
    """Return ancestors ``(B, N)`` from one random position in each Nth of the weights' total."""
    return in_strata(weights, random.uniform(*weights.shape))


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
