"""Rules for products and factorisations. Large or pivoting ones call a routine."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import torch

from ..program import ZERO, TooLarge
from ..values import Values

FEWEST_ROLLED = 32  # entries of a matrix of weights
_UNROLLED_PRODUCTS = 800
_LARGEST_ROUTINE = 32  # rows; beyond it BLAS and LAPACK are the faster


def _routine(name: str, sizes: tuple[int, ...], count: int, *matrices: Values) -> Values:
    """Call a routine for each matrix of the leading axes. Its results lie along the last axis."""
    if min(sizes) > _LARGEST_ROUTINE and not matrices[0].program.rolls:
        raise TooLarge(f"it applies {name} to a matrix of {min(sizes)} rows")
    first, batch = matrices[0], matrices[0].shape[:-2]
    flat = np.concatenate([matrix.ids.reshape(*batch, -1) for matrix in matrices], -1)
    rows = flat.reshape(-1, flat.shape[-1]).tolist()
    found = [first.program.call(name, sizes, first.dtype, row, count) for row in rows]
    return first.like(np.reshape(found, (*batch, count)))


def _is_weights(matrix: Values) -> bool:
    if matrix.ids.size < FEWEST_ROLLED or matrix.ids.max() >= 0:
        return False
    return matrix.program.locate(int(matrix.ids.max()))[0] in matrix.program.tables


def _matmul(a: Values, b: Values) -> Values:
    (n, k), m = a.shape[-2:], b.shape[-1]
    products = ((a.ids != ZERO).sum(-2) * (b.ids != ZERO).sum(-1)).sum(-1).max()
    weights = a.program.rolls and any(map(_is_weights, (a, b)))
    if weights or products > max(_UNROLLED_PRODUCTS, 0.3 * n * k * m, 2 * (n + m) * k):
        return _routine("matmul", (n, k, m), n * m, a, b).moved(np.reshape, (*a.shape[:-1], m))
    product = a.like(np.zeros((*a.shape[:-1], m)))
    for j in range(k):
        product = product + a[..., j, None] * b[..., None, j, :]
    return product


def _mv(a: Values, b: Values) -> Values:
    return _matmul(a, b[:, None])[:, 0]


def _add_product(product: Callable[[Values, Values], Values]) -> Callable[..., Values]:
    def rule(c: Values, a: Values, b: Values, beta: float = 1, alpha: float = 1) -> Values:
        return product(a, b) * alpha + (c * beta if beta else 0)

    return rule


def _cholesky(a: Values) -> tuple[Values, Values]:
    columns: list[Values] = []
    failed = Values(a.program, np.zeros(a.shape[:-2]), torch.bool)
    for j in range(a.shape[-1]):
        column = a.moved(np.tril)[..., j]
        for known in columns:
            below = known.like(np.where(np.arange(a.shape[-1]) < j, ZERO, known.ids))
            column = column - below * known[..., j, None]
        failed = failed | ~(column[..., j] > 0)
        columns.append(column * (1 / (root := column[..., j, None].sqrt())))
        columns[-1].ids[..., j, None] = root.ids  # so a solve finds the same reciprocal
    return a.like(np.stack([column.ids for column in columns], -1)), failed.to(torch.int32)


def _solve_triangular(
    a: Values, b: Values, upper: bool, left: bool = True, unitriangular: bool = False
) -> Values:
    if not left:
        a, b = (x.moved(np.swapaxes, -1, -2) for x in (a, b))
        return _solve_triangular(a, b, not upper, True, unitriangular).moved(np.swapaxes, -1, -2)
    n = a.shape[-1]
    solved: dict[int, Values] = {}
    for i in reversed(range(n)) if upper else range(n):
        row = b[..., i, :]
        for j, known in solved.items():
            row = row - a[..., i, j, None] * known
        solved[i] = row if unitriangular else row * (1 / a[..., i, i, None])
    return a.like(np.stack(np.broadcast_arrays(*(solved[i].ids for i in range(n))), -2))


def _eigh(a: Values) -> tuple[Values, Values]:
    n = a.shape[-1]
    found = _routine("eigh", (n,), n + n * n, a.moved(np.tril))
    return found[..., :n], found[..., n:]


def _inverse(a: Values) -> Values:
    n = a.shape[-1]
    return _routine("inverse", (n,), n * n, a).moved(np.reshape, a.shape)


def _slogdet(a: Values) -> Sequence[Values | None]:
    found = _routine("slogdet", a.shape[-1:], 2, a)
    return found[..., 0], found[..., 1], None, None


PRODUCTS: dict[str, Callable[..., Values]] = {
    "mm": _matmul,
    "bmm": _matmul,
    "mv": _mv,
    "dot": lambda a, b: _mv(a[None], b),
    "addmm": _add_product(_matmul),
    "addmv": _add_product(_mv),
}

# For the library's algebra alone. LAPACK's signs, pivots and errors are not reproduced, nor whether
# torch rounds addcmul's product. None stands for an output that must not be read.
INEXACT: dict[str, Callable[..., Any]] = {
    "lerp": lambda start, end, weight: start + (end - start) * weight,
    "addcmul": lambda a, b, c, value=1: a + b * value * c,
    "linalg_cholesky_ex": _cholesky,
    "linalg_solve_triangular": _solve_triangular,
    "_linalg_eigh": _eigh,
    "_linalg_slogdet": _slogdet,
    "linalg_inv_ex": lambda a: (_inverse(a), None),
    "_linalg_solve_ex": lambda a, b: (_matmul(_inverse(a), b), None, None, None),
}
