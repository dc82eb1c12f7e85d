"""Gather a tape's operations into groups, each of which can be a single launch.

A group's work falls into rows that share no memory that is written, such as the sequences of a
batch, or their particles. Some threads of one block take a row through all of the group's stages,
so a barrier is all that they need between one stage and the next.
"""

import math
from collections.abc import Callable, Sequence
from itertools import accumulate
from operator import mul
from typing import NamedTuple

import torch

from ...numerics.tensors import span_of
from .pieces import Piece, pieces_of
from .tape import Call, Tape, View

_MOST_CALLS = 120  # so that a group's pointers fit among a kernel's arguments

Stage = tuple[Piece, ...]  # one that works along an axis, or several that go entry by entry
Suits = Callable[["Group", Sequence[Piece]], bool]  # whether a back end would be quick with them


class Group(NamedTuple):
    """Some operations, and the stages that do them. With no stages, torch does the operation.

    Attributes:
        choices: The numbers of rows that its work can be cut into.
    """

    calls: tuple[Call, ...] = ()
    stages: tuple[Stage, ...] = ()
    choices: frozenset[int] = frozenset()

    @property
    def rows(self) -> int:
        """The number of rows that it is cut into."""
        return max(self.choices)

    @property
    def row_size(self) -> int:
        """The most entries that a stage has in a row."""
        return max(math.prod(s[0].shape) * s[0].length for s in self.stages) // self.rows

    def joined_by(self, call: Call, pieces: Sequence[Piece], suits: Suits) -> "Group | None":
        """Return the group with a further operation, if they can be one launch."""
        if not pieces or (self.calls and not self.stages):
            return None
        if sum(map(len, self.stages)) + len(pieces) > _MOST_CALLS:
            return None
        group = self._replace(calls=(*self.calls, call))
        for piece in pieces:
            group = group._placing(piece)
        return group if suits(group, pieces) else None

    def _placing(self, piece: Piece) -> "Group":
        choices, earliest = frozenset(accumulate(piece.sizes, mul, initial=1)), 0
        choices &= self.choices or choices
        for place, stage in enumerate(self.stages):
            for own, theirs in (pair for other in stage for pair in piece.clashes(other)):
                earliest = max(earliest, place + (own.window != theirs.window))
                if own.window != theirs.window:
                    choices = frozenset(n for n in choices if _keep_to_rows(own, theirs, n))
        stages = list(self.stages)
        for place, (first, *_) in list(enumerate(stages))[earliest:]:
            if first.sizes == piece.sizes and not (first.routine or piece.routine):
                stages[place] += (piece,)
                return Group(self.calls, tuple(stages), choices)
        return Group(self.calls, (*stages, (piece,)), choices)


def _row_stride(view: View, rows: int) -> int | None:
    """Return the n for which each row r of a view lies within entries r n to (r + 1) n."""
    lead = list(accumulate(view.shape, mul)).index(rows) + 1
    sizes, strides = view.shape, view.stride
    even = all(strides[k - 1] == strides[k] * sizes[k] for k in range(1, lead))
    end = view.offset + span_of(sizes[lead:], strides[lead:])
    return strides[lead - 1] if even and end <= strides[lead - 1] else None


def _keep_to_rows(a: View, b: View, rows: int) -> bool:
    """Return whether two views of a block meet only within the same row."""
    return rows == 1 or _row_stride(a, rows) == _row_stride(b, rows) is not None


def groups_of(calls: Sequence[Call], tape: Tape, device: torch.device, suits: Suits) -> list[Group]:
    """Return groups to run in order. Each call joins the first that it can."""
    groups: list[Group] = []
    written, touched = dict[int, int](), dict[int, int]()  # the last group to do so to a block
    for call in calls:
        pieces = pieces_of(call, tape, device)
        waits = [written.get(k, 0) for k in call.reads] + [touched.get(k, 0) for k in call.writes]
        for place in range(max(waits, default=0), len(groups)):
            if joined := groups[place].joined_by(call, pieces, suits):
                groups[place] = joined
                break
        else:
            place = len(groups)
            groups.append(Group().joined_by(call, pieces, suits) or Group((call,)))
        written |= dict.fromkeys(call.writes, place)
        touched |= {k: max(place, touched.get(k, 0)) for k in call.reads + call.writes}
    return groups
