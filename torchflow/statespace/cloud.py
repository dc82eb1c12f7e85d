"""A cloud of particles, with whatever else each of them carries from step to step."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any

from torch import Tensor

from ..numerics.collectives import take, total
from ..numerics.linalg import semidefinite_cholesky, side_by_side, triangle
from ..numerics.randomness import Random
from ..numerics.sigma_points import sigma_points
from ..numerics.tensors import choose
from ..numerics.weights import effective_size
from ..spaces.base import Space
from ..spaces.tangents import axes_of, carried_to
from ..update.marginal import Components, picked, placed, within

PARTS = "particles", "modes", "roots"  # what states and results call a cloud's three tensors


def kernel_share(weights: Tensor, size: int) -> Tensor:
    """Return the share ``(B,)`` of a cloud's covariance for a kernel, by Silverman's rule."""
    return (4 / (size + 2) / effective_size(weights)).clamp_max(1) ** (2 / (size + 4))


@dataclass(frozen=True)
class Cloud:
    """N particles for each of B sequences, without their weights.

    Attributes:
        particles: Shape ``(B, N, d)``.
        modes: Each particle's mode, shape ``(B, N)``, if the model switches between modes.
        covariance_factors: For each particle, a matrix S of shape ``(k, k)`` such that S Sᵀ is the
            covariance of its marginalised components, in the tangent at the particle.
        marginalised: The components for which a particle holds the mean of a Gaussian.
    """

    particles: Tensor
    modes: Tensor | None = None
    covariance_factors: Tensor | None = None
    marginalised: Components = ()

    @classmethod
    def of(cls, named: Mapping[Any, Any], marginalised: Components) -> "Cloud":
        """Pick a cloud out of tensors that are named as a ``FilterState`` names them."""
        particles, modes, factors = PARTS
        return cls(named[particles], named.get(modes), named.get(factors), marginalised)

    def named(self) -> dict[str, Tensor]:
        """Return the cloud's tensors under the names that a ``FilterState`` has for them."""
        tensors = self.particles, self.modes, self.covariance_factors
        return {name: x for name, x in zip(PARTS, tensors, strict=True) if x is not None}

    def apply(self, function: Callable[[Tensor], Tensor]) -> "Cloud":
        """Return the cloud with ``function`` applied to each of its tensors."""
        return Cloud.of({k: function(v) for k, v in self.named().items()}, self.marginalised)

    def take(self, indices: Tensor) -> "Cloud":
        """Return the cloud of the particles ``indices (B, M)``."""
        return self.apply(lambda values: take(values, indices))

    def blended(self, shares: Tensor, particles: Tensor) -> "Cloud":
        """Return the cloud of ``particles`` that are averages of these, by ``shares (B, N, N)``."""
        assert self.modes is None, "modes have no average"
        if (factors := self.covariance_factors) is not None:
            covariances = shares @ (factors @ factors.mT).flatten(2)
            factors = semidefinite_cholesky(covariances.view(factors.shape))
        return Cloud(particles, None, factors, self.marginalised)

    def unless(self, condition: Tensor, other: "Cloud") -> "Cloud":
        """Return the cloud, with the ``other`` in its place where ``condition (B, 1)`` holds."""
        others = other.named()
        parts = {name: choose(condition, others[name], x) for name, x in self.named().items()}
        return Cloud.of(parts, self.marginalised)

    def axes(self, space: Space) -> Components:
        """Return the axes of the tangent that the factors' rows are for."""
        return axes_of(space, self.marginalised)

    def drawn(self, space: Space, random: Random) -> "Cloud":
        """Return the cloud with a draw in place of each Gaussian, so that its states are whole."""
        if (factors := self.covariance_factors) is None:
            return self
        spread = (factors * random.normal(*factors.shape[:-1])[..., None, :]).sum(-1)
        return Cloud(self.moved(self.particles, spread, space), self.modes)

    def marginalising(self, components: Components, space: Space, random: Random) -> "Cloud":
        """Return the cloud in the form that marginalises these components, and no others.

        If that is a change, states are drawn whole, and the new Gaussians have no width.
        """
        if components == self.marginalised:
            return self
        whole, size = self.drawn(space, random), len(axes_of(space, components))
        zeros = whole.particles.new_zeros(*whole.particles.shape[:2], size, size) if size else None
        return replace(whole, covariance_factors=zeros, marginalised=components)

    def as_kernels(self, weights: Tensor, space: Space, fraction: float = 1.0) -> "Cloud":
        """Return a wider Gaussian about each particle, with the same mean and covariance in all.

        The particles are drawn in, to make room for the added variance (Liu and West, 2001). That
        is a ``fraction`` of what suits a kernel. Any Gaussians so far must be of the whole state.
        """
        mean, covariance = (part[:, None] for part in space.moments(self.particles, weights))
        share = fraction * kernel_share(weights, covariance.shape[-1])[:, None, None]
        means = space.reached(mean, (1 - share).sqrt() * space.difference(self.particles, mean))
        root = share[..., None].sqrt() * semidefinite_cholesky(covariance)
        if self.covariance_factors is not None:
            root = triangle(side_by_side(self.covariance_factors, root))
        everything = tuple(range(means.shape[-1]))
        return Cloud(means, self.modes, root.expand(*means.shape[:2], -1, -1), everything)

    def as_sigma_points(self, space: Space) -> "Cloud":
        """Return 2k equally likely particles for each Gaussian, with its mean and covariance."""
        factors = self.covariance_factors
        assert factors is not None
        points, _ = sigma_points(factors.shape[-1], factors)
        moved = self.moved(self.particles[:, :, None], points @ factors.mT, space)
        modes = None if self.modes is None else self.modes.repeat_interleave(len(points), 1)
        return Cloud(moved.flatten(1, 2), modes)

    def moments(self, weights: Tensor, space: Space) -> tuple[Tensor, Tensor]:
        """Return the state's mean ``(B, d)`` and covariance, by normalised ``weights (B, N)``."""
        mean, covariance = space.moments(self.particles, weights)
        if self.covariance_factors is None:
            return mean, covariance
        inner = total(weights[..., None, None] * self.covariances(space, mean[:, None]))
        return mean, covariance + within(inner, self.axes(space), covariance.shape[-1])

    def covariances(self, space: Space, origin: Tensor) -> Tensor:
        """Return each particle's own covariance, in the tangent at ``origin (B, 1, d)``."""
        factors = self.covariance_factors
        assert factors is not None
        if len(self.marginalised) == self.particles.shape[-1]:  # else they are plain numbers
            factors = carried_to(space, origin, self.particles, factors)
        return factors @ factors.mT

    def moved(self, particles: Tensor, offsets: Tensor, space: Space) -> Tensor:
        """Return particles that have been moved by offsets of the marginalised components."""
        if len(self.marginalised) == particles.shape[-1]:
            return space.reached(particles, offsets)
        return placed(picked(particles, self.marginalised) + offsets, self.marginalised, particles)
