"""The Kalman filter's step for a start of infinite variance, or a sensor without noise."""

from dataclasses import dataclass
from typing import Any, ClassVar

import torch
from torch import Tensor

from ..core.state import FilterState
from ..core.step import Outcome
from ..numerics.linalg import triangle
from ..numerics.randomness import Random
from ..numerics.tensors import Columns, identity
from ..observers.cloud import HISTORY
from ..observers.innovations import UNBOUNDED
from ..statespace.bound_state_space import BoundStateSpaceModel
from ..statespace.laws.base import Prior
from ..statespace.observations import Frame
from ..update.batch import as_rows
from ..update.exact import exactly, product
from ..update.marginal import picked
from ..update.whitened import Update
from .linearisation import Target, for_each_gaussian
from .step import GaussianStep, Updated

_DIFFUSE = ("carried",)  # the directions in which the variance is still infinite


def _exact(update: Update, root: Tensor, diffuse: Tensor, linked: bool) -> tuple[Tensor, ...]:
    found, rows = exactly(update, root, diffuse), None if linked else update.dimension
    shift, root, diffuse = (part[:, :rows] for part in found[:3])
    return shift, triangle(root, singular=True), diffuse, *found[3:]


def _moved(target: Target, mean: Tensor, diffuse: Tensor) -> tuple[Tensor]:
    slope = target.linearised(mean, identity(mean.shape[1], mean)[None], False).slope
    return (product(slope, diffuse),)


def with_infinities(covariance: Tensor, diffuse: Tensor) -> Tensor:
    """Return a covariance with ±inf wherever the ``diffuse`` directions add to it."""
    overlap = product(diffuse, diffuse.mT).detach()
    covariance = torch.where(overlap > 0, torch.inf, covariance)
    return torch.where(overlap < 0, -torch.inf, covariance)


@dataclass(frozen=True)
class LinearStep(GaussianStep):
    """Beside a Gaussian, it carries the directions ``(B, 1, d, q)`` that no reading has settled."""

    bound: BoundStateSpaceModel
    per_particle: ClassVar[tuple[Any, ...]] = (*HISTORY, _DIFFUSE)

    failure = (
        "a reading without noise contradicts what is already known exactly, or the model gave NaN "
        "or infinity. Check the data, or give observation_cov some variance."
    )

    def start(self, frame: Frame, random: Random) -> Outcome:
        return self._take_in(*self.first(frame), frame)

    def advance(self, carried: Columns, frame: Frame, random: Random) -> Outcome:
        data = carried["particles"], carried["roots"], frame.inputs, frame.step
        means, roots, works, _ = self.parts[0][0](*data)
        diffuse = self.moved(data[0], carried[_DIFFUSE], frame)
        return self._take_in(torch.where(works[..., None], means, torch.nan), roots, diffuse, frame)

    def resume(self, state: FilterState, random: Random) -> Columns:
        shape = *state.particles.shape, max(1, len(self.bound.start.diffuse))
        fits = isinstance(state.carried, Tensor) and state.carried.shape == shape
        diffuse = state.carried if fits else state.particles.new_zeros(shape)
        return super().resume(state, random) | {_DIFFUSE: diffuse}

    def first(self, frame: Frame) -> tuple[Tensor, Tensor, Tensor]:
        """Return the start's means, roots and diffuse directions; one of zeros if it has none."""
        start, unit = self.bound.start, identity(self.bound.size, frame.y)
        diffuse = picked(unit, start.diffuse) if start.diffuse else 0 * unit[:, :1]
        parts = *start.as_gaussian(len(frame.y)), diffuse[None, None]
        means, roots, diffuse = (part.expand(len(frame.y), 1, *part.shape[2:]) for part in parts)
        return means, roots, diffuse

    def moved(self, means: Tensor, diffuse: Tensor, frame: Frame) -> Tensor:
        """Return the diffuse directions after the dynamics."""
        bound = self.bound
        if not bound.start.diffuse:
            return diffuse
        needed = means.new_ones(1, 1, bound.size, dtype=torch.bool)
        target = self.parts[0][0].function, frame.inputs, needed, bound.space
        return for_each_gaussian(bound.runner, _moved, target, means, diffuse)[0]

    def conditioned(
        self, means: Tensor, roots: Tensor, diffuse: Tensor, frame: Frame, linked: bool = False
    ) -> list[Tensor]:
        """Return a ``Conditioned`` with a lower root: the rows of x, or if ``linked`` all rows."""
        problem = self.bound.updates(Prior.at(means), None, frame, (len(means), 1))[0]
        rows = (as_rows(part, problem.shape) for part in (roots, diffuse))
        return [part[:, None] for part in problem.map(_exact, *rows, linked=linked)]

    def _take_in(self, means: Tensor, roots: Tensor, diffuse: Tensor, frame: Frame) -> Outcome:
        shift, roots, left, gain, distance = self.conditioned(means, roots, diffuse, frame)
        zeros = torch.zeros_like(gain)
        found = Updated(means + shift, roots, gain, distance, zeros, zeros, zeros)
        carried, report = self.outcome(found, gain, None, frame)
        if self.bound.start.diffuse:
            report["covariance"] = with_infinities(report["covariance"], left[:, 0])
            report[UNBOUNDED] = (left - diffuse).detach().abs().sum((1, 2, 3))
        return Outcome(carried | {_DIFFUSE: left}, report)
