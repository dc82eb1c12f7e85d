"""Loops whose length depends on the data, which an exported program can hold."""

from collections.abc import Callable, Sequence
from typing import Any

from torch import Tensor

from .collectives import current, in_python
from .tensors import has_values


def repeated(times: Tensor, work: Callable[..., Any], rows: Sequence[Tensor], what: str) -> Any:
    """Return the ``rows`` after ``work`` has been applied to its own results so many times.

    A recorder without a ``loop`` cannot hold this, and names it as ``what``.
    """
    if loop := getattr(current.recorder, "loop", None):
        return loop(times, work, rows)
    in_python(what)
    for _ in range(int(times) if has_values(times) else 1):
        rows = work(*rows)
    return rows


def if_needed(needed: Tensor, times: int, work: Callable[..., Any], rows: Sequence[Tensor]) -> Any:
    """Return the ``rows`` after ``work`` has been applied to its own results so many times.

    A recorder with a ``loop`` skips that unless some of them are ``needed``.
    """
    if loop := getattr(current.recorder, "loop", None):
        return loop(times * needed.any(), work, rows)
    for _ in range(times):
        rows = work(*rows)
    return rows
