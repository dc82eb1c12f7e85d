"""What every proposal takes and returns."""

import math
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import torch
from torch import Tensor

from ..inspection.arguments import inputs_in
from ..numerics.errors import AccuracyWarning
from ..numerics.linalg import squared_norm
from ..numerics.randomness import Random
from ..numerics.tensors import map_tensors
from ..restorable import Restorable
from ..update.batch import Sample, UpdateBatch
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


def _weigh(update: Update, z: Tensor, log_density: Tensor) -> tuple[Tensor, Tensor]:
    log_prior = -(squared_norm(z) + update.dimension * math.log(math.tau)) / 2
    return update.state(z), update.log_likelihood(z) + log_prior - log_density


class Proposal(Restorable):
    """How particles take in an observation. To write your own, define ``propose``.

    The filter weights what is proposed by the model itself, so any proposal gives an unbiased
    likelihood, and a better one gives a higher ESS. ``docs/writing-parts.md`` has an example.
    The other methods, and the attributes below, are internal.

    Attributes:
        reports: The names of its diagnostics.
        unbiased: Whether the evidence is unbiased for every observation function.
        stochastic: Whether it draws random numbers along the way, as resample-move needs.
        steers: False if it draws from the prior, so that a simulator may simply be run.
        needs_derivatives: Whether it must differentiate the observation function.
        any_density: Whether it then serves log-likelihoods that are not sums of squares.
        needs_noise: Whether it steers only dynamics that are a function of normal noise.
        direct: Whether it has ``draw``, on the model's own distributions, in place of ``forward``.
        named: False for one that the filter chose, and may choose again.
    """

    reports: tuple[str, ...] = ()
    unbiased = True
    stochastic = any_density = needs_derivatives = direct = False
    needs_noise = True
    named = steers = True
    _bookkeeping = ("_warned",)

    def __init__(self) -> None:
        super().__init__()
        self._warned: set[str] = set()

    def propose(self, update: UserUpdate, noise: Tensor) -> tuple[Tensor, Tensor]:
        """Turn standard normal ``noise (B, N, k)`` into a draw for each particle, on its own.

        Args:
            update: The observation, and the model's functions of a point z. In those coordinates
                each particle's prior is standard normal.
            noise: Fresh draws, from the caller's generator.

        Returns:
            The points z, of shape ``(B, N, k)``, and their log density ``(B, N)`` under this
            proposal, with all its constants.
        """
        raise NotImplementedError(
            f"{type(self).__name__} must define propose(self, update, noise)."
        )

    def forward(self, problem: UpdateBatch, start: Tensor, random: Random) -> Sample:
        """Return a weighted state for each of P updates, from standard normal ``start (P, d)``."""
        noise = start.unflatten(0, problem.shape)
        with random.in_torch():
            returned = self.propose(UserUpdate(problem), noise)
        parts = returned if isinstance(returned, tuple | list) else [returned]
        shapes = [tuple(x.shape) if isinstance(x, Tensor) else type(x).__name__ for x in parts]
        if shapes != [noise.shape, problem.shape]:
            raise ValueError(
                f"{type(self).__name__}.propose must return points of shape {tuple(noise.shape)} "
                f"and their log density of shape {problem.shape}, but it returned {shapes}."
            )
        rows = [part.flatten(0, 1).to(start) for part in parts]
        states, log_weights = problem.map(_weigh, *rows, order=0)
        return Sample(states, log_weights)

    @property
    def is_users(self) -> bool:
        """Whether it is a user's own, which may read the inputs as the user gave them."""
        return type(self).propose is not Proposal.propose

    def review(self, shares: dict[str, float]) -> None:
        """Warn about a run, given each diagnostic's mean per particle and step."""
        if shares.get("failed"):
            self.warn_once(
                "The model returned NaN or infinity for some particles, which got weight zero. "
                "The diagnostic `failed` counts them."
            )

    @contextmanager
    def unheard(self) -> Iterator[None]:
        """Return a context whose warnings no one sees, so that they do not count as given."""
        before = set(self._warned)
        try:
            yield
        finally:
            self._warned &= before

    def warn_once(self, message: str) -> None:
        """Give an ``AccuracyWarning`` unless this proposal has given it before."""
        if message not in self._warned:
            self._warned.add(message)
            warnings.warn(message, AccuracyWarning, stacklevel=3)
