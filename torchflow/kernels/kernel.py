"""A function that treats each row of its arguments alike, and its plain evaluation."""

from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from ..inspection.user_function import UserFunction

CHUNK_ENTRIES = 2**24

Rows = tuple[Tensor, ...]


def in_chunks(function: Callable[..., Rows], rows: Sequence[Tensor], size: int) -> Rows:
    """Call ``function`` on at most ``size`` rows at a time."""
    count = max([len(row) for row in rows])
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
        key: Equal for kernels that perform the same operations.
        captured: The tensors that ``function`` reads besides its arguments.
        footprint: Rough count of the intermediate entries per row, which sets the chunk size.
    """

    function: Callable[..., Rows]
    key: Hashable
    captured: Sequence[Tensor] = ()
    footprint: int = 1

    def batched(self, *rows: Tensor) -> Rows:
        """Evaluate in torch."""
        return in_chunks(self.function, rows, CHUNK_ENTRIES // self.footprint)


def outside(call: Callable[..., Rows], function: UserFunction, *rows: Tensor) -> Rows:
    """Return ``call(function, *rows)``. It is how a kernel reaches the user's function."""
    return call(function, *rows)
