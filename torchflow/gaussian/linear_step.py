"""The Kalman filter's step for a start of infinite variance, or a sensor without noise."""

from dataclasses import dataclass
from typing import Any, ClassVar

import torch
from torch import Tensor

from ..core.state import FilterState
from ..core.step import Outcome
from ..numerics.linalg import cholesky, log_diagonal, nonsingular, triangle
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

# The q directions whose variance is still infinite, as the columns of d rows. Below are their tilt,
# and q rows of their inner products as directions of the start, which scale the evidence.
_DIFFUSE = ("carried",)


def _log_volume(products: Tensor) -> Tensor:
    return log_diagonal(cholesky(nonsingular(products)))


def _exact(update: Update, root: Tensor, diffuse: Tensor, linked: bool) -> tuple[Tensor, ...]:
    size = update.dimension
    found = exactly(update, root, diffuse[:, : size + 1], linked)
    if linked:
        return found._replace(root=triangle(found.root, singular=True))
    moved, _, kept, tilt = found.diffuse.tensor_split([size, 2 * size, -1], 1)
    before = diffuse[:, size + 1 :]
    products = kept.mT @ before @ kept
    evidence = found.evidence + _log_volume(before) - _log_volume(products)
    root, diffuse = (
        triangle(found.root[:, :size], singular=True),
        torch.cat([moved, tilt, products], 1),
    )
    return found.shift[:, :size], root, diffuse, evidence, found.distance


def _slope(target: Target, mean: Tensor) -> tuple[Tensor]:
    return (target.linearised(mean, identity(mean.shape[1], mean)[None], False).slope,)


def _moved(target: Target, mean: Tensor, diffuse: Tensor) -> tuple[Tensor]:
    directions, rest = diffuse.tensor_split([mean.shape[1]], 1)
    moved = product(_slope(target, mean)[0], directions)
    return (torch.cat([moved, rest.expand(len(moved), -1, -1)], 1),)


def with_infinities(covariance: Tensor, diffuse: Tensor) -> Tensor:
    """Return a covariance with ±inf wherever the ``diffuse`` directions add to it."""
    overlap = product(diffuse, diffuse.mT).detach()
    covariance = torch.where(overlap > 0, torch.inf, covariance)
    return torch.where(overlap < 0, -torch.inf, covariance)


@dataclass(frozen=True)
class LinearStep(GaussianStep):
    """Beside a Gaussian, it carries the directions that no reading has settled, for ``exactly``."""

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
        size, free = self.bound.size, max(1, len(self.bound.start.diffuse))
        diffuse = state.particles.new_zeros(len(state.particles), 1, size + 1 + free, free)
        if isinstance(given := state.carried, Tensor) and given.shape[3:] == (free,):
            diffuse[:, :, : given.shape[2]] = given  # a stored one may have the first rows alone
        return super().resume(state, random) | {_DIFFUSE: diffuse}

    def first(self, frame: Frame) -> tuple[Tensor, Tensor, Tensor]:
        """Return the start's means, roots and diffuse directions; one of zeros if it has none."""
        start, unit = self.bound.start, identity(self.bound.size + 1, frame.y)
        diffuse = picked(unit, start.diffuse) if start.diffuse else 0 * unit[:, :1]
        diffuse = torch.cat([diffuse, diffuse.mT @ diffuse])
        parts = *start.as_gaussian(len(frame.y)), diffuse[None, None]
        means, roots, diffuse = (part.expand(len(frame.y), 1, *part.shape[2:]) for part in parts)
        return means, roots, diffuse

    def moved(self, means: Tensor, diffuse: Tensor, frame: Frame) -> Tensor:
        """Return the diffuse directions after the dynamics."""
        return (
            self._of_dynamics(_moved, frame, means, diffuse)
            if self.bound.start.diffuse
            else diffuse
        )

    def slope(self, means: Tensor, frame: Frame) -> Tensor:
        """Return the dynamics' matrices, ``(B, 1, d, d)``."""
        return self._of_dynamics(_slope, frame, means)

    def _of_dynamics(self, work: Any, frame: Frame, means: Tensor, *more: Tensor) -> Tensor:
        needed = means.new_ones(1, 1, self.bound.size, dtype=torch.bool)
        target = self.parts[0][0].function, frame.inputs, needed, self.bound.space
        return for_each_gaussian(self.bound.runner, work, target, means, *more)[0]

    def conditioned(
        self, means: Tensor, roots: Tensor, diffuse: Tensor, frame: Frame, linked: bool = False
    ) -> list[Tensor]:
        """Return a ``Conditioned`` with a lower root. Unless ``linked``, only what tells of x."""
        problem = self.bound.updates(Prior.at(means), None, frame, (len(means), 1))[0]
        rows = (as_rows(part, problem.shape) for part in (roots, diffuse))
        return [part[:, None] for part in problem.map(_exact, *rows, linked=linked)]

    def _take_in(self, means: Tensor, roots: Tensor, diffuse: Tensor, frame: Frame) -> Outcome:
        shift, roots, left, gain, distance = self.conditioned(means, roots, diffuse, frame)
        zeros = torch.zeros_like(gain)
        found = Updated(means + shift, roots, gain, distance, zeros, zeros, zeros)
        carried, report = self.outcome(found, gain, None, frame)
        if self.bound.start.diffuse:
            before, after = (rows[:, 0, : self.bound.size] for rows in (diffuse, left))
            report["covariance"] = with_infinities(report["covariance"], after)
            report[UNBOUNDED] = (after - before).detach().abs().sum((1, 2))
        return Outcome(carried | {_DIFFUSE: left}, report)
