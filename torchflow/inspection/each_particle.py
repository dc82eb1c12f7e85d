"""Call a function that was written for one particle on all of them, distributions included."""

from collections.abc import Callable, Sequence
from contextlib import nullcontext
from typing import Any

import torch
from torch import Tensor
from torch.distributions import Distribution

from ..numerics.collectives import current
from .family import Family, take_apart
from .packing import Given
from .vmap_adapter import Batchable


def each_particle(
    function: Callable[..., Any], rows: Sequence[Tensor], given: Given
) -> tuple[Family | None, list[Tensor], list[Tensor]]:
    """Return ``function(*row, given)`` for each particle. What a sequence shares is not copied.

    Args:
        function: It returns a tensor or a distribution.
        rows: Its arguments that differ between particles, each of shape ``(B, N, ...)``.
        given: Those that do not, each of shape ``(B or 1, 1, ...)``.

    Returns:
        The family of a distribution, or None for a tensor; the distribution's tensors or the tensor
        itself, each of shape ``(B, N, ...)``; and the conditions ``(B, N, ...)`` that distributions
        set on their arguments, other than not being NaN.
    """
    like, families = rows[0], list[Family | None]()

    def one(given: Given, *row: Tensor) -> tuple[list[Tensor], list[Tensor]]:
        with Batchable(allow_nan=True) as adapter:
            output = function(*row, given)
        if isinstance(output, int | float):
            output = torch.full((), output, dtype=like.dtype, device=like.device)
        family, tensors = (
            take_apart(output) if isinstance(output, Distribution) else (None, [output])
        )
        families.append(family)
        tensors = [t.to(like) if t.is_floating_point() or not family else t for t in tensors]
        return tensors, adapter.conditions

    def sequence(given: Given, *rows: Tensor) -> Any:
        return torch.vmap(one, (None, *[0] * len(rows)))(given, *rows)

    axes = {key: 0 if len(value) > 1 else None for key, value in given.items()}
    given = {key: value[:, 0] if len(value) > 1 else value[0, 0] for key, value in given.items()}
    with current.recorder.exactly() if current.recorder else nullcontext():
        tensors, conditions = torch.vmap(sequence, (axes, *[0] * len(rows)))(given, *rows)
    return families[0], tensors, conditions
