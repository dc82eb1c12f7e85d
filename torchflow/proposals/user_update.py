"""What a user's proposal is given: each particle's update, in coordinates that suit any model."""

from typing import Any

import torch
from torch import Tensor

from ..inspection.arguments import inputs_in
from ..numerics.tensors import map_tensors
from ..update.batch import UpdateBatch
from ..update.whitened import Update


def _state(update: Update, z: Tensor) -> tuple[Tensor]:
    return (update.state(z),)


def _log_likelihood(update: Update, z: Tensor) -> tuple[Tensor]:
    return (update.log_likelihood(z),)


def _slope(update: Update, z: Tensor) -> tuple[Tensor]:
    return (update.slope(z),)


class UserUpdate:
    """One step's updates, for N particles in each of B sequences.

    A point z, of shape ``(B, N, k)``, is the standard normal noise that takes each particle from
    its parent to its next state. So every particle's prior is N(0, I), whatever the model.
    """

    def __init__(self, problem: UpdateBatch) -> None:
        self._problem = problem

    @property
    def y(self) -> Tensor:
        """Each particle's observation, shape ``(B, N, m)``, with 0 where an entry is missing."""
        return torch.where(self.seen, self._problem.frame.y[:, None], 0)

    @property
    def seen(self) -> Tensor:
        """Which entries of ``y`` are not missing."""
        return ~self._problem.frame.y.isnan()[:, None].expand(*self._problem.shape, -1)

    @property
    def inputs(self) -> Any:
        """This step's inputs: shape ``(B, N, k)``, a dict of tensors ``(B, N, ...)``, or None."""
        inputs = inputs_in(self._problem.frame.inputs)
        return map_tensors(lambda x: x.expand(*self._problem.shape, *x.shape[2:]), inputs)

    def state(self, z: Tensor) -> Tensor:
        """Return the states ``(B, N, d)`` that the noise z leads to. z = 0 gives the prediction."""
        states, problem = self._at(_state, z, order=0), self._problem
        if problem.push:
            states = problem.states_of(states.flatten(0, 1))[0].unflatten(0, problem.shape)
        return states

    def log_likelihood(self, z: Tensor) -> Tensor:
        """Return log p(y | the state at z), shape ``(B, N)``, over the entries that are seen."""
        return self._at(_log_likelihood, z, order=0)

    def slope(self, z: Tensor) -> Tensor:
        """Return the gradient of ``log_likelihood`` in z, shape ``(B, N, k)``."""
        return self._at(_slope, z, order=self._problem.kind.slope_order)

    def _at(self, function: Any, z: Tensor, order: int) -> Tensor:
        problem, shape = self._problem, (*self._problem.shape, self._problem.dimension)
        if z.shape != shape:
            raise ValueError(f"z has shape {tuple(z.shape)}, but needs that of the noise, {shape}.")
        rows = z.flatten(0, 1).to(problem.fields.mean.dtype)
        return problem.map(function, rows, order=order)[0].unflatten(0, problem.shape)
