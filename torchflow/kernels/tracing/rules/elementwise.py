"""Rules that go entry by entry. Tensors arrive as ``Values`` of the dtype to compute in."""

import math
from collections.abc import Callable
from functools import reduce
from operator import mul
from typing import Any

import torch

from ..values import Values

_PRIMITIVES = (
    "exp exp2 expm1 log log1p log2 log10 sqrt sin cos tan asin acos atan sinh cosh tanh erf erfc "
    "lgamma atan2 hypot neg binomial"
).split()


def _primitive(name: str) -> Callable[..., Values]:
    return lambda x, *others: x.apply(name, *others)


def _rounding(name: str) -> Callable[[Values], Values]:
    return lambda x: x.apply(name) if x.dtype.is_floating_point else x


def absolute(x: Values) -> Values:
    """Return |x|."""
    return x.apply("abs") if x.dtype.is_floating_point else (x < 0).where(-x, x)


def maximum(a: Values, b: Any) -> Values:
    """Return the larger, or NaN. A tie, as between the two zeros, goes to the first."""
    return ((a >= b) | a.isnan()).where(a, b)


def minimum(a: Values, b: Any) -> Values:
    """Return the smaller, or NaN."""
    return ((a <= b) | a.isnan()).where(a, b)


def _clamp(x: Values, low: Any = None, high: Any = None) -> Values:
    x = x if low is None else maximum(x, low)
    return x if high is None else minimum(x, high)


def _divisor(a: Values, b: Any) -> Values:
    b = a.lift(b)
    if a.dtype.is_floating_point:
        return b
    unsafe = b.eq(0) | (b.eq(-1) & a.eq(torch.iinfo(a.dtype).min))
    unsafe.is_fault()
    return unsafe.where(1, b)


def _fmod(a: Values, b: Any) -> Values:
    if a.dtype.is_floating_point and b == 1:  # a test for whole numbers, at which fmod is slow
        return (a - a.apply("trunc")).apply("copysign", a)
    return a.apply("fmod", _divisor(a, b))


def _overshoots(left: Values, b: Any) -> Values:
    """Return where a remainder of truncated division has another sign than the divisor."""
    return left.ne(0) & ((left < 0) ^ (left.lift(b) < 0))


def _remainder(a: Values, b: Any) -> Values:
    left = _fmod(a, b)
    return _overshoots(left, b).where(left + b, left)


def _floor_divide(a: Values, b: Any) -> Values:
    """Divide as Python does: by the remainder, since a / b may round up to a whole number."""
    b, left = _divisor(a, b), _fmod(a, b)
    quotient = (a - left) / b
    quotient = _overshoots(left, b).where(quotient - 1, quotient)
    if not a.dtype.is_floating_point:
        return quotient
    whole = quotient.apply("floor")
    whole = (quotient - whole > 0.5).where(whole + 1, whole)
    return b.eq(0).where(a / b, quotient.eq(0).where(a.lift(0).apply("copysign", a / b), whole))


def _divide(a: Values, b: Any, rounding_mode: str | None = None) -> Values:
    if rounding_mode == "floor":
        return _floor_divide(a, b)
    return _rounding("trunc")(a / _divisor(a, b)) if rounding_mode else a / b


def _power(base: Values, exponent: Any) -> Values:
    if isinstance(exponent, Values):
        return base.apply("pow", exponent)
    if exponent in range(9):
        return reduce(mul, [base] * int(exponent), base.ones())
    if exponent in (-0.5, -1, -2):
        return 1 / _power(base, -exponent)
    return base.sqrt() if exponent == 0.5 else base.apply("pow", exponent)


def _logaddexp(a: Values, b: Values) -> Values:
    total = maximum(a, b) + (-absolute(a - b)).exp().apply("log1p")
    return (a.eq(b) & absolute(a).eq(math.inf)).where(a, total)


def _nan_to_num(x: Values, nan: Any = None, high: Any = None, low: Any = None) -> Values:
    if not x.dtype.is_floating_point:
        return x
    largest = torch.finfo(x.dtype).max
    kept = x.eq(-math.inf).where(-largest if low is None else low, x)
    kept = x.eq(math.inf).where(largest if high is None else high, kept)
    return x.isnan().where(nan or 0, kept)


def _sign(x: Values) -> Values:
    return (x > 0).to(x.dtype) - (x < 0).to(x.dtype)


def _sigmoid(x: Values) -> Values:
    return 1 / (1 + (-x).exp())


def _softplus(x: Values, beta: float = 1, threshold: float = 20) -> Values:
    return (x * beta > threshold).where(x, (x * beta).exp().apply("log1p") / beta)


