"""The matrix routines that a program calls, written once for every back end.

They are plain loops over a ``Machine``'s values. Operands lie in rows, one matrix after another, in
``a``, which may be overwritten.
"""

import math
from collections.abc import Callable, Iterable
from typing import Any, Protocol

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

_NAMES = frozenset((torch.linalg.matrix_exp, torch.matrix_exp, Tensor.matrix_exp))
_LARGEST = 6  # rows
_SQUARINGS = 7
_REACH = 0.25  # the size of a scaled matrix, up to which the series is exact to rounding


class Machine(Protocol):
    """Runs a routine, or writes it down. Its values and indices have Python's operators."""

    single: bool  # whether values are float32

    def range(self, start: Any, stop: Any, step: int = 1) -> Iterable[Any]:
        """Loop over indices."""

    def if_any(self, condition: Any) -> Iterable[None]:
        """Enclose work that changes nothing in a row where the condition is false."""

    def repeat(self, most: int, work: Callable[[], Any], *arrays: Any) -> None:
        """Do work on some arrays until it returns a value that is not positive."""

    def array(self, *numbers: float) -> Any:
        """Return an array of new variables."""

    def least(self, index: Any, limit: int) -> Any:
        """Return the smaller index."""

    def unit(self, i: Any, j: Any) -> Any:
        """Return an entry of the identity."""

    def where(self, condition: Any, chosen: Any, other: Any) -> Any:
        """Choose between two values by a condition."""

    def call(self, name: str, *operands: Any) -> Any:
        """Return "fma", "sqrt", "abs" or "log" of some values."""


def matmul(do: Machine, a: Any, out: Any, n: int, k: int, m: int) -> None:
    """Multiply n × k by k × m. Four sums at a time keep a processor busy."""
    for i in do.range(0, n):
        for j in do.range(0, m, 4):
            columns, sums = [do.least(j + c, m - 1) for c in range(4)], do.array(0, 0, 0, 0)
            for inner in do.range(0, k):
                x, row = a[i * k + inner], n * k + inner * m
                for c, column in enumerate(columns):
                    sums[c] = do.call("fma", x, a[row + column], sums[c])
            for c, column in enumerate(columns):
                out[i * m + column] = sums[c]


def _swap(do: Machine, condition: Any, array: Any, i: Any, j: Any) -> None:
    x, y = array[i], array[j]
    array[i], array[j] = do.where(condition, y, x), do.where(condition, x, y)


def _rotate(do: Machine, array: Any, i: Any, j: Any, c: Any, s: Any) -> None:
    x, y = array[i], array[j]
    array[i], array[j] = do.call("fma", -s, y, c * x), do.call("fma", s, x, c * y)


def _sweep(do: Machine, a: Any, out: Any, n: int) -> Any:
    turned, negligible = do.array(0), 4e-15 if do.single else 1e-32
    for q in do.range(0, n):
        for p in do.range(0, q):
            off, first, second = a[p * n + q], a[p * n + p], a[q * n + q]
            large = off * off > negligible * do.call("abs", first * second)
            for _ in do.if_any(large):
                turned[0], half_gap = do.where(large, 1.0, turned[0]), 0.5 * (second - first)
                radius = do.call("sqrt", half_gap * half_gap + off * off)
                below = do.where(half_gap < 0, half_gap - radius, half_gap + radius)
                t = do.where(large & (radius > 0), off / below, 0.0)
                c = 1.0 / do.call("sqrt", 1.0 + t * t)
                s = t * c
                for k in do.range(0, n):
                    _rotate(do, a, k * n + p, k * n + q, c, s)
                    _rotate(do, out, n + k * n + p, n + k * n + q, c, s)
                for k in do.range(0, n):
                    _rotate(do, a, p * n + k, q * n + k, c, s)
                a[p * n + q] = a[q * n + p] = do.unit(0, 1)
    return turned[0]


def eigh(do: Machine, a: Any, out: Any, n: int) -> None:
    """Find the eigenvalues in ascending order, then eigenvectors in columns, by cyclic Jacobi."""
    largest = do.array(1e-30)  # scaled by it, no square overflows
    for i in do.range(0, n):
        largest[0] = do.where(a[i * n + i] > largest[0], a[i * n + i], largest[0])
    scale = 1.0 / largest[0]
    for i in do.range(0, n):
        for j in do.range(0, i + 1):
            a[i * n + j] = a[j * n + i] = a[i * n + j] * scale
            out[n + i * n + j] = out[n + j * n + i] = do.unit(i, j)
    do.repeat(30, lambda: _sweep(do, a, out, n), a, out)
    for i in do.range(0, n):
        out[i] = a[i * n + i] * largest[0]
    for q in do.range(0, n):
        for p in do.range(0, q):
            unordered = out[p] > out[q]
            _swap(do, unordered, out, p, q)
            for k in do.range(0, n):
                _swap(do, unordered, out, n + k * n + p, n + k * n + q)


