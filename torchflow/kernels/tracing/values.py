"""An array of a program's values, with the arithmetic in which rules are written."""

from collections.abc import Callable
from functools import partial, partialmethod
from typing import Any

import numpy as np
import torch

from .program import COMPARISONS, NUMPY, ONE, ZERO, Program, TooLarge, Unsupported

MAX_ENTRIES = 40_000

_WHOLE = frozenset(("add", "sub", "mul", "neg", "div", "fmod", "where", "cast", *COMPARISONS))
_LOGICAL = frozenset(("and", "or", "xor", "not", "eq", "ne", "where", "cast"))


class Values:
    """Stands for a tensor. Operands must have one dtype; a Python number is rounded to it."""

    __array_ufunc__ = None

    def __init__(self, program: Program, ids: Any, dtype: torch.dtype) -> None:
        if dtype not in NUMPY:
            raise Unsupported(f"it has a {dtype} tensor")
        self.program, self.ids, self.dtype = program, np.asarray(ids, np.int64), dtype

    @property
    def shape(self) -> tuple[int, ...]:
        """The tensor's shape."""
        return self.ids.shape

    def lift(self, operand: Any) -> "Values":
        """Return values as they are, and a number as a constant of this dtype."""
        if isinstance(operand, Values):
            return operand
        return self.like(self.program.constant(operand, self.dtype))

    def like(self, ids: Any) -> "Values":
        """Return other values of this dtype."""
        return Values(self.program, ids, self.dtype)

    def moved(self, rearrange: Callable[..., Any], *arguments: Any) -> "Values":
        """Return the values rearranged by a function of NumPy."""
        return self.like(rearrange(self.ids, *arguments))

    def apply(self, op: str, *others: Any, detail: Any = None) -> "Values":
        """Apply an operation of the program entry by entry, with broadcasting."""
        operands = [self, *map(self.lift, others)]
        if any(operand.dtype != self.dtype for operand in operands):
            raise Unsupported(f"it mixes dtypes in {op}")
        return self._each(op, operands, torch.bool if op in COMPARISONS else self.dtype, detail)

    def to(self, dtype: torch.dtype) -> "Values":
        """Convert to a dtype. A float beyond an integer's range is a fault, left to torch."""
        if dtype == self.dtype:
            return self
        if dtype == torch.bool:
            return self.ne(0)
        if self.dtype.is_floating_point and not dtype.is_floating_point:
            (~(self.apply("abs") < torch.iinfo(dtype).max)).is_fault()
        return self._each("cast", [self], dtype, dtype)

    def where(self, chosen: Any, other: Any) -> "Values":
        """Return ``chosen`` where these values are true, and ``other`` elsewhere."""
        kind = chosen if isinstance(chosen, Values) else other
        return kind._each("where", [self, kind.lift(chosen), kind.lift(other)], kind.dtype, None)

    def is_fault(self) -> None:
        """Hand the whole call to torch wherever one of these values is true."""
        self.program.faults.update(set(self.ids.ravel().tolist()) - {ZERO})

    def _each(self, op: str, operands: list["Values"], dtype: Any, detail: Any) -> "Values":
        known = _LOGICAL if self.dtype == torch.bool else _WHOLE
        if not self.dtype.is_floating_point and op not in known:
            raise Unsupported(f"it applies {op} to a {self.dtype} tensor")
        arrays = np.broadcast_arrays(*(operand.ids for operand in operands))
        if arrays[0].size > MAX_ENTRIES:
            raise TooLarge(f"it applies {op} to more than {MAX_ENTRIES} entries")
        apply = partial(self.program.apply, op, self.dtype, detail=detail)
        found, wanted = np.zeros(arrays[0].shape, np.int64), np.ones(arrays[0].shape, bool)
        if op in ("mul", "add") and not self.program.exact:  # most entries of derivatives are zero
            wanted = (arrays[0] != ZERO) & (arrays[1] != ZERO)
            found += (op == "add") * (arrays[0] + arrays[1])
        found[wanted] = list(map(apply, *(array[wanted].tolist() for array in arrays)))
        return Values(self.program, found, dtype)

    def _reflected(self, op: str, other: Any) -> "Values":
        return self.lift(other).apply(op, self)

    def __getitem__(self, index: Any) -> "Values":
        return self.like(self.ids[index])

    def __truediv__(self, other: Any) -> "Values":
        return self.apply("div", other)

    def isnan(self) -> "Values":
        """Return where the values are NaN."""
        return self.ne(self)

    def ones(self) -> "Values":
        """Return ones of this shape and dtype."""
        return self.like(np.full(self.shape, ONE))

    __add__ = __radd__ = partialmethod(apply, "add")
    __mul__ = __rmul__ = partialmethod(apply, "mul")
    __sub__, __rsub__ = partialmethod(apply, "sub"), partialmethod(_reflected, "sub")
    __rtruediv__, __neg__ = partialmethod(_reflected, "div"), partialmethod(apply, "neg")
    __lt__, __gt__ = partialmethod(apply, "lt"), partialmethod(_reflected, "lt")
    __le__, __ge__ = partialmethod(apply, "le"), partialmethod(_reflected, "le")
    __and__, __or__ = partialmethod(apply, "and"), partialmethod(apply, "or")
    __xor__, __invert__ = partialmethod(apply, "xor"), partialmethod(apply, "not")
    eq, ne = partialmethod(apply, "eq"), partialmethod(apply, "ne")
    exp = partialmethod(apply, "exp")
    log = partialmethod(apply, "log")
    sqrt = partialmethod(apply, "sqrt")
