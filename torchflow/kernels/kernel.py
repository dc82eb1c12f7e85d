"""A function of one row, and its plain batched evaluation."""

from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

CHUNK_ENTRIES = 2**24


@dataclass(frozen=True)
class Kernel:
    """A pure function of one row of each argument.

    Attributes:
        function: Takes tensors without a row axis and returns a tuple of tensors.
        key: Equal for kernels that perform the same operations.
        captured: The tensors that ``function`` reads besides its arguments.
        footprint: Rough count of the intermediate entries per row, which sets the chunk size.
    """

    function: Callable[..., tuple[Tensor, ...]]
    key: Hashable
    captured: Sequence[Tensor] = ()
    footprint: int = 1

    def batched(self, *rows: Tensor) -> tuple[Tensor, ...]:
        """Evaluate by ``vmap``. An argument of one row is shared, and so is work on it alone."""
        count = max(len(row) for row in rows)
        axes = tuple(0 if len(row) == count else None for row in rows)
        arguments = (row if len(row) == count else row[0] for row in rows)
        chunk = max(1, CHUNK_ENTRIES // self.footprint)
        chunked = torch.vmap(self.function, axes, chunk_size=chunk if count > chunk else None)
        return chunked(*arguments)