def _eliminate(do: Machine, a: Any, b: Any, n: int, m: int) -> Any:
    """Eliminate with partial pivoting, in b's m columns too. Return an array of the parity."""
    parity = do.array(1)
    for j in do.range(0, n):
        for i in do.range(j + 1, n):
            larger = do.call("abs", a[i * n + j]) > do.call("abs", a[j * n + j])
            for _ in do.if_any(larger):
                parity[0] = do.where(larger, -parity[0], parity[0])
                for k in do.range(j, n):
                    _swap(do, larger, a, i * n + k, j * n + k)
                for k in do.range(0, m):
                    _swap(do, larger, b, i * m + k, j * m + k)
        scale = do.where(a[j * n + j] == 0, 0.0, 1.0 / a[j * n + j])
        for i in do.range(j + 1, n):
            ratio = -a[i * n + j] * scale
            for k in do.range(j + 1, n):
                a[i * n + k] = do.call("fma", ratio, a[j * n + k], a[i * n + k])
            for k in do.range(0, m):
                b[i * m + k] = do.call("fma", ratio, b[j * m + k], b[i * m + k])
    return parity


def slogdet(do: Machine, a: Any, out: Any, n: int) -> None:
    """Find the sign of the determinant, and the log of its magnitude."""
    out[0], out[1] = _eliminate(do, a, out, n, 0)[0], do.unit(0, 1)
    for i in do.range(0, n):
        pivot = a[i * n + i]
        out[0] = do.where(pivot < 0, -out[0], do.where(pivot > 0, out[0], 0.0))
        out[1] = out[1] + do.call("log", do.call("abs", pivot))


def inverse(do: Machine, a: Any, out: Any, n: int) -> None:
    """Find the inverse of a matrix, by elimination."""
    for i in do.range(0, n):
        for j in do.range(0, n):
            out[i * n + j] = do.unit(i, j)
    _eliminate(do, a, out, n, n)
    for up in do.range(0, n):
        i = n - 1 - up
        for j in do.range(0, n):
            for k in do.range(i + 1, n):
                out[i * n + j] = do.call("fma", -a[i * n + k], out[k * n + j], out[i * n + j])
            out[i * n + j] = out[i * n + j] / a[i * n + i]


ROUTINES: dict[str, Callable[..., None]] = {f.__name__: f for f in (matmul, eigh, slogdet, inverse)}


def _exponential(matrix: Tensor) -> tuple[Tensor, Tensor]:
    """Return the exponentials, and where they are beyond the series' reach.

    It works on exp(A) - I, so that scaling a small matrix down costs no digits.
    """
    scaled = matrix * 0.5**_SQUARINGS
    square = scaled @ scaled
    cube = square @ scaled
    found: Any = None
    for low in reversed(range(0, 12 if matrix.dtype == torch.float64 else 6, 3)):
        terms = [x * (1 / math.factorial(low + k)) for k, x in enumerate((scaled, square, cube), 1)]
        found = sum(terms, 0 if found is None else cube @ found)
    for _ in range(_SQUARINGS):
        found = 2 * found + found @ found
    sizes = [x.detach().abs().sum(-1).amax(-1) for x in (square, cube)]
    unit = torch.eye(matrix.shape[-1], dtype=matrix.dtype, device=matrix.device)
    return unit + found, (sizes[0] > _REACH**2) | (sizes[1] > _REACH**3)


class UnrolledMatrixExp(TorchFunctionMode):
    """While active, ``matrix_exp`` of a small matrix is written out, as products.

    torch's own chooses its method by the entries, and its derivative is the exponential of a matrix
    twice as large. This one always scales by the same power of two, sums a series, and squares.

    Args:
        give_up_where: Is told where a matrix is too large in value, so that torch must take over.
    """

    def __init__(self, give_up_where: Callable[[Tensor], None]) -> None:
        super().__init__()
        self.give_up_where = give_up_where

    def __torch_function__(self, op: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        if op not in _NAMES or not args or args[0].shape[-1] > _LARGEST:
            return op(*args, **(kwargs or {}))
        found, beyond = _exponential(args[0])
        self.give_up_where(torch.func.debug_unwrap(beyond))
        return found
