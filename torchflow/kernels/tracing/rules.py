"""How each ATen operation becomes scalar arithmetic.

A rule takes the program, then the operation's arguments with each tensor replaced by an array of
values, and returns one such array per output. Booleans and integers are held as doubles.
"""

from collections.abc import Callable, Sequence
from functools import partial, reduce
from typing import Any

import numpy as np

from .program import ONE, ZERO, Program, Unsupported

Values = np.ndarray
Rule = Callable[..., Any]

_UNROLLED_PRODUCTS = 800


def lift(p: Program, operand: Any) -> Values:
    """Return an array of values as it is, and a Python number as a constant."""
    return operand if isinstance(operand, np.ndarray) else np.array(p.constant(operand))


def each(p: Program, scalar: Callable[..., int], *operands: Any) -> Values:
    """Apply a scalar rule entry by entry, with broadcasting."""
    return np.asarray(np.frompyfunc(scalar, len(operands), 1)(*(lift(p, o) for o in operands)), int)


def _expression(code: str) -> Rule:
    return lambda p, *operands: each(p, partial(p.apply, code), *operands)


def _add(p: Program, a: Any, b: Any, alpha: float = 1) -> Values:
    return each(p, p.add, a, each(p, p.multiply, b, alpha))


def _subtract(p: Program, a: Any, b: Any, alpha: float = 1) -> Values:
    return each(p, p.subtract, a, each(p, p.multiply, b, alpha))


def _divide(p: Program, a: Any, b: Any, rounding_mode: str | None = None) -> Values:
    if rounding_mode:
        return _expression(f"v{rounding_mode}({{0}} / {{1}})")(p, a, b)
    return each(p, p.divide, a, b)


def _power(p: Program, base: Any, exponent: Any) -> Values:
    if isinstance(exponent, np.ndarray) or (2 * exponent) % 1 or abs(exponent) > 8:
        return RULES["vpow"](p, base, exponent)
    factors = [base] * int(abs(exponent)) + [RULES["sqrt"](p, base)] * (exponent % 1 != 0)
    product = reduce(partial(each, p, p.multiply), factors, np.full_like(base, ONE))
    return product if exponent >= 0 else _divide(p, 1, product)


def _clamp(p: Program, x: Values, low: Any = None, high: Any = None) -> Values:
    x = x if low is None else RULES["maximum"](p, x, low)
    return x if high is None else RULES["minimum"](p, x, high)


def _fold(
    p: Program, scalar: Callable[[int, int], int], x: Values, dim: Any, keepdim: bool
) -> Values:
    if not x.size:
        raise Unsupported("it reduces an empty tensor")
    axes = range(x.ndim) if dim in (None, []) else np.atleast_1d(dim) % max(x.ndim, 1)
    for axis in sorted(axes, reverse=True) if x.ndim else ():
        x = reduce(partial(each, p, scalar), np.split(x, x.shape[axis], axis))
        x = x if keepdim else x.squeeze(axis)
    return x


def _reduction(code: str) -> Rule:
    def rule(p: Program, x: Values, dim: Any = None, keepdim: bool = False, **_: Any) -> Values:
        return _fold(p, getattr(p, code, partial(p.apply, code)), x, dim, keepdim)

    return rule


def _mean(p: Program, x: Values, dim: Any = None, keepdim: bool = False, **_: Any) -> Values:
    total = RULES["sum"](p, x, dim, keepdim)
    return each(p, p.multiply, total, total.size / x.size)


def _variance(p: Program, x: Values, dim: Any = None, correction: float = 1, **_: Any) -> Values:
    offsets = _subtract(p, x, _mean(p, x, dim, True))
    total = RULES["sum"](p, each(p, p.multiply, offsets, offsets), dim)
    return each(p, p.multiply, total, 1 / (x.size / total.size - correction))


def _extreme(pairwise: str, overall: str, beats: str) -> Rule:
    def rule(p: Program, x: Values, *other: Any) -> Any:
        if not other or isinstance(other[0], np.ndarray):
            return RULES[pairwise if other else overall](p, x, *other)
        best, *rivals = np.moveaxis(x, other[0], 0)
        best, index = np.asarray(best), np.full_like(best, ZERO)
        for position, rival in enumerate(map(np.asarray, rivals), 1):
            index = each(p, p.where, RULES[beats](p, rival, best), position, index)
            best = RULES[pairwise](p, best, rival)
        return best, index

    return rule


