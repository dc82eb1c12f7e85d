"""Small-matrix algebra, written so that it can be batched, differentiated and compiled."""

import torch
from torch import Tensor

from .tensors import identity


def cholesky(matrix: Tensor) -> Tensor:
    """Return the lower factor of a positive definite matrix, or NaN. It never synchronises."""
    factor, failure = torch.linalg.cholesky_ex(matrix)
    return torch.where(failure[..., None, None] == 0, factor, torch.nan).tril()


def semidefinite_cholesky(matrix: Tensor) -> Tensor:
    """Return a lower factor in which each direction without variance has a column of zeros."""
    rounding = 4 * torch.finfo(matrix.dtype).eps * matrix.detach().diagonal(0, -2, -1).abs()
    columns = []
    for j in range(matrix.shape[-1]):
        pivot = matrix[..., j, j, None]
        positive = pivot > rounding[..., j, None]
        column = torch.where(positive, matrix[..., j] / torch.where(positive, pivot, 1).sqrt(), 0)
        matrix = matrix - column[..., :, None] * column[..., None, :]
        columns.append(column)
    return torch.stack(columns, -1).tril()


def solve(triangle: Tensor, right: Tensor, transposed: bool = False) -> Tensor:
    """Return L⁻¹ b or L⁻ᵀ b, for one lower triangular L and a vector or matrix b."""
    columns = right[:, None] if right.ndim == 1 else right
    matrix = triangle.mT if transposed else triangle
    return torch.linalg.solve_triangular(matrix, columns, upper=transposed).reshape(right.shape)


def log_diagonal(triangle: Tensor) -> Tensor:
    """Return the log determinant of a triangular matrix with a positive diagonal."""
    return triangle.diagonal(0, -2, -1).log().sum(-1)


def signed_log_det(matrix: Tensor) -> tuple[Tensor, Tensor]:
    """Return the sign and log magnitude of one determinant, with its first derivative."""
    fixed = matrix.detach()
    sign, magnitude = torch.linalg.slogdet(fixed)
    if torch.is_grad_enabled():
        inverse = torch.linalg.inv_ex(fixed).inverse
        magnitude = magnitude + (inverse.nan_to_num(0, 0, 0).mT * (matrix - fixed)).sum()
    return sign, magnitude


def times(matrix: Tensor, vectors: Tensor) -> Tensor:
    """Multiply ``(B, N, p, q)`` by ``(B, N, q)``, as one product where the matrix is shared."""
    if matrix.shape[1] == 1:
        return vectors @ matrix[:, 0].mT
    return (matrix @ vectors[..., None])[..., 0]


class Posterior:
    """The law of u ~ N(0, I) given ``target = jacobian @ u + N(0, I / time)``.

    Its covariance is W Wᵀ. It factorises I + λ J Jᵀ or I + λ Jᵀ J, whichever is smaller.
    """

    def __init__(self, jacobian: Tensor, target: Tensor, time: Tensor | float = 1.0) -> None:
        self.jacobian, self.target, self.time = jacobian, target, time
        self.wide = jacobian.shape[0] < jacobian.shape[1]
        gram = jacobian @ jacobian.mT if self.wide else jacobian.mT @ jacobian
        self.unit = identity(len(gram), gram)
        self.factor = cholesky(self.unit + time * gram)
        self.mean = self.gain(target)

    def gain(self, target: Tensor) -> Tensor:
        """Return the posterior mean that a target would give."""
        jacobian, factor = self.jacobian, self.factor
        if self.wide:
            return jacobian.mT @ (self.time * solve(factor, solve(factor, target), True))
        return self.time * solve(factor, solve(factor, jacobian.mT @ target), True)

    def spread(self, noise: Tensor) -> Tensor:
        """Return W noise."""
        if not self.wide:
            return solve(self.factor, noise, True)
        inner = solve(self.factor + self.unit, self.jacobian @ noise)
        return noise - self.jacobian.mT @ (self.time * solve(self.factor, inner, True))

    def standardise(self, u: Tensor) -> Tensor:
        """Return W⁻¹ (u - mean)."""
        offset = u - self.mean
        if not self.wide:
            return self.factor.mT @ offset
        inner = solve(self.factor + self.unit, self.jacobian @ offset, True)
        return offset + self.jacobian.mT @ (self.time * inner)

    def log_volume(self) -> Tensor:
        """Return log det W."""
        return -log_diagonal(self.factor)

    def log_evidence(self) -> Tensor:
        """Return the log of the prior mean of exp(-λ |target - J u|² / 2)."""
        misfit = (self.target - self.jacobian @ self.mean).square().sum()
        return self.log_volume() - (self.time * misfit + self.mean.square().sum()) / 2
