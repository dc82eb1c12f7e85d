"""Operations across a sequence's particles. Whatever else a step does treats each one alike.

So a step can be recorded on a single particle, with these as the only places where particles meet.
"""

import math
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import torch
from torch import Tensor


class _Current(threading.local):
    recorder: Any = None
    of_particle: Any = None  # the same, if it is recording one particle on behalf of all


current = _Current()


class CannotRecord(Exception):
    """The step does something that only Python can."""


@contextmanager
def recorded_by(recorder: Any) -> Iterator[None]:
    """In this thread, hand these operations to a recorder, or to torch if that is None."""
    before = current.recorder, current.of_particle
    current.recorder = recorder
    current.of_particle = recorder if recorder and recorder.one_particle else None
    try:
        yield
    finally:
        current.recorder, current.of_particle = before


def in_python(reason: str) -> None:
    """Mark work that mixes particles in another way, or whose course depends on their values."""
    if current.recorder:
        raise CannotRecord(reason)


def count_of(weights: Tensor) -> Any:
    """Return the number of particles, which lie along the last axis of ``weights``."""
    return current.of_particle.count(weights.dtype) if current.of_particle else weights.shape[-1]


def log_count(weights: Tensor) -> Any:
    """Return the log of the number of particles, which lie along the last axis."""
    return count_of(weights).log() if current.of_particle else math.log(weights.shape[-1])


def numbering(weights: Tensor) -> Tensor:
    """Return each particle's own index."""
    if current.of_particle:
        return current.of_particle.numbering()
    return torch.arange(weights.shape[-1], device=weights.device)


def total(values: Tensor, axis: int = 1, dtype: torch.dtype | None = None) -> Tensor:
    """Add up along the particles' axis."""
    if current.of_particle:
        return current.of_particle.total(values.to(dtype or values.dtype)).squeeze(axis)
    return values.sum(axis, dtype=dtype)


def peak(values: Tensor) -> Tensor:
    """Return the greatest along the last axis, which is kept. It has no gradient."""
    values = values.detach()
    return (
        current.of_particle.peak(values) if current.of_particle else values.amax(-1, keepdim=True)
    )


def products(a: Tensor, b: Tensor) -> Tensor:
    """Return aᵀ b for ``(B, N, ·)``. For single columns ``bmm`` is several times slower."""
    if current.of_particle:
        return total(a[..., None] * b[..., None, :])
    return (a * b).sum(1, keepdim=True) if b.shape[2] == 1 else torch.bmm(a.mT, b)


def scatter(weights: Tensor, offsets: Tensor) -> Tensor:
    """Return the weighted sum of the outer products of ``offsets (B, N, d)``, exactly symmetric."""
    if current.of_particle:
        lower = total(((weights * offsets)[..., None] * offsets[..., None, :]).tril())
    else:
        lower = products(weights * offsets, offsets).tril()
    return lower + lower.tril(-1).mT


def first(values: Tensor) -> Tensor:
    """Return the first particle of ``(B, N, d)``, with its axis."""
    if current.of_particle:
        return total(torch.where(numbering(values) == 0, values, 0))[:, None]
    return values[:, :1]


def take(values: Tensor, indices: Tensor) -> Tensor:
    """Pick ``indices (B, M)`` along the particle axis of ``values (B, N, ...)``."""
    if current.of_particle:
        return current.of_particle.take(values, indices)
    trailing = values.shape[2:]
    return values.gather(
        1, indices.view(*indices.shape, *[1] * len(trailing)).expand(-1, -1, *trailing)
    )


def sum_by(values: Tensor, indices: Tensor) -> Tensor:
    """Return, at each particle, the sum of the ``values (B, N, ...)`` whose ``indices`` name it."""
    if current.of_particle:
        return current.of_particle.spread(values, indices)
    places = indices.view(*indices.shape, *[1] * (values.ndim - 2)).expand_as(values)
    return torch.zeros_like(values).scatter_add_(1, places, values)


def unless(done: Tensor, work: Callable[..., Any], *rows: Tensor) -> Any:
    """Return ``work(*rows)``, which must leave rows that are ``done`` as they are.

    A compiled step skips it if all are.
    """
    return current.of_particle.unless(done, work, rows) if current.of_particle else work(*rows)
