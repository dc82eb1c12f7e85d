"""What a user's filter is given at each step: the data, and the model's answers about points."""

import math
import warnings
from typing import Any

import torch
from torch import Tensor

from ..inspection.arguments import inputs_in
from ..numerics.errors import AccuracyWarning, require_count
from ..numerics.randomness import Random
from ..numerics.tensors import identity, map_tensors
from ..spaces.tangents import known_axes
from ..statespace.bound_state_space import BoundStateSpaceModel
from ..statespace.cloud import Cloud
from ..statespace.observations import Frame

_FAILED = "the model returned NaN or infinity at a point that the filter asked about."


class Row:
    """One step's data for B sequences, with the model as it is at that step.

    Points always have the shape ``(B, N, d)``, for any N.

    Attributes:
        y: The observations, shape ``(B, m)``, with 0 where an entry is missing.
        seen: Which entries of ``y`` are not missing.
    """

    def __init__(self, bound: BoundStateSpaceModel, frame: Frame, random: Random) -> None:
        self._bound, self._frame, self._random = bound, frame, random
        self.seen = ~frame.y.isnan()
        self.y = torch.where(self.seen, frame.y, 0) if frame.gaps else frame.y

    @property
    def inputs(self) -> Any:
        """This step's inputs: shape ``(B, k)``, a dict of tensors ``(B, ...)``, or None."""
        inputs = inputs_in(self._frame.inputs)
        return map_tensors(lambda x: x[:, 0].expand(len(self.y), *x.shape[2:]), inputs)

    def normal(self, *shape: int) -> Tensor:
        """Return standard normal draws of shape ``(B, *shape)``, from the caller's generator."""
        return self._random.normal(len(self.y), *shape)

    def prior(self, parents: Tensor | int) -> tuple[Tensor, Tensor]:
        """Return the next state's mean ``(B, N, d)`` and covariance ``(B, N, d, d)``, by parent.

        In ``start`` there are no parents: pass the number N, for the model's initial state.
        """
        (cloud, shape), frame = self._parents(parents), self._frame
        law = self._bound.law(cloud)
        prior = (
            None if law.drawn else self._bound.prior(cloud, frame.inputs, frame.step, shape, None)
        )
        if prior is None or law.push or prior.dof is not None:
            which = "transition" if cloud else "start"
            raise ValueError(f"The model's {which} is not Gaussian. Use row.draw, not row.prior.")
        if prior.alive is not None:
            self._bound.checks.require(prior.alive.all(1), frame.step, _FAILED)
        covariance = prior.factor @ prior.factor.mT
        return prior.mean.expand(*shape, -1), covariance.expand(*shape, -1, -1)

    def draw(self, parents: Tensor | int) -> Tensor:
        """Return a draw ``(B, N, d)`` of each parent's next state. It serves any dynamics.

        In ``start`` there are no parents: pass the number N, for draws of the initial state.
        """
        (cloud, shape), frame = self._parents(parents), self._frame
        data = cloud and cloud.particles, frame.inputs, frame.step, shape, self._random
        states, score = self._bound.law(cloud).draw(*data)
        if score is not None and score.requires_grad:
            message = "row.draw makes discrete draws here, so gradients leave out their law."
            warnings.warn(message, AccuracyWarning, stacklevel=2)
        return states

    def observation(self, states: Tensor) -> tuple[Tensor, Tensor]:
        """Return the mean ``(B, N, m)`` and covariance ``(B, N, m, m)`` of y given each state.

        A missing entry has mean 0 and variance 1 / 2π, so that its ``y`` of 0 has density 1 and
        tells nothing. An angle's mean is the one within π of ``y``, so the two can be subtracted.
        On a manifold the mean is a point, even where y is missing, and the covariance a tangent's.
        """
        bound, frame, states = self._bound, self._frame, self._points(states)
        moments = bound.observation.moments(states, frame.inputs, frame.step)
        if moments is None or bound.observation.dof is not None:
            raise ValueError(
                "The model gives no mean and covariance of its observations. "
                "Use row.log_likelihood, not row.observation."
            )
        (mean, root, defined), y, seen = moments, self.y[:, None], self.seen[:, None]
        bound.checks.require((defined | ~seen).flatten(1).all(1), frame.step, _FAILED)
        covariance = root.square().diag_embed() if root.ndim == 3 else root @ root.mT
        if (space := bound.observation_space).flat:
            mean = space.aligned(mean, y)
            mean = torch.where(seen, mean, 0) if frame.gaps else mean
        if frame.gaps:
            blank, seen = identity(covariance.shape[-1], y) / math.tau, known_axes(space, seen)
            covariance = torch.where(seen[..., None] & seen[..., None, :], covariance, blank)
        return mean.expand(*states.shape[:2], -1), covariance.expand(*states.shape[:2], -1, -1)

    def log_likelihood(self, states: Tensor) -> Tensor:
        """Return log p(y | x) of the entries that are seen, shape ``(B, N)``, for any model."""
        return self._bound.log_likelihood(self._points(states), self._frame)

    def _parents(self, parents: Tensor | int) -> tuple[Cloud | None, tuple[int, int]]:
        if isinstance(parents, Tensor):
            return Cloud(self._points(parents)), (len(parents), parents.shape[1])
        return None, (len(self.y), require_count("The number of initial states", parents))

    def _points(self, points: Tensor) -> Tensor:
        batch, size = len(self.y), self._bound.size
        if points.ndim != 3 or points.shape[::2] != (batch, size):
            raise ValueError(
                f"The filter gave its row points of shape {tuple(points.shape)}. They need shape "
                f"(B, N, d), which is ({batch}, N, {size}) here."
            )
        return points.to(self.y.dtype)
