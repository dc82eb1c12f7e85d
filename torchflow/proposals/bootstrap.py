"""Sampling from the prior."""

from torch import Tensor

from ..numerics.randomness import Random
from ..statespace.particle_laws import ParticleLaws
from ..update.batch import Sample, UpdateBatch
from ..update.density import DensityUpdate
from ..update.whitened import Update
from .base import Proposal


def _weigh(update: Update, u: Tensor) -> tuple[Tensor, Tensor]:
    if isinstance(update, DensityUpdate):
        return update.weighed(u, u.new_zeros(1), update.observation.edged)
    return update.state(u), update.log_likelihood(u)


class BootstrapProposal(Proposal):
    """Draw from the prior and weight by the likelihood. It takes no derivatives."""

    any_density, steers, needs_noise = True, False, False

    def draw(
        self, laws: ParticleLaws, log_weights: Tensor, random: Random
    ) -> tuple[Tensor, Tensor | None]:
        """Return states ``(B, N, d)`` from the prior, by the short way that serves networks."""
        return laws.predicted(laws.prior(), random)

    def forward(self, problem: UpdateBatch, start: Tensor, random: Random) -> Sample:
        states, log_weights = problem.map(_weigh, start, order=0)
        return Sample(states, log_weights)
