"""Rules that read or write at indices, which may be known only at run time.

Each finds the place of every entry concerned, as a position in the flattened tensor. An index out
of range is a fault, so torch gets the call and raises its own error.
"""

import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..program import Unsupported
from ..values import Values

_MOST_CHOICES = 2048  # entries × places, for a computed tensor at places that are not constant

Indices = Sequence[Values | None]


def _numbering(table: Values) -> Tensor:
    return torch.arange(table.ids.size, device="cpu").view(table.shape)


def _zeros(shape: Sequence[int]) -> Tensor:
    return torch.zeros(shape, dtype=torch.int64, device="cpu")


def _constants(like: Values, numbers: Tensor) -> Values:
    ids = [like.program.constant(number, torch.int64) for number in numbers.flatten().tolist()]
    return Values(like.program, np.reshape(ids, numbers.shape), torch.int64)


def _offset(table: Values, dim: int, index: Values, from_end: bool = False) -> Values:
    if index.dtype == torch.bool or not table.shape:
        raise Unsupported("it indexes by a mask, or indexes a scalar")
    index, size = index.to(torch.int64), table.shape[dim]
    index = (index < 0).where(index + size, index) if from_end else index
    outside = (index < 0) | (index >= size)
    outside.is_fault()
    return outside.where(0, index) * math.prod(table.shape[dim % len(table.shape) + 1 :])


def _places_by_index(table: Values, indices: Indices) -> Values:
    offsets = [_offset(table, d, index, True) for d, index in enumerate(indices) if index]
    moved = sum(offsets[1:], offsets[0])
    zeros = [index and _zeros(moved.shape) for index in indices]
    corners = torch.ops.aten.index(_numbering(table), zeros)
    given = [dim for dim, index in enumerate(indices) if index]
    before = given[0] if given[-1] - given[0] < len(given) else 0  # where the indices' axes go
    after = corners.ndim - before - len(moved.shape)
    return _constants(table, corners) + moved.moved(np.reshape, moved.shape + (1,) * after)


def _places_by_gather(table: Values, dim: int, index: Values) -> Values:
    offset = _offset(table, dim, index)
    return _constants(table, _numbering(table).gather(dim, _zeros(index.shape))) + offset


def _places_by_select(table: Values, dim: int, index: Values) -> Values:
    offset = _offset(table, dim, index)
    after = (1,) * (len(table.shape) - 1 - dim % len(table.shape))
    corners = _constants(table, _numbering(table).narrow(dim, 0, 1))
    return corners + offset.moved(np.reshape, (-1, *after))


def _known(table: Values, places: Values) -> list[int] | None:
    """Return the places as numbers if they are all constants."""
    numbers: list[Any] = [
        table.program.constants.get(place) for place in places.ids.ravel().tolist()
    ]
    if None not in numbers:
        return numbers
    if table.ids.size * places.ids.size > _MOST_CHOICES:
        raise Unsupported("it indexes a large computed tensor, or differentiates a table")
    return None


def _read(table: Values, places: Values) -> Values:
    program, flat = table.program, table.moved(np.ravel)
    first, constant = int(flat.ids[0]), program.constants.keys() >= set(places.ids.flat)
    if first < 0 and not constant and (np.diff(flat.ids) == -1).all():
        source, start = program.locate(first)
        if source in program.tables and program.locate(int(flat.ids[-1]))[0] == source:
            found = (places + start).ids.ravel().tolist()
            ids = [program.apply("gather", table.dtype, place, detail=source) for place in found]
            return table.like(np.reshape(ids, places.shape))
    if (numbers := _known(table, places)) is not None:
        return flat[numbers].moved(np.reshape, places.shape)
    picked = flat[0]
    for position in range(1, table.ids.size):
        picked = places.eq(position).where(flat[position], picked)
    return picked.moved(np.broadcast_to, places.shape)


def _write(table: Values, places: Values, source: Any, add: bool) -> Values:
    flat, numbers = table.like(table.ids.flatten()), _known(table, places)
    source = table.lift(source).to(table.dtype).moved(np.broadcast_to, places.shape)
    source, places = source.moved(np.ravel), places.moved(np.ravel)
    positions = None if numbers is not None else _constants(table, _numbering(flat))
    for k in range(places.ids.size):
        if numbers is not None:
            flat.ids[numbers[k]] = (flat[numbers[k]] + source[k] if add else source[k]).ids
        else:
            flat = places[k].eq(positions).where(flat + source[k] if add else source[k], flat)
    return flat


def _scatter(add: bool) -> Callable[..., Values]:
    def rule(table: Values, dim: int, index: Values, source: Any) -> Values:
        used = source[tuple(map(slice, index.shape))] if isinstance(source, Values) else source
        return _write(table, _places_by_gather(table, dim, index), used, add)

    return rule


def _index_put(table: Values, indices: Indices, source: Values, add: bool = False) -> Any:
    places = _places_by_index(table, indices)
    extra = (0,) * (len(source.shape) - len(places.shape))
    return _write(table, places, source[extra], add)


def _index_add(table: Values, dim: int, index: Values, source: Values) -> Values:
    return _write(table, _places_by_select(table, dim, index), source, True)


def _index(table: Values, indices: Indices) -> Values:
    return _read(table, _places_by_index(table, indices))


INDEXING: dict[str, Callable[..., Values]] = {
    "index": _index,
    "gather": lambda table, *where, **_: _read(table, _places_by_gather(table, *where)),
    "index_select": lambda table, *where: _read(table, _places_by_select(table, *where)),
    "index_put": _index_put,
    "scatter": _scatter(add=False),
    "scatter_add": _scatter(add=True),
    "index_add": _index_add,
}