def _gather(p: Program, x: Values, dim: int, index: Values, **_: Any) -> Values:
    picked = np.full_like(index, ZERO)
    for position, option in enumerate(np.split(x, x.shape[dim], dim)):
        picked = each(p, p.where, RULES["eq"](p, index, position), option, picked)
    return picked


def _scatter(add: bool) -> Rule:
    def rule(p: Program, x: Values, dim: int, index: Values, source: Any) -> Values:
        parts, count = np.split(x, x.shape[dim], dim), index.shape[dim]
        sources = np.split(np.broadcast_to(lift(p, source), index.shape), count, dim)
        for place, value in zip(np.split(index, count, dim), sources, strict=True):
            for position, part in enumerate(parts):
                new = _add(p, part, value) if add else value
                parts[position] = each(p, p.where, RULES["eq"](p, place, position), new, part)
        return np.concatenate(parts, dim)

    return rule


def _per_matrix(rule: Callable[..., Sequence[Any]], *matrices: Values) -> list[Values]:
    """Apply a rule for single matrices over broadcast leading axes. Results are flat."""
    batch = np.broadcast_shapes(*(matrix.shape[:-2] for matrix in matrices))
    full = [np.broadcast_to(matrix, batch + matrix.shape[-2:]) for matrix in matrices]
    results = [rule(*(matrix[index] for matrix in full)) for index in np.ndindex(batch)]
    return [np.concatenate([np.ravel(r) for r in parts]) for parts in zip(*results, strict=True)]


def _call(p: Program, routine: str, operands: Sequence[Values], *sizes: int) -> list[Values]:
    flat = np.concatenate([operand.ravel() for operand in operands]).tolist()
    return np.split(np.array(p.call(routine, flat, sum(sizes))), np.cumsum(sizes)[:-1])


def _matmul(p: Program, a: Values, b: Values) -> Values:
    def rule(a: Values, b: Values) -> list[Values]:
        (n, k), m = a.shape, b.shape[1]
        products = int((a != ZERO).sum(0) @ (b != ZERO).sum(1))
        if products > max(_UNROLLED_PRODUCTS, 0.3 * n * k * m, 0.9 * (a.size + b.size)):
            return _call(p, f"matmul<{n}, {k}, {m}>", (a, b), n * m)
        return [_fold(p, p.add, each(p, p.multiply, a[:, :, None], b), 1, False)]

    return _per_matrix(rule, a, b)[0].reshape(*a.shape[:-1], b.shape[-1])


def _add_product(product: str) -> Rule:
    def rule(p: Program, c: Values, a: Values, b: Values, beta: float = 1, alpha: float = 1) -> Any:
        return _add(p, each(p, p.multiply, c, beta), RULES[product](p, a, b), alpha)

    return rule


def _cholesky(p: Program, a: Values, upper: bool = False, check_errors: bool = False) -> Any:
    if upper or check_errors:
        raise Unsupported("it takes a checked or upper Cholesky factor")
    n = a.shape[-1]
    factor, info = _per_matrix(lambda a: _call(p, f"cholesky<{n}>", [np.tril(a)], n * n, 1), a)
    return np.tril(factor.reshape(a.shape)), info


def _solve_triangular(
    p: Program, a: Values, b: Values, upper: bool, left: bool = True, unitriangular: bool = False
) -> Values:
    if not left:
        return _solve_triangular(
            p, a.swapaxes(-1, -2), b.swapaxes(-1, -2), not upper, True, unitriangular
        ).swapaxes(-1, -2)
    n = a.shape[-1]
    solved: dict[int, Values] = {}
    for i in reversed(range(n)) if upper else range(n):
        row = b[..., i, :]
        for j, known in solved.items():
            row = _subtract(p, row, each(p, p.multiply, a[..., i, j, None], known))
        solved[i] = _divide(p, row, 1 if unitriangular else a[..., i, i, None])
    return np.stack([solved[i] for i in range(n)], -2)


def _eigh(p: Program, a: Values, triangle: str = "L", vectors: bool = True) -> list[Values]:
    if triangle != "L" or not vectors:
        raise Unsupported("it takes an unusual eigendecomposition")
    n = a.shape[-1]
    return _per_matrix(lambda a: _call(p, f"eigh<{n}>", [np.tril(a)], n, n * n), a)


