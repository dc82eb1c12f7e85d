"""Functions of an angle that are 0 / 0 at zero, in forms whose derivatives are accurate there too.

Each takes the angle's square, since a vector's length has no derivative at zero. For a small
angle it is a power series. That is further out than the value needs, because the closed
form's second derivative loses digits much sooner.
"""

import math
from collections.abc import Callable

import torch
from torch import Tensor


def _limit(like: Tensor) -> float:
    """Return the square of the angle up to which the series serve."""
    return 0.01 if like.dtype == torch.float64 else 0.25


def _series(square: Tensor, coefficient: Callable[[int], float]) -> Tensor:
    """Return the sum of coefficient(j) (-square)ʲ, which is exact to rounding below ``_limit``."""
    *others, last = map(coefficient, range(5))
    found = others.pop() - square * last
    for value in reversed(others):
        found = value - square * found
    return found


def remainders(square: Tensor, *orders: int) -> list[Tensor]:
    """Return what is left of the cosine's or the sine's series from an order on, given θ².

    Orders 0 to 3 give cos θ, sin θ / θ, (1 - cos θ) / θ² and (θ - sin θ) / θ³.
    """
    small = square < _limit(square)
    near, far = torch.where(small, square, 0), torch.where(small, 1, square)
    angle, found = far.sqrt(), []
    for order in orders:
        closed = angle.sin() / angle if order % 2 else angle.cos()
        closed = (1 - closed) / far if order > 1 else closed
        series = _series(near, lambda j, order=order: 1 / math.factorial(2 * j + order))  # type: ignore[misc]
        found.append(torch.where(small, series, closed))
    return found


def squared_length(vectors: Tensor) -> Tensor:
    """Return |v|² along the last axis, which is kept."""
    return (vectors * vectors).sum(-1, keepdim=True)


def arc(across: Tensor, along: Tensor) -> Tensor:
    """Return the vector in the direction of ``across`` whose length is atan2(|across|, along).

    It is NaN at an angle of exactly π, which has no direction.
    """
    square = squared_length(across)
    base = (square + along * along).sqrt() + along  # |across| / base is the half angle's tangent
    small = square < base * base * (_limit(square) / 16)
    inverse = 1 / torch.where(small, base, 1)
    near = torch.where(small, square, 0) * inverse * inverse
    length = torch.where(small, 1, square).sqrt()
    series = 2 * inverse * _series(near, lambda j: 1 / (2 * j + 1))
    return across * torch.where(small, series, torch.atan2(length, along) / length)
