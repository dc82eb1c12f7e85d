"""Small-matrix algebra that can be differentiated and compiled. Leading axes broadcast."""

from collections.abc import Callable
from functools import partial
from typing import Any

import torch
from torch import Tensor

from .internals import differentiating
from .tensors import identity

_MOST_COLUMNS = 524_280  # of a batch of solves on CUDA, which is wrong with more (pytorch#187717)
BLOCK = 24  # rows that are factorised one by one; more are taken in blocks


def cholesky(matrix: Tensor) -> Tensor:
    """Return the lower factor of a positive definite matrix, or NaN. It never synchronises."""
    factor, failure = torch.linalg.cholesky_ex(matrix)
    return torch.where(failure[..., None, None] == 0, factor, torch.nan).tril()


def _poisoned_cholesky(matrix: Tensor, unit: Tensor) -> Tensor:
    """Like ``cholesky``, with NaN in the last entry alone. That spoils any solve or determinant."""
    factor, failure = torch.linalg.cholesky_ex(matrix)
    marked = torch.where(failure[..., None, None] == 0, factor, torch.nan)
    return torch.where(unit[-1] > 0, marked, factor).tril()


def semidefinite_cholesky(matrix: Tensor, variances: Tensor | None = None) -> Tensor:
    """Return a lower factor in which each direction without variance has a column of zeros.

    If the matrix is what is left of a larger one, its rounding is that of the first ``variances``.
    """
    variances = matrix.detach().diagonal(0, -2, -1).abs() if variances is None else variances
    if (half := matrix.shape[-1] // 2) * 2 > BLOCK:
        head = semidefinite_cholesky(matrix[..., :half, :half], variances[..., :half])
        none = head.diagonal(0, -2, -1) == 0
        side = solve_columns(nonsingular(head), matrix[..., half:, :half].mT).mT
        side = torch.where(none[..., None, :], 0, side)
        tail = semidefinite_cholesky(
            matrix[..., half:, half:] - side @ side.mT, variances[..., half:]
        )
        return _lower_blocks(head, side, tail)
    rounding, columns = 4 * torch.finfo(matrix.dtype).eps * variances, []
    for j in range(matrix.shape[-1]):
        pivot = matrix[..., j, j, None]
        positive = pivot > rounding[..., j, None]
        column = torch.where(positive, matrix[..., j] / torch.where(positive, pivot, 1).sqrt(), 0)
        matrix = matrix - column[..., :, None] * column[..., None, :]
        columns.append(column)
    return torch.stack(columns, -1).tril()


def root_with_gradient(covariance: Tensor) -> Tensor:
    """Return ``semidefinite_cholesky``, with the derivatives that a singular ``triangle`` has."""
    return _Root.apply(covariance)


class _Root(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, covariance: Tensor) -> Tensor:
        root, rounding = cholesky(covariance), 16 * torch.finfo(covariance.dtype).eps
        sound = root.diagonal(0, -2, -1).square() > rounding * covariance.diagonal(0, -2, -1)
        ctx.save_for_backward(root := root if sound.all() else semidefinite_cholesky(covariance))
        return root

    @staticmethod
    def backward(ctx: Any, seed: Tensor) -> Tensor:
        (root,) = ctx.saved_tensors
        safe, lost, unit = (
            nonsingular(root),
            root.diagonal(0, -2, -1) == 0,
            identity(root.shape[-1], root),
        )
        shares = torch.where(lost[..., None], 1, torch.ones_like(unit).tril() - unit / 2)
        inner = torch.where(lost[..., None, :], 0, shares * (safe.mT @ seed))
        inner = solve_columns(safe.mT, solve_columns(safe.mT, inner + inner.mT, True).mT, True)
        return inner / 2


def nonsingular(factor: Tensor) -> Tensor:
    """Return a lower factor with a one for each zero on its diagonal, whose column is all zero."""
    return factor + (factor.diagonal(0, -2, -1) == 0).to(factor).diag_embed()


def side_by_side(*matrices: Tensor) -> Tensor:
    """Join matrices along their columns. Leading axes broadcast."""
    leading = torch.broadcast_shapes(*(matrix.shape[:-2] for matrix in matrices))
    return torch.cat([matrix.expand(*leading, -1, -1) for matrix in matrices], -1)


def _lower_blocks(head: Tensor, side: Tensor, tail: Tensor) -> Tensor:
    above = torch.cat([head, torch.zeros_like(side.mT)], -1)
    return torch.cat([above, torch.cat([side, tail], -1)], -2)


def triangle(rows: Tensor, singular: bool = False, scale: float = 0) -> Tensor:
    """Return a lower triangular L with L Lᵀ = rows rowsᵀ, without forming that product.

    It is modified Gram-Schmidt. A row that adds no new direction gets a column of zeros.

    No triangular root of a ``singular`` matrix has all its derivatives, and those of one that is
    nearly so are lost in rounding. With that set, zeros above the diagonal carry them. A row that
    is far shorter than the ``scale`` counts as nearly zero.
    """
    sizes, slight = rows.detach().abs(), None
    if singular and differentiating():
        slight = torch.finfo(rows.dtype).eps ** (4 / 3) * (squared_norm(sizes) + scale**2)
    if rows.shape[-2] <= BLOCK:
        factor = _gram_schmidt(rows, sizes, slight)[0]
        lower = factor.tril()
    else:
        lower, units = _in_blocks(rows, sizes, slight)
        factor = lower if slight is None else (rows - lower @ units) @ units.mT
    if slight is None:
        return lower
    lost = lower.detach().diagonal(0, -2, -1).square() <= 2 * slight
    return lower + torch.where(lost[..., None], factor - factor.detach(), 0).triu(1)


def _gram_schmidt(rows: Tensor, sizes: Tensor, slight: Tensor | None) -> tuple[Tensor, Tensor]:
    """Return each row's part along each unit vector, and those, given the entries' ``sizes``.

    float32 tells rounding entry by entry, or a vague start would hide a small variance beside it.
    A unit vector has no derivative if the square of what its row added is ``slight``.
    """
    columns, units, epsilon = [], [], 8 * torch.finfo(rows.dtype).eps
    graded = rows.dtype == torch.float32
    rounding, own = epsilon**2 * squared_norm(sizes), identity(rows.shape[-2], rows) > 0
    for j in range(rows.shape[-2]):
        row = rows[..., j, :]
        if graded and j:
            row = row - torch.where(row.abs() < epsilon * sizes[..., j, :], row.detach(), 0)
        square = squared_norm(row)[..., None]
        lost = square <= (0 if graded else rounding[..., j, None])
        inverse = torch.where(lost, 0, 1 / torch.where(lost, 1, square).sqrt())
        if slight is not None:
            fixed = square <= slight[..., j, None]
            row, inverse = (torch.where(fixed, x.detach(), x) for x in (row, inverse))
        units.append(row * inverse)
        dots = (rows * row[..., None, :]).sum(-1)  # which need not wait for the square root
        columns.append((torch.where(own[j], square, dots) if graded else dots) * inverse)
        shares = (columns[-1] * inverse)[..., None]
        rows = rows - shares * row[..., None, :]
        if graded:
            sizes = sizes + shares.detach().abs() * row.detach().abs()[..., None, :]
    return torch.stack(columns, -1), torch.stack(units, -2)


def _in_blocks(rows: Tensor, sizes: Tensor, slight: Tensor | None) -> tuple[Tensor, Tensor]:
    """Return the lower factor and the unit vectors by halves, in matrix products and d² memory."""
    if (half := rows.shape[-2] // 2) * 2 <= BLOCK:
        factor, units = _gram_schmidt(rows, sizes, slight)
        return factor.tril(), units
    first, second = (None, None) if slight is None else slight.tensor_split([half], -1)
    head, units = _in_blocks(rows[..., :half, :], sizes[..., :half, :], first)
    overlaps = (units @ units.mT).triu(1) + identity(half, rows)  # as if taken out one by one
    rest = rows[..., half:, :]
    parts = torch.linalg.solve_triangular(overlaps, rest @ units.mT, upper=True, left=False)
    sizes = sizes[..., half:, :]
    if rows.dtype == torch.float32:
        sizes = sizes + (parts.abs() @ units.abs()).detach()
    tail, more = _in_blocks(rest - parts @ units, sizes, second)
    return _lower_blocks(head, parts, tail), torch.cat([units, more], -2)


def _by_columns(apply: Callable[[Tensor], Tensor], matrix: Tensor, vectors: Tensor) -> Tensor:
    """Apply a function of columns to ``vectors``, which may have one more leading axis."""
    if vectors.ndim == matrix.ndim:
        return apply(vectors.movedim(0, -1)).movedim(-1, 0)
    return apply(vectors.unsqueeze(-1)).squeeze(-1)


def times(matrix: Tensor, vectors: Tensor) -> Tensor:
    """Multiply ``(..., P, p, q)`` by ``(..., P, q)``, as one product if the matrix is shared."""
    if matrix.shape[-3] == 1:
        shared = matrix.squeeze(-3).mT
        return vectors * shared if shared.shape[-2] == 1 else vectors @ shared
    return _by_columns(matrix.matmul, matrix, vectors)


def solve_columns(triangle: Tensor, columns: Tensor, upper: bool = False) -> Tensor:
    """Return ``torch.linalg.solve_triangular``, for any number of columns."""
    if columns.shape[-1] <= _MOST_COLUMNS:
        return torch.linalg.solve_triangular(triangle, columns, upper=upper)
    parts = columns.split(_MOST_COLUMNS, -1)
    return torch.cat([solve_columns(triangle, part, upper) for part in parts], -1)


def solve(triangle: Tensor, vectors: Tensor, transposed: bool = False) -> Tensor:
    """Return L⁻¹ b or L⁻ᵀ b, for lower triangular L."""
    matrix = triangle.mT if transposed else triangle
    return _by_columns(partial(solve_columns, matrix, upper=transposed), matrix, vectors)


def squared_norm(vectors: Tensor) -> Tensor:
    """Return |v|² along the last axis."""
    return (vectors * vectors).sum(-1)


def log_diagonal(triangle: Tensor) -> Tensor:
    """Return the log determinant of a triangular matrix with a positive diagonal."""
    return triangle.diagonal(0, -2, -1).log().sum(-1)


def signed_log_det(matrix: Tensor) -> tuple[Tensor, Tensor]:
    """Return the sign and log magnitude of a determinant, with its first derivative."""
    fixed = matrix.detach()
    sign, magnitude = torch.linalg.slogdet(fixed)
    if differentiating():
        inverse = torch.linalg.inv_ex(fixed).inverse
        magnitude = magnitude + (inverse.nan_to_num(0, 0, 0).mT * (matrix - fixed)).sum((-2, -1))
    return sign, magnitude


def whitened(columns: Tensor, errors: Tensor) -> tuple[Tensor, Tensor]:
    """Return W columns and -log det W, where Wᵀ W is the inverse of I + E Eᵀ for the ``errors`` E.

    The smaller side of E is factorised.
    """
    tall = errors.shape[1] > errors.shape[2]
    rows = errors.mT if tall else errors
    unit = identity(rows.shape[1], rows)
    root = triangle(torch.cat([unit.expand(len(rows), -1, -1), rows], 2))
    found = solve_columns(root, rows @ columns if tall else columns)
    if tall:
        found = columns - errors @ solve_columns((root + unit).mT, found, upper=True)
    return found, log_diagonal(root)


class Posterior:
    """The law of u ~ N(0, I) given ``target = jacobian @ u + N(0, I / time)``, for each row.

    Its covariance is W Wᵀ. It factorises I + λ J Jᵀ or I + λ Jᵀ J, whichever is smaller.
    """

    def __init__(self, jacobian: Tensor, target: Tensor, time: Tensor | None = None) -> None:
        self.jacobian, self.target = jacobian, target
        self.time = jacobian.new_ones(1, 1) if time is None else time[:, None]
        self.wide = jacobian.shape[-2] < jacobian.shape[-1]
        gram = jacobian @ jacobian.mT if self.wide else jacobian.mT @ jacobian
        self.unit = identity(gram.shape[-1], gram)
        self.factor = _poisoned_cholesky(self.unit + self.time[..., None] * gram, self.unit)
        self.mean = self.gain(target)

    def gain(self, target: Tensor) -> Tensor:
        """Return the posterior mean that a target would give."""
        back, factor = self.jacobian.mT, self.factor
        if self.wide:
            return times(back, self.time * solve(factor, solve(factor, target), True))
        return self.time * solve(factor, solve(factor, times(back, target)), True)

    def spread(self, noise: Tensor) -> Tensor:
        """Return W noise, where W Wᵀ is the posterior covariance: a draw less its mean."""
        if not self.wide:
            return solve(self.factor, noise, True)
        inner = solve(self.factor + self.unit, times(self.jacobian, noise))
        return noise - times(self.jacobian.mT, self.time * solve(self.factor, inner, True))

    def standardise(self, u: Tensor) -> Tensor:
        """Return the noise W⁻¹ (u - mean) from which the posterior would draw u."""
        offset = u - self.mean
        if not self.wide:
            return times(self.factor.mT, offset)
        inner = solve(self.factor + self.unit, times(self.jacobian, offset), True)
        return offset + times(self.jacobian.mT, self.time * inner)

    def log_volume(self) -> Tensor:
        """Return log det W, which is half the log determinant of the posterior covariance."""
        diagonal = self.factor.diagonal(0, -2, -1)  # roots of at least 1, so two can be multiplied
        half = diagonal.shape[-1] // 2
        pairs = diagonal[..., :half] * diagonal[..., half : 2 * half]
        return -torch.cat([pairs, diagonal[..., 2 * half :]], -1).log().sum(-1)

    def log_evidence(self) -> Tensor:
        """Return the log of the prior mean of exp(-λ |target - J u|² / 2)."""
        if self.wide:  # the other form would leave a sharp sensor's misfit to rounding
            misfit = squared_norm(solve(self.factor, self.target))
            return self.log_volume() - self.time[:, 0] * misfit / 2
        misfit = squared_norm(self.target - times(self.jacobian, self.mean))
        return self.log_volume() - (self.time[:, 0] * misfit + squared_norm(self.mean)) / 2
