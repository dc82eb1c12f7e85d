"""A ``torch.distributions`` object with its tensors taken out, so that they can be batched."""

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn
from torch.distributions import (
    Distribution,
    ExpTransform,
    MixtureSameFamily,
    MultivariateNormal,
    Transform,
)
from torch.distributions.constraints import Constraint

from ..numerics.internals import BATCH_SHAPE, INVERSE, LAST_VALUES, MIXTURE_WEIGHTS, SCALE_ROOT
from .each_member import EachMember, broadcasts


class _Inverse(type(ExpTransform().inv)):  # type: ignore[misc]
    """The inverse of a transform. torch's own forgets what it inverts when it is copied."""

    def __getstate__(self) -> dict[str, Any]:
        return dict(vars(self))


class Place(NamedTuple):
    """Where a tensor was: its number, and the rank of what it is broadcast against."""

    number: int
    rank: int


def _attributes(part: Any) -> dict[str, Any]:
    """Return what defines a part, without its caches."""
    found = dict(vars(part))
    if isinstance(part, Transform):
        found |= {} if isinstance(part, _Inverse.__bases__) else {INVERSE: None}
        found |= {LAST_VALUES: (None, None)} if LAST_VALUES in found else {}
    if isinstance(part, MultivariateNormal) and isinstance(part.loc, Tensor):
        for name in "scale_tril", "covariance_matrix", "precision_matrix":
            found.pop(name, None)
        root: Any = found[SCALE_ROOT]
        if root.shape[:-1] != part.loc.shape:
            found[SCALE_ROOT] = root.expand(*part.loc.shape, -1)
    if isinstance(part, MixtureSameFamily):  # torch's sampler wants weights for each member
        weights = part.mixture_distribution
        if weights.batch_shape != part.batch_shape:
            found[MIXTURE_WEIGHTS] = weights.expand(part.batch_shape)
    return found


def _copied(
    value: Any,
    visit: Callable[[Any, str, int], Any],
    reshape: Callable[[torch.Size], torch.Size] = torch.Size,
    name: str = "",
    ranks: tuple[int, int] = (0, 0),
) -> Any:
    """Return a copy with each tensor, place and module visited, and each batch shape changed."""
    if isinstance(value, Tensor | Place | nn.Module):
        return visit(value, name, ranks[0])
    if type(value) in (list, tuple):
        return type(value)(_copied(item, visit, reshape, name, ranks) for item in value)
    if type(value) is dict:
        return {k: _copied(item, visit, reshape, name, ranks) for k, item in value.items()}
    if not isinstance(value, Distribution | Transform | Constraint) or not vars(value):
        return value
    kind = _Inverse if type(value) in _Inverse.__bases__ else type(value)
    twin, attributes, ranks = object.__new__(kind), _attributes(value), (ranks[1], ranks[1])
    if isinstance(value, Distribution):
        ranks = len(value.batch_shape), len(value.batch_shape + value.event_shape)
        attributes[BATCH_SHAPE] = reshape(value.batch_shape)
    vars(twin).update({k: _copied(v, visit, reshape, k, ranks) for k, v in attributes.items()})
    return twin


def _described(value: Any) -> str:
    if isinstance(value, Distribution | Transform | Constraint):
        return f"{id(type(value))}{_described(list(vars(value).items()))}"
    return str([*map(_described, value)]) if type(value) in (list, tuple) else repr(value)


def take_apart(law: Distribution) -> tuple["Family", list[Tensor]]:
    """Return a distribution's family and its tensors."""
    tensors: dict[int, tuple[str, Tensor]] = {}
    modules: list[nn.Module] = []

    def take(part: Any, name: str, rank: int) -> Any:
        if isinstance(part, nn.Module):
            modules.append(part)
            return part
        tensors.setdefault(id(part), (name.strip("_"), part))
        return Place(list(tensors).index(id(part)), rank)

    if BATCH_SHAPE not in vars(law):  # its own __init__ has left out that of Distribution
        Distribution.__init__(law, validate_args=False)
    skeleton = _copied(law, take)
    kinds = [(name, tuple(t.shape), t.dtype) for name, t in tensors.values()]
    return Family(skeleton, kinds, modules), [tensor for _, tensor in tensors.values()]


def as_row(tensors: Sequence[Tensor], like: Tensor) -> Tensor:
    """Return tensors end to end, in the dtype of ``like``."""
    return torch.cat(
        [tensor.reshape(-1).to(like.dtype) for tensor in tensors] or [like.new_zeros(0)]
    )


class Family(NamedTuple):
    """The distributions that differ from one only in the values of its tensors.

    Attributes:
        skeleton: That one, with a ``Place`` for each tensor. It tells types and shapes alone.
        kinds: Each tensor's name, shape and dtype.
        modules: Those that it holds, which all its members share.
    """

    skeleton: Distribution
    kinds: list[tuple[str, tuple[int, ...], torch.dtype]]
    modules: list[nn.Module]

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape of one draw from a member of the family."""
        return tuple(self.skeleton.batch_shape + self.skeleton.event_shape)

    @property
    def description(self) -> str:
        """The family's types, shapes and numbers, which tell it from other families."""
        return _described(self.skeleton)

    def member(self, tensors: Sequence[Tensor], unbatched: int = 0) -> Distribution:
        """Return the distribution that has these tensors, which lack so many leading batch axes."""

        def fill(place: Any, *_: Any) -> Any:
            return tensors[place.number] if type(place) is Place else place

        law = _copied(self.skeleton, fill, lambda shape: torch.Size(shape[unbatched:]))
        return law.family.member(law.tensors) if unbatched and type(law) is EachMember else law

    def batched(self, tensors: Sequence[Tensor], leading: Sequence[int]) -> Distribution:
        """Return many members as one distribution, given tensors with ``leading`` axes for them."""

        def fill(place: Any, *_: Any) -> Any:
            if type(place) is not Place:
                return place
            _, shape, dtype = self.kinds[place.number]  # type: ignore[assignment]
            padding = (1,) * (place.rank - len(shape)) if leading else ()
            piece = tensors[place.number].reshape((*leading, *padding, *shape))
            return piece if dtype.is_floating_point else piece.to(dtype)

        if leading and not broadcasts(self.skeleton):
            return EachMember(self, [fill(Place(k, 0)) for k in range(len(tensors))], leading)
        return _copied(self.skeleton, fill, lambda shape: torch.Size((*leading, *shape)))

    def from_rows(self, rows: Tensor) -> Distribution:
        """Return the members whose ``as_row`` is ``rows (..., n)``, as one batch."""
        return self.batched(rows.split([math.prod(k[1]) for k in self.kinds], -1), rows.shape[:-1])


def by_first_axis(law: Distribution) -> tuple[Family, list[Tensor]]:
    """Return the family of the members along a distribution's first axis, and their tensors.

    Each tensor is led by that axis, or by one of length 1 if the members share it.
    """
    wholes: dict[int, Tensor] = {}

    def first(part: Any, _: str, rank: int) -> Any:
        if not isinstance(part, Tensor) or part.ndim < max(rank, 1):
            return part
        wholes[id(own := part[0])] = part
        return own

    family, tensors = take_apart(_copied(law, first, lambda shape: torch.Size(shape[1:])))
    return family, [wholes.get(id(tensor), tensor[None]) for tensor in tensors]
