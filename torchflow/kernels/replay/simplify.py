"""Shorten a tape: drop repeated and needless operations, and find those that no step changes."""

from collections.abc import Collection, Iterable
from typing import Any

import torch

from .tape import Call, Tape, View

_aten = torch.ops.aten
_UNCHANGED_BY_ONE = _aten.mul.Tensor, _aten.mul.Scalar, _aten.pow.Tensor_Scalar


def map_views(change: Any, nest: Any) -> Any:
    """Return nested arguments with each ``View`` changed."""
    if isinstance(nest, dict):
        return {key: map_views(change, item) for key, item in nest.items()}
    if isinstance(nest, list | tuple):
        return [map_views(change, item) for item in nest]
    return change(nest) if isinstance(nest, View) else nest


def views_in(nest: Any) -> list[View]:
    """Return the views among nested arguments, in order."""
    found: list[View] = []
    map_views(found.append, nest)
    return found


class Merger:
    """Merges the operations that compute the same thing, and those that compute nothing."""

    def __init__(self, tape: Tape) -> None:
        self.tape, self.same = tape, dict[int, int]()
        self.seen: dict[str, Call] = {}

    def view(self, view: View) -> View:
        """Return the view of whichever block now stands for this one's."""
        return View(self.same.get(view.block, view.block), view.shape, view.stride, view.offset)

    def merged(self, calls: Iterable[Call]) -> list[Call]:
        """Return the calls that are left, reading the blocks that are left."""
        kept = []
        for call in calls:
            args, kwargs = map_views(self.view, (call.args, call.kwargs))
            call = call._replace(
                args=args, kwargs=kwargs, reads=[self.same.get(b, b) for b in call.reads]
            )
            if self.tape.changed.isdisjoint(call.reads + call.writes):
                if self._changes_nothing(call):
                    self.same[call.writes[0]] = call.reads[-1]
                    continue
                if (first := self.seen.setdefault(repr(call[:3]), call)) is not call:
                    self.same.update(zip(call.writes, first.writes, strict=True))
                    continue
            kept.append(call)
        return kept

    def _changes_nothing(self, call: Call) -> bool:
        """Return whether a call only copies a whole block, as ``vmap`` often has it do."""
        op, args = call.op, call.args
        by_one = op in _UNCHANGED_BY_ONE and type(args[1]) in (int, float) and args[1] == 1
        either = op is _aten.where.self and repr(args[1]) == repr(args[2])
        if not (op is _aten.clone.default or by_one or either):
            return False
        source, blocks = args[either], self.tape.blocks
        same_type = blocks[source.block].dtype == blocks[call.writes[0]].dtype
        return same_type and source.window == self.tape.whole(call.writes[0]).window


def needed(calls: list[Call], wanted: Iterable[int]) -> tuple[list[Call], set[int]]:
    """Return the calls that it takes to fill some blocks, and all the blocks that are then read."""
    live, kept = set(wanted), []
    for call in reversed(calls):
        if live.intersection(call.writes):
            live.update(call.reads)
            kept.append(call)
    return kept[::-1], live


def hoisted(
    calls: list[Call], fixed: set[int], changed: Collection[int]
) -> tuple[list[Call], list[Call]]:
    """Split calls into those that read only ``fixed`` blocks, which gains theirs, and the rest."""
    once, each_step = list[Call](), list[Call]()
    for call in calls:
        steady = fixed.issuperset(call.reads) and not any(block in changed for block in call.writes)
        (once if steady else each_step).append(call)
        fixed.update(call.writes if steady else ())
    return once, each_step
