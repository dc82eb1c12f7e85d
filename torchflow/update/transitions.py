"""The matrices of linear dynamics, dense or sparse, and the products that a Kalman filter needs."""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import embedding_bag

_FEWEST_STATES, _MOST_FILLED = 40, 1 / 12  # at which sparse products are the faster


class Dense:
    """Each sequence's matrix A is ``(B or 1, d, d)``. What it multiplies is ``(B, d, k)``."""

    def times(self, matrix: Tensor, columns: Tensor, transposed: bool = False) -> Tensor:
        """Return A X, or Aᵀ X."""
        return torch.bmm(
            (matrix.mT if transposed else matrix).expand(len(columns), -1, -1), columns
        )

    def after(self, square: Tensor, matrix: Tensor, transposed: bool = False) -> Tensor:
        """Return X A, or X Aᵀ, for a symmetric X."""
        matrix = matrix.mT if transposed else matrix
        return square @ matrix[0] if len(matrix) == 1 else torch.bmm(square, matrix)

    def add_slope(self, total: Tensor, left: Tensor, right: Tensor, factor: float) -> None:
        """Add a multiple of ``left @ rightᵀ`` to the gradient of each sequence's matrix."""
        total.baddbmm_(left, right.mT, alpha=factor)


class _Rows(NamedTuple):
    """The entries of all sequences' matrices, row after row."""

    order: Tensor
    columns: Tensor
    starts: Tensor


class Sparse(Dense):
    """Each matrix is ``(B or 1, n)``: its entries at the n places that a ``pattern`` marks."""

    def __init__(self, pattern: Tensor, batch: int) -> None:
        self.rows, self.columns = pattern.nonzero().unbind(1)
        sequences, size = torch.arange(batch, device=pattern.device)[:, None], len(pattern)
        self.ways = []
        for rows, columns in (self.rows, self.columns), (self.columns, self.rows):
            rows, order = rows.sort(stable=True)
            starts = torch.searchsorted(rows, torch.arange(size, device=rows.device))
            each = columns[order] + size * sequences, starts + len(rows) * sequences
            self.ways.append(_Rows(order, *(part.flatten() for part in each)))

    @staticmethod
    def may_pay(size: int, filled: int) -> bool:
        """Return whether a matrix has so few entries that it is better kept sparse."""
        return size >= _FEWEST_STATES and 0 < filled <= _MOST_FILLED * size**2

    def times(self, matrix: Tensor, columns: Tensor, transposed: bool = False) -> Tensor:
        way = self.ways[transposed]
        weights = (
            (matrix[:, way.order] if transposed else matrix).expand(len(columns), -1).flatten()
        )
        table = columns.contiguous().flatten(0, 1)
        found = embedding_bag(
            way.columns, table, way.starts, mode="sum", per_sample_weights=weights
        )
        return found.view(columns.shape)

    def after(self, square: Tensor, matrix: Tensor, transposed: bool = False) -> Tensor:
        return self.times(matrix, square, not transposed).mT.contiguous()

    def add_slope(self, total: Tensor, left: Tensor, right: Tensor, factor: float) -> None:
        products = left.index_select(1, self.rows).mul_(right.index_select(1, self.columns))
        total.add_(products.sum(2), alpha=factor)
