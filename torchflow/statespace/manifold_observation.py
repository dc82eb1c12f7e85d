"""Observations that are points of a manifold, such as a direction or a pose."""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from ..inspection.packing import Given, Key
from ..inspection.user_function import UserFunction
from ..numerics.tensors import is_all_finite
from ..spaces.base import Space
from ..spaces.flat import EUCLIDEAN
from ..spaces.tangents import is_outside, known_axes
from .conversion import refuse_entries
from .function_cache import FunctionCache
from .noise import Noise
from .observation_models import AdditiveObservation
from .observations import Frame, Series


class ManifoldObservation(AdditiveObservation):
    """y = retract(h(x), noise). An update sees h(x) in the tangent at y, where y itself is zero."""

    def __init__(
        self, cache: FunctionCache, h: UserFunction, noise: Noise, space: Space, batch: int
    ) -> None:
        super().__init__(cache, h, noise, space)
        example = h.example.flatten().expand(batch, 1, -1)
        self.given = {Key.Y: example, Key.SEEN: torch.ones_like(example, dtype=torch.bool)}
        self.function = cache.derived(
            h.name, "in the tangent", _tangent_of(h, space), (h, space), h.state, self.given
        )
        self.space, self.straight, self.tensors = EUCLIDEAN, False, [*self.tensors, h.example]

    def target(self, frame: Frame) -> tuple[Tensor, Given]:
        y, seen = frame.y, ~frame.y.isnan()
        zeros = y.new_zeros(len(y), self.noise.size)
        if frame.gaps:
            y = torch.where(seen, y, 0)
            zeros = torch.where(known_axes(self.data_space, seen), zeros, math.nan)
        return zeros, frame.inputs | {Key.Y: y[:, None], Key.SEEN: seen[:, None]}

    def offset(self, x: Tensor, given: Given) -> tuple[Tensor, Tensor]:
        offset = -_tangent_of(self.h, self.data_space)(x, given)
        return offset, known_axes(self.data_space, given[Key.SEEN].flatten())

    def moments(self, x: Tensor, inputs: Given, step: int) -> tuple[Tensor, ...]:
        y, root, alive = super().moments(x, inputs, step)
        alive = self._whole(alive)
        return (
            self.data_space.canonical(torch.where(alive, y, self.h.example.flatten())),
            root,
            alive,
        )

    def inspect(self, series: Series, first: Frame) -> None:
        """Do nothing: a tangent has no size against which rounding could be judged."""

    def admit(self, series: Series) -> None:
        y, space, seen = series.y, self.data_space, ~series.y.isnan()
        if not is_all_finite(y):
            advice = f"It is part of a point of {space}, so mark the rest of that as NaN too."
            partly = ~seen & ~self._whole(~seen)
            refuse_entries("observations", y, partly, series.first_step, advice)
        outside = is_outside(space, torch.where(seen, y, self.h.example.flatten())) & seen
        advice = (
            f"That is not on the manifold {space}. Scale a direction or quaternion to length 1."
        )
        refuse_entries("observations", y, outside, series.first_step, advice)

    def _whole(self, mask: Tensor) -> Tensor:
        """Return where a mask of the components holds for all that have a meaning together."""
        parts = [mask[..., own.start : own.stop] for own, _ in self.data_space.pieces]
        return torch.cat([part.all(-1, keepdim=True).expand_as(part) for part in parts], -1)


def _tangent_of(h: UserFunction, space: Space) -> Callable[[Tensor, Given], Tensor]:
    """Return the function that gives the step from the observation to h(x); 0 if it is missing."""

    def call(x: Tensor, given: Given) -> Tensor:
        value = h(x, given).flatten()
        y = torch.where(given[Key.SEEN].flatten(), given[Key.Y].flatten(), value)
        return space.difference(value, y)

    return call
