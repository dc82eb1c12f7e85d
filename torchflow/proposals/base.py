"""What every proposal takes and returns."""

import warnings

from torch import Tensor

from ..numerics.errors import AccuracyWarning
from ..numerics.randomness import Random
from ..restorable import Restorable
from ..update.batch import UpdateBatch
from ..update.sample import Sample


class Proposal(Restorable):
    """Turns draws from the prior into weighted draws from the posterior.

    Attributes:
        reports: The names of its diagnostics.
        unbiased: Whether the evidence is unbiased for every observation function.
        stochastic: Whether it draws random numbers along the way, as resample-move needs.
        steers: False if it draws from the prior, so that a simulator may simply be run.
        needs_derivatives: Whether it must differentiate the observation function.
        any_density: Whether it serves log-likelihoods that are not sums of squares.
        named: False for one that the filter chose, and may choose again.
    """

    reports: tuple[str, ...] = ()
    unbiased = True
    stochastic = any_density = needs_derivatives = False
    named = steers = True
    _bookkeeping = ("_warned",)

    def __init__(self) -> None:
        super().__init__()
        self._warned: set[str] = set()

    def forward(self, problem: UpdateBatch, start: Tensor, random: Random) -> Sample:
        """Solve ``problem`` from the standard normal draws ``start (P, d)``."""
        raise NotImplementedError(f"{type(self).__name__} must define forward().")

    def review(self, shares: dict[str, float]) -> None:
        """Warn about a run, given each diagnostic's mean per particle and step."""
        if shares.get("failed"):
            self.warn_once(
                "The model returned NaN or infinity for some particles, which got weight zero. "
                "The diagnostic `failed` counts them."
            )

    def warn_once(self, message: str) -> None:
        """Give an ``AccuracyWarning`` unless this proposal has given it before."""
        if message not in self._warned:
            self._warned.add(message)
            warnings.warn(message, AccuracyWarning, stacklevel=3)
