"""The tables that tell compiled steps where their tensors lie, and the memory for those."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..schedule import Place, Sequencer
from .scan import Scan

_SMALL = 4096  # entries of a tensor of which a launch keeps an example


class Segment(NamedTuple):
    """Consecutive steps that run the same code."""

    scan: Scan
    start: int
    stop: int


class Spot(NamedTuple):
    """A ``Place`` in the tensor with the number ``slot``. Odd steps may be at an ``other`` spot."""

    slot: int
    offset: int = 0
    per_step: int = 0
    per_sequence: int = 0
    other: "Spot | None" = None

    def at(self, step: int) -> "Spot":
        return self._replace(offset=self.offset + step * self.per_step)


class Table:
    """A sequencer's table for so many steps, which lacks only the tensors' addresses."""

    def __init__(
        self, code: Sequencer, spots: dict[Any, Spot], sizes: tuple[int, int, int]
    ) -> None:
        self.run, self.sizes = code.run, sizes
        self.places = {
            name: Place(0, spot.per_step, spot.per_sequence, 1 if spot.other else -1, None)
            for name, spot in spots.items()
        }
        self.words = code.table(self.places, *sizes[1:])
        used = [(4 * k, spots[name]) for k, name in enumerate(code.names) if name in spots]
        self.fixed = [(word, spot.slot, spot.offset) for word, spot in used]
        self.turning = [(word, *spot.other[:2]) for word, spot in used if spot.other]

    def __call__(self, addresses: list[int], reverse: bool) -> bool:
        words = self.words[:]
        for word, slot, offset in self.fixed:
            words[word] = addresses[slot] + offset
        for word, slot, offset in self.turning:
            words[word + 1] = addresses[slot] + offset - words[word]
        return self.run(words, *self.sizes, reverse)


class Memory:
    """The tensors that each call allocates, numbered from ``first``."""

    def __init__(self, first: int, device: torch.device) -> None:
        self.first, self.device, self.likes = first, device, list[Tensor]()

    def add(self, shape: Sequence[int], dtype: torch.dtype) -> int:
        like = torch.empty((), dtype=dtype, device=self.device).expand(shape)
        self.likes.append(like.contiguous() if like.numel() <= _SMALL else like)
        return self.first + len(self.likes) - 1

    def __call__(self) -> list[Tensor]:
        return [*map(torch.empty_like, self.likes)]
