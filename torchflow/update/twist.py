"""A twist ψ(x) = exp(ηᵀδ - |A δ|² / 2) of δ = x - c, and a Gaussian times it."""

from typing import NamedTuple

import torch
from torch import Tensor

from ..numerics.linalg import cholesky, log_diagonal, squared_norm
from ..numerics.tensors import identity


def _apply(matrix: Tensor, vectors: Tensor) -> Tensor:
    return (matrix * vectors[..., None, :]).sum(-1)


class Twist(NamedTuple):
    """A Gaussian-shaped function ψ of the state, in float64. Leading axes broadcast."""

    root: Tensor  # A
    slope: Tensor  # η
    centre: Tensor  # c

    @classmethod
    def unpacked(cls, packed: Tensor) -> "Twist":
        """Return the twists in ``(..., d + 2, d)``."""
        packed = packed.double()
        return cls(packed[..., :-2, :], packed[..., -2, :], packed[..., -1, :])

    def packed(self) -> Tensor:
        """Return the twists as one tensor of shape ``(..., d + 2, d)``."""
        return torch.cat([self.root, self.slope[..., None, :], self.centre[..., None, :]], -2)

    def to_the(self, power: Tensor) -> "Twist":
        """Return ψ to a power, which has the leading axes."""
        power = power[..., None]
        return Twist(self.root * power[..., None].sqrt(), self.slope * power, self.centre)

    def log(self, x: Tensor) -> Tensor:
        """Return log ψ(x)."""
        offset = x - self.centre
        return (self.slope * offset).sum(-1) - squared_norm(_apply(self.root, offset)) / 2

    def gradient(self, x: Tensor) -> Tensor:
        """Return the gradient of log ψ at x."""
        return self.slope - _apply(self.root.mT, _apply(self.root, x - self.centre))

    def times(self, mean: Tensor, factor: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """Return the mean, factor and log mass of ψ N(mean, factor factorᵀ).

        Columns are taken in reverse, so that a lower triangular factor stays so.
        """
        columns = factor.double().flip(-1)
        seen = self.root @ columns
        precision = cholesky(identity(columns.shape[-1], columns) + seen.mT @ seen)
        rows = torch.linalg.solve_triangular(precision, columns.mT, upper=False)
        pull = _apply(rows, self.gradient(mean))
        mass = self.log(mean) + squared_norm(pull) / 2 - log_diagonal(precision)
        return mean + _apply(rows.mT, pull), rows.mT.flip(-1), mass
