"""The law of a state given each particle before it."""

from dataclasses import dataclass

import torch
from torch import Tensor
from torch.distributions import Distribution, TransformedDistribution, VonMises

from ..inspection.family import Family
from ..inspection.vmap_adapter import Batchable
from ..numerics.collectives import take
from ..numerics.linalg import log_diagonal
from ..numerics.tensors import has_values, identity
from ..spaces.base import Space
from ..spaces.flat import EUCLIDEAN
from .distributions import log_density, unwrapped


@dataclass(frozen=True)
class AdditiveDensity:
    """Each parent's Gaussian or Student-t transition. Two leading axes are ``(B, N)``, or 1.

    Attributes:
        mean: The centre.
        factor: The lower factor of the covariance or scale matrix.
        alive: False where the transition function failed.
        dof: Degrees of freedom; None for a Gaussian.
        space: The space that states are in.
        log_chance: The log probability of switching to the mode that this law belongs to.
    """

    mean: Tensor
    factor: Tensor
    alive: Tensor | None = None
    dof: Tensor | None = None
    space: Space = EUCLIDEAN
    log_chance: Tensor | None = None

    @property
    def singular(self) -> bool:
        """Whether some law has no density."""
        return has_values(self.factor) and bool((self.factor.diagonal(0, -2, -1) == 0).any())

    def log_density(self, states: Tensor, parents: Tensor) -> Tensor:
        """Return log p(states | parents), ``(B, M, K)``, for ``(B, M, d)`` and ``(B, M, K)``."""

        def chosen(values: Tensor) -> Tensor:
            if values.shape[1] == 1:
                return values[:, None]
            return take(values, parents.flatten(1)).unflatten(1, parents.shape[1:])

        size = self.factor.shape[-1]
        inverse = torch.linalg.solve_triangular(self.factor, identity(size, states), upper=False)
        offsets = self.space.difference(states[:, :, None], chosen(self.mean))
        distance = torch.einsum("...ij,...j->...i", chosen(inverse), offsets).square().sum(-1)
        stretch = 0 if self.space.flat else self.space.log_volume(chosen(self.mean), offsets)
        constant = -log_diagonal(self.factor)
        if self.alive is not None:
            constant = torch.where(self.alive, constant, -torch.inf)
        if self.log_chance is not None:
            constant = constant + self.log_chance
        # Terms that are the same for every parent are left out.
        if self.dof is None:
            return chosen(constant) - stretch - distance / 2
        return chosen(constant) - stretch - (self.dof + size) / 2 * (distance / self.dof).log1p()


@dataclass(frozen=True)
class DistributionDensity:
    """The members of a family that have the parameters ``rows (B, N, n)``."""

    family: Family
    rows: Tensor
    alive: Tensor | None
    space: Space
    log_chance: Tensor | None = None

    @property
    def singular(self) -> bool:
        """Whether the law has no density, or none that is right on the state's space."""
        law = unwrapped(self.family.skeleton)
        if isinstance(law, TransformedDistribution) and not all(
            t.bijective for t in law.transforms
        ):
            return type(law).log_prob is TransformedDistribution.log_prob
        periodic = isinstance(law, VonMises) or not self.space.curved
        return type(law).log_prob is Distribution.log_prob or not periodic

    def log_density(self, states: Tensor, parents: Tensor) -> Tensor:
        """Return log p(states | parents), ``(B, M, K)``, for ``(B, M, d)`` and ``(B, M, K)``."""

        def chosen(values: Tensor) -> Tensor:
            return take(values, parents.flatten(1)).unflatten(1, parents.shape[1:])

        value = (
            states[:, :, None]
            .expand(*parents.shape, -1)
            .reshape(*parents.shape, *self.family.shape)
        )
        with Batchable():
            law = self.family.from_rows(chosen(self.rows))
            parts = log_density(law, value)
        density = parts.reshape(*parents.shape, -1).sum(3)
        if self.alive is not None:
            density = torch.where(chosen(self.alive), density, -torch.inf)
        return density if self.log_chance is None else density + chosen(self.log_chance)


@dataclass(frozen=True)
class NoDensity:
    """The transition of a simulator, which has no density to smooth by."""

    log_chance: Tensor | None = None
    singular = True
