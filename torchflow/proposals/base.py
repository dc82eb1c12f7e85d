"""What every proposal takes and returns."""

import math
import warnings
from collections.abc import Iterator
from contextlib import contextmanager

from torch import Tensor

from ..numerics.errors import AccuracyWarning
from ..numerics.linalg import squared_norm
from ..numerics.randomness import Random
from ..restorable import Restorable
from ..update.batch import UpdateBatch
from ..update.sample import Sample
from ..update.whitened import Update
from .user_update import UserUpdate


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
