"""Some of a model's tensors as one vector of numbers that are free of constraints."""

import itertools
import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn
from torch.distributions import (
    StickBreakingTransform,
    Transform,
    biject_to,
    constraints,
    transform_to,
)
from torch.distributions.constraints import Constraint
from torch.nn.functional import logsigmoid

from ..numerics.internals import INVERSE, LAST_VALUES
from ..statespace.covariances import LearnableCovariance
from ..statespace.swapping import Values, named_tensors

_TRIANGULAR = constraints.positive_definite, constraints.lower_cholesky


class _StickBreaking(StickBreakingTransform):
    """torch's map onto a simplex, by sums of logarithms, since ``cumprod`` does not compile."""

    def __call__(self, x: Tensor) -> Tensor:
        x = x - torch.ones_like(x).cumsum(-1).flip(-1).log()
        nothing, left = torch.zeros_like(x[..., :1]), logsigmoid(-x).cumsum(-1)
        return (torch.cat([logsigmoid(x), nothing], -1) + torch.cat([nothing, left], -1)).exp()


class _Block(NamedTuple):
    """One tensor. Of the entries of ``start``, which is unconstrained, only the ``live`` vary."""

    transform: Transform
    start: Tensor
    live: Tensor | None

    @property
    def size(self) -> int:
        return self.start.numel() if self.live is None else len(self.live)

    def unconstrained(self, piece: Tensor) -> Tensor:
        if self.live is not None:
            whole = self.start.to(piece).flatten().expand(*piece.shape[:-1], -1)
            piece = whole.index_copy(-1, self.live, piece)
        return piece.reshape((*piece.shape[:-1], *self.start.shape))

    def flat(self, free: Tensor) -> Tensor:
        return free.flatten() if self.live is None else free.flatten()[self.live]


def _described(part: Any) -> Any:
    if isinstance(part, Transform):
        own = [value for name, value in vars(part).items() if name not in (INVERSE, LAST_VALUES)]
        return type(part), _described(own)
    return [*map(_described, part)] if isinstance(part, list | tuple) else part


def transform_for(support: Any) -> Transform:
    """Return the map from free numbers onto a set."""
    if support is constraints.simplex:
        return _StickBreaking()
    return (transform_to if support in _TRIANGULAR else biject_to)(support)


def labels_of(name: str, shape: torch.Size) -> list[str]:
    """Return a name for each entry of a tensor, such as ``weight[0, 1]``."""
    return [f"{name}{list(index) or ''}" for index in itertools.product(*map(range, shape))]


class Coordinates:
    """Maps points ``(..., k)``, at which any numbers are valid, to a model's named tensors.

    Args:
        model: The model.
        supports: The tensors that vary, each with the set that it must stay in.

    Attributes:
        start: The point of the model's values, in float64. It is not finite outside a support.
        owners: For each coordinate, the name of its tensor.
        labels: For each, the entry that it sets, or the tensor's name if it sets several.
        logarithmic: For each, whether it is a logarithm or the like, and so has no units.
    """

    def __init__(self, model: nn.Module, supports: Mapping[str, Constraint]) -> None:
        known = named_tensors(model)
        self.blocks: dict[str, _Block] = {}
        self.owners, self.labels, self.logarithmic = list[str](), list[str](), list[bool]()
        for name, support in supports.items():
            value, (path, _, own) = known[name].detach().double(), name.rpartition(".")
            learnable = isinstance(model.get_submodule(path), LearnableCovariance)
            while isinstance(support, constraints.independent):
                support = support.base_constraint
            transform = transform_for(support)
            start, live = transform.inv(value).clone(), None
            if support in _TRIANGULAR or (learnable and own == "mixing" and not support.event_dim):
                live = torch.ones_like(start).tril(-learnable).flatten().nonzero()[:, 0]
            self.blocks[name] = block = _Block(transform, start, live)
            entries = labels_of(name, value.shape) if not support.event_dim else None
            places = range(block.size) if live is None else live.tolist()
            self.labels += [entries[place] if entries else name for place in places]
            self.owners += [name] * block.size
            unitless = torch.full_like(start, learnable or support is not constraints.real)
            if support in _TRIANGULAR:
                unitless = unitless.tril().triu()
            self.logarithmic += block.flat(unitless).bool().tolist()
        self.start = torch.cat([block.flat(block.start) for block in self.blocks.values()])

    @property
    def parts(self) -> Any:
        """All that decides what ``decode`` does, as types, numbers and tensors."""
        return _described(list(self.blocks.items()))

    def split(self, points: Tensor) -> list[Tensor]:
        """Return the coordinates of each tensor."""
        return list(points.split([block.size for block in self.blocks.values()], -1))

    def unconstrained(self, points: Tensor) -> Values:
        """Return each tensor before its transform."""
        pairs = zip(self.blocks.items(), self.split(points), strict=True)
        return {name: block.unconstrained(piece) for (name, block), piece in pairs}

    def decode(self, points: Tensor) -> Values:
        """Return the named values, with the leading axes and the dtype of ``points``."""
        free = self.unconstrained(points)
        return {k: self.blocks[k].transform(v.clone()).to(points.dtype) for k, v in free.items()}

    def log_jacobian(self, points: Tensor) -> Tensor:
        """Return the log volume ``(C,)`` that ``decode`` gives to a unit volume at ``(C, k)``."""
        terms = []
        for block, free in zip(
            self.blocks.values(), self.unconstrained(points).values(), strict=True
        ):
            if (image := block.transform.codomain) in _TRIANGULAR:  # torch has no formula for these
                logs, size = free.diagonal(0, -2, -1), free.shape[-1]
                powers = size + 1 - torch.arange(size, device=free.device)
                term = logs if image is constraints.lower_cholesky else powers * logs + math.log(2)
            else:
                term = block.transform.log_abs_det_jacobian(free, block.transform(free.clone()))
            terms.append(term.reshape(len(points), -1).sum(1))
        return torch.stack(terms).sum(0)

    def encode(self, values: Values) -> Tensor:
        """Return the point ``(k,)`` of one set of values."""
        return torch.cat([b.flat(b.transform.inv(values[k])) for k, b in self.blocks.items()])

    def entries(self, point: Tensor) -> Tensor:
        """Return all entries of the tensors at one point, end to end."""
        return torch.cat([value.flatten() for value in self.decode(point).values()])
