"""A function that treats each row of its arguments alike, and its plain evaluation."""

import threading
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any, Protocol

import torch
from torch import Tensor

from ..inspection.user_function import UserFunction

CHUNK_ENTRIES = 2**24

Rows = tuple[Tensor, ...]


def in_chunks(function: Callable[..., Rows], rows: Sequence[Tensor], size: int) -> Rows:
    """Call ``function`` on at most ``size`` rows at a time."""
    count = max([row.shape[0] for row in rows])
    if count <= size:
        return function(*rows)
    number = -(-count // max(size, 1))
    lengths = [(count + k) // number for k in range(number)]
    pieces = [[row] * number if len(row) == 1 else row.split(lengths) for row in rows]
    found = [function(*piece) for piece in zip(*pieces, strict=True)]
    return tuple(
        torch.cat([part.expand(n, *part.shape[1:]) for part, n in zip(parts, lengths, strict=True)])
        for parts in zip(*found, strict=True)
    )


@dataclass(frozen=True)
class Kernel:
    """A pure function whose arguments and outputs have P rows, or one that is shared.

    Attributes:
        function: Returns a tuple of tensors. No row of them depends on another row.
        key: A named function, then whatever else sets the operations, apart from ``user``.
        user: The user's function, which ``function`` reaches through ``outside`` alone.
        work: Rough count of the products per row in its largest matrix operations.
        footprint: Rough count of the intermediate entries per row, which sets the chunk size.
        arbitrary: How many outputs, at the end, are not unique, as eigenvectors are not.
        carried: For ``Runner.repeat``. The function returns which rows are to go on, and then new
            values for its last so many arguments.
        once: Whether it does little but call ``user`` once, so that a compiled step may take it in.
    """

    function: Callable[..., Rows]
    key: tuple[Any, ...]
    user: UserFunction
    work: int = 1
    footprint: int = 1
    arbitrary: int = 0
    carried: int = 0
    once: bool = False

    @property
    def name(self) -> str:
        """The kernel's name in log lines and error messages."""
        return self.key[0].__name__.strip("_")

    def eager(self, *rows: Tensor) -> Rows:
        """Evaluate the kernel in plain torch, in chunks if its rows are many."""
        size = CHUNK_ENTRIES // self.footprint
        if max([row.shape[0] for row in rows]) <= size or self.user.needs_all_rows(rows[0]):
            return self.function(*rows)
        return in_chunks(self.function, rows, size)


class Detour(Protocol):
    """What takes the place of ``outside`` and ``kept`` while a kernel is cut into stages."""

    def call(self, call: Callable[..., Rows], rows: Rows) -> Rows: ...

    def keep(self, rows: Rows) -> Rows: ...


class _Current(threading.local):
    detour: Detour | None = None


_current = _Current()


def outside(call: Callable[..., Rows], user: UserFunction, *rows: Tensor) -> Rows:
    """Return ``call(user, *rows)``. Compiled code may stop here, and leave the call to torch."""
    return call(user, *rows) if _current.detour is None else _current.detour.call(call, rows)


def kept(*rows: Tensor) -> Rows:
    """Return the rows. Code that stops at a later call stores them, and need not repeat them."""
    return rows if _current.detour is None else _current.detour.keep(rows)


@contextmanager
def detoured(detour: Detour) -> Iterator[None]:
    """Hand this thread's calls of ``outside`` and ``kept`` to a detour, for a while."""
    before, _current.detour = _current.detour, detour
    try:
        yield
    finally:
        _current.detour = before
