"""Functions of S = J Jᵀ, applied in its eigenbasis.

``eigh``'s own derivative is NaN at equal eigenvalues, so the basis is held fixed. A change of S
then shows as a *ripple*: a matrix of zeros that carries the gradient. Every operation here is
exact to first order in the ripple, and none divides by a difference of eigenvalues.
"""

from dataclasses import dataclass

import torch
from torch import Tensor

from ...numerics.eigen import eigh


@dataclass(frozen=True)
class Diagonal:
    """The matrix diag(values) + ripple. The ripple is None when no gradient is wanted."""

    values: Tensor
    ripple: Tensor | None

    def __add__(self, other: "Diagonal | float") -> "Diagonal":
        if not isinstance(other, Diagonal):
            return Diagonal(self.values + other, self.ripple)
        if self.ripple is None or other.ripple is None:
            return Diagonal(self.values + other.values, None)
        return Diagonal(self.values + other.values, self.ripple + other.ripple)

    def solve(self, rows: Tensor) -> Tensor:
        """Apply the inverse to a vector, or to each row of a matrix."""
        solved = rows / self.values
        return solved if self.ripple is None else solved - solved @ self.ripple / self.values

    def sylvester(self, right: Tensor) -> Tensor:
        """Solve Q X + X Q = right, where Q is this matrix: the derivative of a square root."""
        sums = self.values[:, None] + self.values
        solved = right / sums
        if self.ripple is None:
            return solved
        return solved - (self.ripple @ solved + solved @ self.ripple) / sums


class Spectrum:
    """Evaluates Jᵀ φ(J Jᵀ) b as ``leave(φ(enter(b)))``.

    With more observations than states it uses the equal and cheaper φ(Jᵀ J) Jᵀ b.
    """

    def __init__(self, jacobian: Tensor) -> None:
        self.jacobian = jacobian
        self.wide = jacobian.shape[0] <= jacobian.shape[1]
        gram = jacobian @ jacobian.mT if self.wide else jacobian.mT @ jacobian
        self.values, self.basis = eigh(gram)
        self.ripple = None
        if torch.is_grad_enabled():
            self.ripple = self.basis.mT @ (gram - gram.detach()) @ self.basis

    def root(self, time: Tensor) -> Diagonal:
        """Return (I + λ S)^½."""
        roots = (1 + time * self.values).sqrt()
        if self.ripple is None:
            return Diagonal(roots, None)
        return Diagonal(roots, time * self.ripple / (roots[:, None] + roots))

    def enter(self, rows: Tensor) -> Tensor:
        """Take vectors of size m into the eigenbasis."""
        return (rows if self.wide else rows @ self.jacobian) @ self.basis

    def leave(self, rows: Tensor) -> Tensor:
        """Take vectors from the eigenbasis to the whitened state's space."""
        rows = rows @ self.basis.mT
        return rows @ self.jacobian if self.wide else rows
