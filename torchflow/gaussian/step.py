"""One step of a filter that carries a Gaussian, or a weighted few."""

from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple

import torch
from torch import Tensor

from ..core.state import FilterState
from ..core.step import FilterStep, Outcome
from ..numerics.collectives import log_count, total
from ..numerics.randomness import Random
from ..numerics.tensors import Columns, choose, finite
from ..numerics.weights import effective_size, normalise
from ..observers.alarms import DISTANCE, STRAIN
from ..observers.cloud import HISTORY
from ..statespace.cloud import Cloud
from ..statespace.observations import Frame
from .correction import Correction
from .prediction import Prediction

SWEEPS = {"extended": 0, "unscented": 1, "posterior": 3}


class Updated(NamedTuple):
    """Gaussians ``(B, N, ...)`` that have taken a step.

    Attributes:
        gain: The log density of the observation; -inf where the model failed.
        distance: The observation's squared distance from its prediction.
        misfit: How far the observation function bent, squared, in units of its noise.
        strain: Over 1 where it bent too far for a Gaussian to hold the posterior.
        renewal: The share of fresh noise in the predicted variance, along the axis that has least.
    """

    means: Tensor
    roots: Tensor
    gain: Tensor
    distance: Tensor
    misfit: Tensor
    strain: Tensor
    renewal: Tensor


@dataclass(frozen=True)
class GaussianStep(FilterStep):
    """It carries the means and covariance roots of ``count`` Gaussians, and their weights."""

    method: str
    per_particle: ClassVar[tuple[Any, ...]] = HISTORY
    over_batch: ClassVar[bool] = True
    reports_distance = replayable = True

    @property
    def parts(self) -> list[tuple[Prediction, Correction]]:
        """For each mode, what moves Gaussians on and what updates them. The model keeps them."""
        sweeps, models = SWEEPS[self.method], self.bound.submodels
        for model in models:
            if self.method not in model.parts:
                model.parts[self.method] = (
                    Prediction(model, sweeps > 0),
                    Correction(model, sweeps, self.over_batch),
                )
        return [model.parts[self.method] for model in models]

    @property
    def cure(self) -> str:
        more = "method='posterior' or " * (self.method != "posterior")
        exact = self.bound.traits(False).linear and not self.bound.modes
        return "" if exact else f"Try {more}ParticleFilter"

    @property
    def failure(self) -> str:
        """What to say of a step whose likelihood is not finite."""
        if self.method == "extended":
            return (
                "transition or observation, or the derivative of one, is NaN or infinite at the "
                "mean. In torch.where(c, a, b) both a and b must be finite, so guard a division's "
                "own denominator. Or use method='posterior', which takes no derivative."
            )
        return (
            "the model gave NaN or infinity, or a variance of zero, near the Gaussian's mean. "
            "Try method='extended', which looks at the mean alone, or ParticleFilter."
        )

    @property
    def is_kalman(self) -> bool:
        return self.count == 1

    def kalman_report(self, zeros: Tensor) -> Columns:
        return {"ess": zeros + 1, "log_likelihood_error": zeros}

    def start(self, frame: Frame, random: Random) -> Outcome:
        equal = frame.y.new_zeros(len(frame.y), self.count)
        found = self.updated(0, None, self.count, frame)
        return self.outcome(found, equal - log_count(equal) + found.gain, None, frame)

    def advance(self, carried: Columns, frame: Frame, random: Random) -> Outcome:
        found = self.updated(0, (carried["particles"], carried["roots"]), self.count, frame)
        return self.outcome(found, carried["log_weights"] + found.gain, None, frame)

    def resume(self, state: FilterState, random: Random) -> Columns:
        bound = self.bound
        cloud = bound.cloud_for(state).marginalising(tuple(range(bound.size)), bound.space, random)
        return cloud.named() | {"log_weights": state.log_weights}

    def updated(
        self, mode: int, before: tuple[Tensor, Tensor] | None, count: int, frame: Frame
    ) -> Updated:
        """Move Gaussians on in a mode, or start ``count`` of them, and take in the observation."""
        predict = self.parts[mode][0]
        if before:
            means, roots, works, renewal = predict(*before, frame.inputs, frame.step)
            gain = torch.where(works, torch.zeros_like(renewal), -torch.inf)
        else:
            gain = renewal = frame.y.new_zeros(len(frame.y), count)
            first = predict.bound.start.as_gaussian(len(frame.y))
            means, roots = (x.expand(*gain.shape, *x.shape[2:]) for x in first)
        return self.corrected(mode, means, roots, gain, renewal, frame, starting=not before)

    def corrected(
        self,
        mode: int,
        means: Tensor,
        roots: Tensor,
        gain: Tensor,
        renewal: Tensor,
        frame: Frame,
        starting: bool = True,
    ) -> Updated:
        """Take the observation into predicted Gaussians, which have a ``gain`` so far."""
        if frame.idle:
            zeros = torch.zeros_like(renewal)
            return Updated(means, roots, gain, zeros, zeros, zeros, renewal)
        new_means, new_roots, evidence, *squares = self.parts[mode][1](
            means, roots, frame, starting
        )
        works = finite(evidence)
        means, roots = choose(works, new_means, means), choose(works, new_roots, roots)
        distance, misfit, strain = (torch.where(works, square, 0) for square in squares)
        return Updated(means, roots, gain + evidence, distance, misfit, strain, renewal)

    def outcome(
        self, found: Updated, log_weights: Tensor, modes: Tensor | None, frame: Frame
    ) -> Outcome:
        """Return what to carry and to report of updated Gaussians, given their new weights."""
        bound = self.bound
        if self.over_batch and self.count == 1:  # one Gaussian has all the weight
            gain, weights = log_weights[:, 0], torch.ones_like(log_weights)
            log_weights = torch.zeros_like(log_weights)
        else:
            log_weights, gain, weights = normalise(log_weights)
        bound.checks.require(finite(gain), frame.step, self.failure)
        means = bound.space.canonical(found.means)
        cloud = Cloud(means, modes, found.roots, tuple(range(bound.size)))
        report: Columns = self.summary(cloud, weights) | {"ess": effective_size(weights)}
        report["log_likelihoods"] = (
            gain if frame.blank is None else torch.where(frame.blank, 0, gain)
        )
        report[DISTANCE] = total(weights * found.distance).detach()
        if self.method != "extended" and not all(
            model.sensor.straight for model in bound.submodels
        ):
            report[STRAIN] = total(weights * found.strain).detach()
        return self.completed(Outcome(cloud.named() | {"log_weights": log_weights}, report), found)

    def summary(self, cloud: Cloud, weights: Tensor) -> Columns:
        """Return the mean and the covariance to report: here, those of the one Gaussian."""
        root = cloud.covariance_factors
        assert root is not None
        lower = (root[:, 0] @ root[:, 0].mT).tril()
        return {"mean": cloud.particles[:, 0], "covariance": lower + lower.tril(-1).mT}

    def completed(self, outcome: Outcome, found: Updated) -> Outcome:
        """Add to an outcome what is particular to this kind of step."""
        error = torch.zeros_like(outcome.report["ess"])  # nothing is drawn
        return Outcome(outcome.carried, outcome.report | {"log_likelihood_error": error})
