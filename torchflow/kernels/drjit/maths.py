"""A program's functions of float64, right to a few roundings and at every edge.

Dr.Jit lacks some, and its own are loose at zeros, NaN, overflow and large angles. In float32 it
uses a GPU's rough instructions, so float32 comes here too, and both devices run the same formulas.
"""

import math
from collections.abc import Callable, Sequence
from functools import cache, reduce
from typing import Any

import drjit as dr
import numpy as np
import torch

_TAU_TAIL = 2.4492935982947064e-16  # 2π less its nearest float
_LOG2_TAIL = 2.3190468138462996e-17
_SIGN = -(2**63)
_STIRLING = 1 / 12, -1 / 360, 1 / 1260, -1 / 1680, 1 / 1188, -691 / 360360, 1 / 156


def _bits(x: Any) -> Any:
    return dr.reinterpret_array(dr.int64_array_t(x), x)


def _isnan(x: Any) -> Any:
    return ~(x == x)  # Dr.Jit's != is false at NaN


def _polynomial(x: Any, coefficients: Sequence[float]) -> Any:
    return reduce(lambda total, c: dr.fma(total, x, c), coefficients[-2::-1], coefficients[-1])


def _odd(function: Callable[[Any], Any]) -> Callable[[Any], Any]:
    return lambda x: dr.select(dr.abs(x) > 0, function(x), x)


def _periodic(function: Callable[[Any], Any]) -> Callable[[Any], Any]:
    def reduced(x: Any) -> Any:
        turns = dr.round(x * (1 / math.tau))
        left = dr.fma(turns, -_TAU_TAIL, dr.fma(turns, -math.tau, x))
        left = dr.select(dr.abs(left) > 7, 0, left)  # floats there lie more than a turn apart
        return function(dr.select(dr.abs(x) < 1e6, x, left))

    return reduced


def copysign(x: Any, sign: Any) -> Any:
    """Return x with the sign bit of ``sign``."""
    return dr.reinterpret_array(type(x), _bits(dr.abs(x)) | (_bits(sign) & _SIGN))


def exp(x: Any) -> Any:
    """Return eˣ."""
    far = dr.abs(x) > 700
    found = dr.exp(dr.select(far, x * 0.5, x))
    return dr.select(far, found * found, found)


def exp2(x: Any) -> Any:
    """Return 2ˣ."""
    shift = dr.select(x > 1000, type(x)(64), dr.select(x < -1000, type(x)(-64), 0))
    return dr.exp2(x - shift) * dr.exp2(shift)


def expm1(x: Any) -> Any:
    """Return eˣ - 1."""
    half = dr.tanh(x * 0.5)
    near = dr.select(dr.abs(x) < 1e-17, x, 2 * half / (1 - half))
    return dr.select(dr.abs(x) < 0.7, near, exp(x) - 1)


def log1p(x: Any) -> Any:
    """Return log(1 + x), by making up for the rounding of that sum."""
    whole = 1 + x
    lost = dr.select((whole > 0) & (whole < math.inf), (x - (whole - 1)) / whole, 0)
    return dr.select(whole == 1, x, dr.log(whole) + lost)


def log10(x: Any) -> Any:
    """Return the logarithm to base 10, which is exact at its powers."""
    found = dr.log(x) * (1 / math.log(10))
    whole = dr.round(found)
    return dr.select(dr.abs(found - whole) <= 2.0**-52 * dr.abs(whole), whole, found)


def _hyperbolic(near: Callable[[Any], Any], odd: bool) -> Callable[[Any], Any]:
    def function(x: Any) -> Any:
        root = dr.exp(dr.abs(x) * 0.5)
        far = (root * 0.5) * root
        return dr.select(dr.abs(x) > 700, copysign(far, x) if odd else far, near(x))

    return function


def atan2(y: Any, x: Any) -> Any:
    """Return the angle of (x, y)."""
    across, up = dr.abs(x), dr.abs(y)
    steep = up > across
    ratio = dr.select(steep, across, up) / dr.select(steep, up, across)
    angle = _odd(dr.atan)(dr.select(up == 0, 0, dr.select(up == across, 1, ratio)))
    angle = dr.select(steep, math.pi / 2 - angle, angle)
    angle = copysign(dr.select(_bits(x) < 0, math.pi - angle, angle), y)
    return dr.select(_isnan(x), x, angle)


def hypot(x: Any, y: Any) -> Any:
    """Return the length of (x, y), scaled by a power of two so that no square overflows."""
    x, y = dr.abs(x), dr.abs(y)
    large, small = (x > 1e150) | (y > 1e150), (x < 1e-140) & (y < 1e-140)
    scale = dr.select(large, type(x)(2.0**-600), dr.select(small, type(x)(2.0**600), 1))
    found = dr.sqrt(dr.fma(x * scale, x * scale, (y * scale) * (y * scale))) / scale
    return dr.select((x == math.inf) | (y == math.inf), math.inf, found)


