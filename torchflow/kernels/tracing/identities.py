"""Shorter forms of the library's own arithmetic on floats. A user's formula is never rewritten.

Each is given a program, a dtype and the operands. It returns an equal value, or else None.
"""

from collections.abc import Callable
from typing import Any

ZERO, ONE = 0, 1  # the values of these two constants, in every program


def _sum(program: Any, dtype: Any, a: int, b: int) -> int | None:
    """A product is not rounded before it is added."""
    for product, term in (b, a), (a, b):
        if a != b and (factors := program.made_by("mul", product)):
            return program.apply("fma", dtype, *factors, term)
    return None


def _difference(program: Any, dtype: Any, a: int, b: int) -> int | None:
    if a == ZERO:
        return program.apply("neg", dtype, b)
    if (choice := program.made_by("where", b))[1:] == (a, ZERO):
        return program.apply("where", dtype, choice[0], ZERO, a)
    if a != b and (factors := program.made_by("mul", b)):
        return program.apply("fnma", dtype, *factors, a)
    return None


def _size(program: Any, dtype: Any, a: int) -> int | None:
    negated = program.made_by("neg", a)
    return program.apply("abs", dtype, *negated) if negated else None


def _less(program: Any, dtype: Any, a: int, b: int) -> int | None:
    """No size is less than a share of itself. So a sum of one term needs no test for rounding."""
    factors = program.made_by("mul", b)
    shares = any(0 <= program.constants.get(factor, 2) <= 1 for factor in factors)
    return ZERO if a in factors and shares and program.made_by("abs", a) else None


def _log(program: Any, dtype: Any, a: int) -> int | None:
    choice = program.made_by("where", a)
    if not (choice and program.constants.keys() >= {*choice[1:]}):
        return None
    logs = (program.apply("log", dtype, constant) for constant in choice[1:])
    return program.apply("where", dtype, choice[0], *logs)


IDENTITIES: dict[str, Callable[..., int | None]] = {
    "add": _sum,
    "sub": _difference,
    "abs": _size,
    "lt": _less,
    "log": _log,
}