def _softplus_backward(g: Values, x: Values, beta: float, threshold: float) -> Values:
    growth = (x * beta).exp()
    return (x * beta > threshold).where(g, g * growth / (growth + 1))


def _log_sigmoid(x: Values) -> tuple[Values, Values]:
    small = (-absolute(x)).exp()  # torch keeps it for the gradient
    return minimum(x, 0) - small.apply("log1p"), small


def _log_sigmoid_backward(g: Values, x: Values, small: Values) -> Values:
    share = small / (1 + small)
    return g * (x < 0).where(1 - share, share)


def _cross_entropy(x: Values, target: Values, *options: Any) -> Values:
    if options != (None, None, 0):
        raise TypeError("it is weighted or reduced")
    return (1 - target) * x - _log_sigmoid(x)[0]


def _elu(x: Values, alpha: float = 1, scale: float = 1, inner: float = 1) -> Values:
    return (x > 0).where(x * scale, (x * inner).apply("expm1") * (alpha * scale))


def _elu_backward(g: Values, alpha: float, scale: float, inner: float, done: bool, x: Any) -> Any:
    below = x + alpha * scale if done else (x * inner).exp() * (alpha * scale)
    return (x > 0).where(g * scale, g * inner * below)


def _add(a: Values, b: Any, alpha: Any = 1) -> Values:
    return a | b if a.dtype == torch.bool and alpha else a + a.lift(b) * alpha


ARITHMETIC: dict[str, Callable[..., Any]] = {
    **{name: _primitive(name) for name in _PRIMITIVES},
    **{name: _rounding(name) for name in ("floor", "ceil", "trunc", "round")},
    "add": _add,
    "sub": lambda a, b, alpha=1: a - a.lift(b) * alpha,
    "rsub": lambda a, b, alpha=1: b - a * alpha,
    "mul": lambda a, b: a & b if a.dtype == torch.bool else a * b,
    "div": _divide,
    "floor_divide": _floor_divide,
    "fmod": _fmod,
    "remainder": _remainder,
    "pow": _power,
    "reciprocal": lambda x: 1 / x,
    "rsqrt": lambda x: 1 / x.sqrt(),
    "abs": absolute,
    "sign": _sign,
    "sgn": _sign,
    "maximum": maximum,
    "minimum": minimum,
    "clamp": _clamp,
    "clamp_min": _clamp,
    "clamp_max": minimum,
    "logaddexp": _logaddexp,
    "nan_to_num": _nan_to_num,
    "where": Values.where,
    "masked_fill": lambda x, mask, value: mask.where(value, x),
    "fill": Values.lift,
    "zero": lambda x: x.lift(0),
    "copy": lambda x, source, *_: source,
    "_to_copy": lambda x, **_: x,
    "bitwise_and": lambda a, b: a & b,
    "bitwise_or": lambda a, b: a | b,
    "bitwise_xor": lambda a, b: a ^ b,
    "bitwise_not": lambda a: ~a,
    "xlogy": lambda x, y: (x.eq(0) & ~x.lift(y).isnan()).where(0, x * x.lift(y).log()),
    "sigmoid": _sigmoid,
    "sigmoid_backward": lambda g, y: g * (1 - y) * y,
    "log_sigmoid_forward": _log_sigmoid,
    "log_sigmoid_backward": _log_sigmoid_backward,
    "binary_cross_entropy_with_logits": _cross_entropy,
    "tanh_backward": lambda g, y: g * (1 - y * y),
    "relu": lambda x: maximum(x, 0),
    "threshold_backward": lambda g, x, threshold: (x <= threshold).where(0, g),
    "leaky_relu": lambda x, slope=0.01: (x > 0).where(x, x * slope),
    "leaky_relu_backward": lambda g, x, slope, _: (x > 0).where(g, g * slope),
    "softplus": _softplus,
    "softplus_backward": _softplus_backward,
    "elu": _elu,
    "elu_backward": _elu_backward,
    "silu": lambda x: x / (1 + (-x).exp()),
    "silu_backward": lambda g, x: g * _sigmoid(x) * (1 + x * (1 - _sigmoid(x))),
}
ARITHMETIC |= {f"logical_{op}": ARITHMETIC[f"bitwise_{op}"] for op in ("and", "or", "xor", "not")}

# These compute in their operands' common dtype, not in that of their result.
TESTS: dict[str, Callable[..., Values]] = {
    **{name: getattr(Values, f"__{name}__") for name in ("lt", "le", "gt", "ge")},
    "eq": Values.eq,
    "ne": Values.ne,
    "isnan": Values.isnan,
    "isinf": lambda x: absolute(x).eq(math.inf) if x.dtype.is_floating_point else x.ne(x),
}