def _missed(x: Any, log: Any) -> Any:
    """Return what a rounded logarithm lacks, from the series of atanh at x over a power of two."""
    twos = dr.round(log * (1 / math.log(2)))
    near = x * dr.exp2(-twos)
    above = near + 1
    s = (near - 1) / above
    lost = (dr.fma(-s, above, near - 1) - s * (near - (above - 1))) / above
    tail = s * s * s * _polynomial(s * s, [2 / k for k in range(3, 27, 2)])
    return (dr.fma(twos, math.log(2), -log) + 2 * s) + tail + dr.fma(twos, _LOG2_TAIL, 2 * lost)


def pow(x: Any, y: Any) -> Any:
    """Return xʸ, with what the rounding of y log x would lose."""
    base, whole = dr.abs(x), y == dr.trunc(y)
    log = dr.log(base)
    product = y * log
    lost = dr.fma(y, log, -product) + y * _missed(base, log)
    mends = (dr.abs(lost) < 1e-6) & (dr.abs(log) < 700)
    found = exp(product) * (1 + dr.select(mends, lost, 0))
    counted = whole & (y > 0) & (base == dr.trunc(base)) & (found < 2.0**44)
    found = dr.select(counted, dr.round(found), dr.select(base == 1, 1, found))
    found = dr.select(whole & ~(y * 0.5 == dr.trunc(y * 0.5)), copysign(found, x), found)
    undefined = ((x < 0) & (base < math.inf) & ~whole) | _isnan(y)
    return dr.select((y == 0) | (x == 1), 1, dr.select(undefined, math.nan, found))


def fmod(x: Any, y: Any) -> Any:
    """Return the exact remainder, by long division with 48 bits at a time."""
    divisor, works = dr.abs(y), (dr.abs(x) < math.inf) & (dr.abs(y) > 0)

    def divide(left: Any) -> tuple[Any]:
        spare = dr.maximum((_bits(left) >> 52) - (_bits(divisor) >> 52) - 48, 0)
        step = dr.reinterpret_array(type(x), _bits(divisor) + (spare << 52))
        left = dr.fma(-dr.trunc(left / step), step, left)
        return (dr.select(left < 0, left + step, left),)

    start = dr.select(works, dr.abs(x), math.nan)
    (left,) = dr.while_loop((start,), lambda left: left >= divisor, divide, mode="symbolic")
    return copysign(left, x)


@cache
def _erfcx() -> list[float]:
    """Return the coefficients of (1 + 2x) exp(x²) erfc(x), in t = (x - 3) / (x + 3)."""
    t = np.cos(np.pi * (np.arange(400) + 0.5) / 400)
    x = torch.from_numpy(3 * (1 + t) / (1 - t))
    scaled = ((1 + 2 * x) * torch.special.erfcx(x)).numpy()
    series = np.polynomial.Chebyshev.fit(t, scaled, 24, [-1, 1])
    return [float(c.real) for c in series.convert(kind=np.polynomial.Polynomial).coef]


def erfc(x: Any) -> Any:
    """Return 1 - erf(x), with all its digits in the tail."""
    tail = dr.select(x > 30, 30, x)
    square = tail * tail
    scaled = _polynomial((tail - 3) / (tail + 3), _erfcx()) / dr.fma(tail, 2, 1)
    found = scaled * (1 - dr.fma(tail, tail, -square)) * exp(-square)
    return dr.select(x < 0.5, 1 - dr.erf(x), found)


@cache
def _near_two() -> list[float]:
    """Return the Taylor coefficients of lgamma(2 + f) / f."""
    k = torch.arange(2, 28, dtype=torch.float64, device="cpu")
    return [1 - np.euler_gamma, *((-1) ** k * torch.special.zeta(k, 2) / k).tolist()]


def lgamma(x: Any) -> Any:
    """Return log |Γ(x)|: by recurrence from near 2, or Stirling's series; reflected below zero."""
    z = dr.abs(x)
    whole = dr.round(z)
    part = z - whole
    product = dr.select(whole == 0, z * (1 + z), dr.select(whole == 1, z, 1))
    for k in range(2, 12):
        product = dr.select(whole > k, product * (part + k), product)
    log = dr.log(dr.select(z < 12, product, z))
    near = part * _polynomial(part, _near_two()) + dr.select(whole < 2, -log, log)
    far = (z - 0.5) * (log - 1) + (math.log(math.tau) - 1) / 2
    found = dr.select(z < 12, near, far + _polynomial(1 / (z * z), _STIRLING) / z)
    mirrored = -dr.log(z) - dr.log(dr.abs(dr.sin(math.pi * part)) / math.pi) - found
    found = dr.select(x < 0, mirrored, dr.select(found == 0, 0, found))
    return dr.select(z == math.inf, z, found)


FUNCTIONS: dict[str, Callable[..., Any]] = {
    **{f.__name__: f for f in (exp, exp2, expm1, log1p, log10, atan2, hypot, pow)},
    **{f.__name__: f for f in (fmod, erfc, lgamma, copysign)},
    **{name: getattr(dr, name) for name in ("log", "log2", "asin", "acos")},
    **{name: _odd(getattr(dr, name)) for name in ("atan", "tanh", "erf")},
    **{name: _periodic(getattr(dr, name)) for name in ("sin", "cos")},
    "tan": _periodic(lambda x: dr.sin(x) / dr.cos(x)),
    "sinh": _hyperbolic(dr.sinh, odd=True),
    "cosh": _hyperbolic(dr.cosh, odd=False),
}