def _slogdet(p: Program, a: Values) -> list[Values | None]:
    n = a.shape[-1]
    return [*_per_matrix(lambda a: _call(p, f"slogdet<{n}>", [a], 1, 1), a), None, None]


def _inverse(p: Program, a: Values, check_errors: bool = False) -> list[Values | None]:
    n = a.shape[-1]
    return [*_per_matrix(lambda a: _call(p, f"inverse<{n}>", [a], n * n), a), None]


_FUNCTIONS = (
    "exp expm1 log log1p log2 log10 sqrt sin cos tan asin acos atan sinh cosh tanh erf erfc "
    "floor ceil trunc round abs"
).split()
_COMPARISONS = {"lt": "<", "le": "<=", "gt": ">", "ge": ">=", "eq": "==", "ne": "!="}
_EXPRESSIONS = {
    **{name: f"v{name}({{0}})" for name in _FUNCTIONS},
    **{name: f"truth({{0}} {symbol} {{1}})" for name, symbol in _COMPARISONS.items()},
    "atan2": "vatan2({0}, {1})",
    "vpow": "vpow({0}, {1})",
    "fmod": "vfmod({0}, {1})",
    "remainder": "{0} - {1} * vfloor({0} / {1})",
    "floor_divide": "vfloor({0} / {1})",
    "hypot": "vsqrt({0} * {0} + {1} * {1})",
    "maximum": "vmax({0}, {1})",
    "minimum": "vmin({0}, {1})",
    "rsqrt": "1.0 / vsqrt({0})",
    "reciprocal": "1.0 / {0}",
    "sigmoid": "1.0 / (1.0 + vexp(-{0}))",
    "sign": "truth({0} > 0.0) - truth({0} < 0.0)",
    "sgn": "truth({0} > 0.0) - truth({0} < 0.0)",
    "isnan": "truth({0} != {0})",
    "logical_not": "truth({0} == 0.0)",
    "logical_and": "truth(({0} != 0.0) & ({1} != 0.0))",
    "logical_or": "truth(({0} != 0.0) | ({1} != 0.0))",
    "logical_xor": "truth(({0} != 0.0) ^ ({1} != 0.0))",
}

RULES: dict[str, Rule] = {
    **{name: _expression(code) for name, code in _EXPRESSIONS.items()},
    "add": _add,
    "sub": _subtract,
    "rsub": lambda p, a, b, alpha=1: _subtract(p, b, a, alpha),
    "neg": lambda p, a: _subtract(p, 0, a),
    "mul": lambda p, a, b: each(p, p.multiply, a, b),
    "div": _divide,
    "pow": _power,
    "where": lambda p, *operands: each(p, p.where, *operands),
    "masked_fill": lambda p, x, mask, value: each(p, p.where, mask, value, x),
    "fill": lambda p, x, value: np.broadcast_to(lift(p, value), x.shape),
    "zero": lambda p, x: np.full_like(x, ZERO),
    "clamp": _clamp,
    "clamp_min": _clamp,
    "clamp_max": lambda p, x, high: _clamp(p, x, None, high),
    "sum": _reduction("add"),
    "prod": _reduction("multiply"),
    "amax": _reduction(_EXPRESSIONS["maximum"]),
    "amin": _reduction(_EXPRESSIONS["minimum"]),
    "any": _reduction(_EXPRESSIONS["logical_or"]),
    "all": _reduction(_EXPRESSIONS["logical_and"]),
    "max": _extreme("maximum", "amax", "gt"),
    "min": _extreme("minimum", "amin", "lt"),
    "var": _variance,
    "gather": _gather,
    "scatter": _scatter(add=False),
    "scatter_add": _scatter(add=True),
    "mean": _mean,
    "mm": _matmul,
    "bmm": _matmul,
    "mv": lambda p, a, b: _matmul(p, a, b[:, None])[:, 0],
    "dot": lambda p, a, b: _matmul(p, a[None], b[:, None]).reshape(()),
    "addmm": _add_product("mm"),
    "addmv": _add_product("mv"),
    "linalg_cholesky_ex": _cholesky,
    "linalg_solve_triangular": _solve_triangular,
    "_linalg_eigh": _eigh,
    "_linalg_slogdet": _slogdet,
    "linalg_inv_ex": _inverse,
}
