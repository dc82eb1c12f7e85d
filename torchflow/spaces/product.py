"""Several spaces side by side."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from ..numerics.linalg import side_by_side
from .base import Piece, Space
from .user_space import UserSpace, as_space


def _shifted(numbers: range, by: int) -> range:
    return range(numbers.start + by, numbers.stop + by)


@dataclass(frozen=True, init=False, repr=False)
class Product(Space):
    """Points that are one point of each space after another, and likewise their tangents.

    A space of your own takes the numbers that the others leave. If there are several, give each a
    ``size``.
    """

    parts: tuple[Space, ...]

    def __init__(self, *spaces: Any) -> None:
        parts: list[Space] = []
        for space in spaces or [None]:
            space = as_space("Each argument of Product", space)
            parts += space.parts if isinstance(space, Product) else [space]
        if sum(part.size is None for part in parts) > 1:
            raise ValueError(
                "Product cannot tell where one of your spaces ends and the next begins. Give each "
                "an attribute size, which is how many numbers its points have."
            )
        object.__setattr__(self, "parts", tuple(parts))

    def __repr__(self) -> str:
        return f"Product({', '.join(map(repr, self.parts))})"

    size = property(lambda self: self._total("size"))
    dimension = property(lambda self: self._total("dimension"))

    @property
    def flat(self) -> bool:  # type: ignore[override]
        return all(part.flat for part in self.parts)

    def retract(self, point: Tensor, tangent: Tensor) -> Tensor:
        return torch.cat(
            [s.retract(x, v) for s, x, v in self._known(point)._steps(point, tangent)], -1
        )

    def reached(self, point: Tensor, tangent: Tensor) -> Tensor:
        return torch.cat([part.reached(x, v) for part, x, v in self._steps(point, tangent)], -1)

    def difference(self, a: Tensor, b: Tensor) -> Tensor:
        return torch.cat([part.difference(x, y) for part, x, y in self._known(a)._each(a, b)], -1)

    def canonical(self, points: Tensor) -> Tensor:
        return torch.cat([part.canonical(x) for part, x in self._each(points)], -1)

    def aligned(self, points: Tensor, reference: Tensor) -> Tensor:
        both = torch.broadcast_tensors(points, reference)
        return torch.cat([part.aligned(x, y) for part, x, y in self._each(*both)], -1)

    def recentred(self, point: Tensor, tangent: Tensor, changes: Tensor) -> Tensor:
        rows = changes.split([part.dimension for part in self.parts], -2)
        steps = zip(self._steps(point, tangent), rows, strict=True)
        parts = [part.recentred(x, v, own).mT for (part, x, v), own in steps]
        return side_by_side(*parts).mT

    def log_volume(self, point: Tensor, tangent: Tensor) -> Tensor:
        logs = [part.log_volume(x, v) for part, x, v in self._steps(point, tangent)]
        return sum(logs[1:], logs[0])

    @property
    def pieces(self) -> list[Piece]:
        return [
            Piece(_shifted(piece.components, component), _shifted(piece.axes, axis))
            for part, component, axis in self._placed()
            for piece in part.pieces
        ]

    @property
    def curved(self) -> tuple[int, ...]:
        return tuple([first + k for part, first, _ in self._placed() for k in part.curved])

    @property
    def angles(self) -> tuple[int, ...]:
        return tuple([first + k for part, _, first in self._placed() for k in part.angles])

    def sized_by(self, point: Tensor) -> "Product":
        """Return the product with the sizes that a user's spaces show at one point."""
        left = len(point) - sum(part.size or 0 for part in self.parts)
        sizes = [part.size or max(left, 1) for part in self.parts]
        pairs = zip(self.parts, self._checked(point, "point", sum(sizes)).split(sizes), strict=True)
        return Product(*[s.sized_by(x) if isinstance(s, UserSpace) else s for s, x in pairs])

    def _mean(self, points: Tensor, weights: Tensor) -> Tensor:
        return torch.cat([s._mean(x, weights) for s, x in self._known(points)._each(points)], -1)

    def _known(self, points: Tensor) -> "Product":
        return self if self.dimension else self.sized_by(points.reshape(-1, points.shape[-1])[0])

    def _total(self, name: str) -> int | None:
        lengths = [getattr(part, name) for part in self.parts]
        return None if None in lengths else sum(lengths)

    def _each(self, *points: Tensor) -> Iterator[Any]:
        """Yield each space, with its part of each of some points."""
        sizes = [part.size for part in self.parts]
        return zip(self.parts, *(self._point(x).split(sizes, -1) for x in points), strict=True)

    def _steps(self, point: Tensor, tangent: Tensor) -> list[tuple[Space, Tensor, Tensor]]:
        """Return each space, with its part of a point and of a tangent."""
        steps = self._tangent(tangent).split([part.dimension for part in self.parts], -1)
        return [(*own, step) for own, step in zip(self._each(point), steps, strict=True)]

    def _placed(self) -> Iterator[tuple[Space, int, int]]:
        """Yield each space, with the numbers of its first component and its first axis."""
        component = axis = 0
        for part in self.parts:
            yield part, component, axis
            component, axis = component + part.size, axis + part.dimension
