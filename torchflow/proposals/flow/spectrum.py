"""Functions of S = J Jᵀ, applied in its eigenbasis.

``eigh``'s own derivative is NaN at equal eigenvalues, so the basis is held fixed. A change of S
then shows as a *ripple*: a matrix of zeros that carries the gradient. Every operation here is
exact to first order in the ripple, and none divides by a difference of eigenvalues.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

from torch import Tensor

from ...numerics.eigen import eigh
from ...numerics.internals import differentiating


@dataclass(frozen=True)
class Diagonal:
    """The matrices diag(values) + ripple, of ``values (P, 1, k)``. Without gradients, no ripple."""

    values: Tensor
    ripple: Tensor | None

    def __add__(self, other: "Diagonal | float") -> "Diagonal":
        if not isinstance(other, Diagonal):
            return Diagonal(self.values + other, self.ripple)
        if self.ripple is None or other.ripple is None:
            return Diagonal(self.values + other.values, None)
        return Diagonal(self.values + other.values, self.ripple + other.ripple)

    @cached_property
    def inverse(self) -> Tensor:
        """The reciprocals of the diagonal values."""
        return self.values.reciprocal()

    def solve(self, rows: Tensor) -> Tensor:
        """Apply the inverse to each of ``rows (P, n, k)``."""
        solved = rows * self.inverse
        return solved if self.ripple is None else solved - solved @ self.ripple * self.inverse

    def sylvester(self, right: Tensor) -> Tensor:
        """Solve Q X + X Q = right for symmetric ``(P, n, k, k)``: the derivative of a root Q."""
        scale = (self.values.mT + self.values).reciprocal()[:, None]
        solved = right * scale
        if self.ripple is None:
            return solved
        half = (solved.flatten(1, 2) @ self.ripple).view_as(solved)
        return solved - (half + half.mT) * scale


def is_wide(jacobian: Tensor) -> bool:
    """Return whether there are no more observations than states."""
    return jacobian.shape[1] <= jacobian.shape[2]


class Linearisation(NamedTuple):
    """c and J, with the eigenvalues and eigenvectors of J Jᵀ or, if it is smaller, of Jᵀ J."""

    target: Tensor
    jacobian: Tensor
    values: Tensor
    basis: Tensor

    @classmethod
    def of(cls, target: Tensor, jacobian: Tensor) -> "Linearisation":
        """Return the linearisation c, J with its eigendecomposition."""
        fixed = jacobian.detach()
        gram = fixed.bmm(fixed.mT) if is_wide(fixed) else fixed.mT.bmm(fixed)
        return cls(target, jacobian, *eigh(gram))


class Spectrum:
    """Evaluates Jᵀ φ(S) J v as ``leave(φ(enter(v)))``, and Jᵀ φ(S) c as ``leave(φ(target))``.

    With more observations than states it uses the equal and cheaper φ(Jᵀ J) Jᵀ. Vectors are rows,
    of shape ``(P, 1, ...)``.
    """

    def __init__(self, linearisation: Linearisation) -> None:
        target, jacobian, values, self.basis = linearisation
        self.wide, self.values, target = is_wide(jacobian), values[:, None], target[:, None]
        if self.wide:
            self.entering = self.leaving = self.basis.mT.bmm(jacobian)
        else:
            self.entering, self.leaving = self.basis.mT @ (jacobian.mT @ jacobian), self.basis.mT
            target = target @ jacobian
        self.target, self.ripple = target.bmm(self.basis), None
        if differentiating():
            gram = self.entering @ self.leaving.mT
            self.ripple = gram - gram.detach()

    def root(self, time: Tensor) -> Diagonal:
        """Return (I + λ S)^½."""
        roots = (time * self.values).add(1).sqrt()
        if self.ripple is None:
            return Diagonal(roots, None)
        return Diagonal(roots, time * self.ripple / (roots.mT + roots))

    def enter(self, rows: Tensor) -> Tensor:
        """Take whitened states through J, into the eigenbasis."""
        return rows.bmm(self.entering.mT)

    def leave(self, rows: Tensor) -> Tensor:
        """Take vectors from the eigenbasis through Jᵀ."""
        return rows.bmm(self.leaving)
