"""One step of a filter that carries a Gaussian, or a weighted few."""

from dataclasses import dataclass
from typing import Any, ClassVar

import torch
from torch import Tensor

from ..core.state import FilterState
from ..core.step import FilterStep, Outcome
from ..numerics.collectives import log_count, total
from ..numerics.randomness import Random
from ..numerics.tensors import Columns, choose, finite
from ..numerics.weights import effective_size, normalise
from ..observers.alarms import DISTANCE
from ..observers.history import HISTORY
from ..statespace.bound_state_space import BoundStateSpaceModel
from ..statespace.cloud import Cloud
from ..statespace.observations import Frame
from .correction import Correction
from .prediction import Prediction, first_gaussian

SWEEPS = {"extended": 0, "unscented": 1, "posterior": 3}
_FAILED = (
    "the model gave NaN or infinity, or a variance of zero, near the Gaussian's mean. "
    "Try method='extended', which looks at the mean alone, or ParticleFilter."
)


@dataclass(frozen=True)
class GaussianStep(FilterStep):
    """It carries the means and covariance roots of ``count`` Gaussians, and their weights."""

    bound: BoundStateSpaceModel
    method: str
    per_particle: ClassVar[tuple[Any, ...]] = HISTORY
    over_batch: ClassVar[bool] = True
    reports_distance = replayable = True

    @property
    def parts(self) -> tuple[Prediction, Correction]:
        """What moves the Gaussians on, and what updates them. The model keeps them for the run."""
        if (parts := self.bound.parts.get(self.method)) is None:
            sweeps = SWEEPS[self.method]
            parts = Prediction(self.bound, sweeps > 0), Correction(self.bound, sweeps)
        return self.bound.parts.setdefault(self.method, parts)

    @property
    def cure(self) -> str:
        more = "method='posterior' or " * (self.method != "posterior")
        return "" if self.bound.traits(False).linear else f"Try {more}ParticleFilter"

    def start(self, frame: Frame, random: Random) -> Outcome:
        shape = len(frame.y), self.count
        means, roots = (
            x.expand(*shape, *x.shape[2:]) for x in first_gaussian(self.bound, shape[0])
        )
        equal = frame.y.new_zeros(shape)
        return self.take_in(means, roots, equal - log_count(equal), equal, frame)

    def advance(self, carried: Columns, frame: Frame, random: Random) -> Outcome:
        means, roots, works, renewal = self.parts[0](
            carried["particles"], carried["roots"], frame.inputs, frame.step
        )
        log_weights = torch.where(works, carried["log_weights"], -torch.inf)
        return self.take_in(means, roots, log_weights, renewal, frame)

    def resume(self, state: FilterState, random: Random) -> Columns:
        bound = self.bound
        cloud = bound.cloud_for(state).marginalising(tuple(range(bound.size)), bound.space, random)
        return cloud.named() | {"log_weights": state.log_weights}

    def take_in(
        self, means: Tensor, roots: Tensor, log_weights: Tensor, renewal: Tensor, frame: Frame
    ) -> Outcome:
        """Update weighted Gaussians by the observation, and weight each by its evidence."""
        bound, distance = self.bound, torch.zeros_like(log_weights)
        misfit = distance
        if not frame.idle:
            new_means, new_roots, evidence, distance, misfit = self.parts[1](means, roots, frame)
            works, log_weights = finite(evidence), log_weights + evidence
            means, roots = choose(works, new_means, means), choose(works, new_roots, roots)
            distance, misfit = torch.where(works, distance, 0), torch.where(works, misfit, 0)
        log_weights, gain, weights = normalise(log_weights)
        bound.checks.require(finite(gain), frame.step, _FAILED)
        cloud = Cloud(bound.space.canonical(means), None, roots, tuple(range(bound.size)))
        report: Columns = self.summary(cloud, weights) | {"ess": effective_size(weights)}
        report["log_likelihoods"] = (
            gain if frame.blank is None else torch.where(frame.blank, 0, gain)
        )
        report[DISTANCE] = total(weights * distance).detach()
        outcome = Outcome(cloud.named() | {"log_weights": log_weights}, report)
        return self.completed(outcome, misfit, renewal)

    def summary(self, cloud: Cloud, weights: Tensor) -> Columns:
        """Return the mean and the covariance to report: here, those of the one Gaussian."""
        root = cloud.covariance_factors
        assert root is not None
        lower = (root[:, 0] @ root[:, 0].mT).tril()
        return {"mean": cloud.particles[:, 0], "covariance": lower + lower.tril(-1).mT}

    def completed(self, outcome: Outcome, misfit: Tensor, renewal: Tensor) -> Outcome:
        """Add to an outcome, given how far h bent and how far noise has renewed each Gaussian."""
        error = torch.zeros_like(outcome.report["ess"])  # nothing is drawn
        return Outcome(outcome.carried, outcome.report | {"log_likelihood_error": error})
