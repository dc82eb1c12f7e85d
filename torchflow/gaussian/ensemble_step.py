"""One step of the ensemble filter: move each member by the model, then transform them together."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from ..core.state import FilterState
from ..core.step import FilterStep, Outcome
from ..numerics.linalg import cholesky
from ..numerics.randomness import Random
from ..numerics.tensors import Columns, choose, finite
from ..observers.alarms import DISTANCE
from ..spaces.tangents import residual
from ..statespace.bound_state_space import BoundStateSpaceModel
from ..statespace.cloud import Cloud
from ..statespace.observations import Frame
from ..statespace.particle_laws import ParticleLaws, is_plain
from ..update.whitened import Reading, read
from .ensemble_update import Neighbours, no_wider, transformed
from .matched_noise import MatchedNoise

LARGEST_REPORTED = 32  # states, beyond which the covariance waits until it is read
_SHARES, _SCORED_SHARES = 4, 8  # in which a curved sensor is taken in, each four times the last
_REACH = 3.0  # predicted deviations, beyond which a fit of a curved sensor is not believed
_FAILED = (
    "the model gave NaN or infinity, or a variance of zero, at a member of the ensemble. "
    "Members move freely, so write a bounded state by its log, or use ParticleFilter."
)


def members_to_match(bound: BoundStateSpaceModel) -> int:
    """Return the fewest members whose noise can have exact moments."""
    push = bound.dynamics.push
    return bound.dimension + max(bound.dimension, len(push.noise) if push else 0) + 2


@dataclass(frozen=True)
class EnsembleStep(FilterStep):
    """It carries ``count`` members of equal weight.

    Attributes:
        inflation: The factor on the members' spread before each update; None to estimate it.
        neighbours: For each state, the observations that reach it and their weights; None for all.
    """

    bound: BoundStateSpaceModel
    inflation: float | Tensor | None
    neighbours: Neighbours | None
    replayable = reports_distance = True

    @property
    def cure(self) -> str:
        return "Use more members, more inflation" + ", or a taper" * (self.neighbours is None)

    def start(self, frame: Frame, random: Random) -> Outcome:
        bound, data = self.bound, (None, frame.inputs, 0, (len(frame.y), self.count), random)
        if bound.start.sizes[1]:  # the caller's own members
            return self._take_in(bound.prior(*data).mean.expand(len(frame.y), -1, -1), frame)
        if bound.start.is_gaussian and self.count > bound.dimension + 1:
            random = MatchedNoise.of(random, frame.y.new_zeros(*data[3], 0))
        return self._take_in(bound.start.draw(*data[:4], random)[0], frame)

    def advance(self, carried: Columns, frame: Frame, random: Random) -> Outcome:
        bound, parents = self.bound, carried["particles"]
        if not is_plain(bound):
            data = parents, frame.inputs, frame.step, (len(parents), self.count), random
            return self._take_in(bound.dynamics.draw(*data)[0], frame)
        laws = ParticleLaws(bound, parents, frame, self.count)
        if self._matches:
            random = MatchedNoise.of(random, self._anomalies(parents))
        members = laws.predicted(laws.prior(), random)[0]
        if laws.alive is not None:
            bound.checks.require(laws.alive.all(1), frame.step, _FAILED)
        return self._take_in(members, frame)

    def resume(self, state: FilterState, random: Random) -> Columns:
        weights, cloud = state.log_weights, self.bound.cloud_for(state)
        if weights.shape[1] != self.count or state.ancestors is not None or state.marginalised:
            raise ValueError(f"state was not made by an EnsembleFilter of {self.count} members.")
        return cloud.named() | {"log_weights": weights}

    @property
    def _matches(self) -> bool:
        return self.count >= members_to_match(self.bound) and not self.bound.dynamics.drawn

    def _anomalies(self, members: Tensor) -> Tensor:
        space, equal = self.bound.space, torch.full_like(members[..., 0], 1 / self.count)
        return space.difference(members, space.mean(members, equal)[:, None])

    def _take_in(self, members: Tensor, frame: Frame) -> Outcome:
        bound, equal = self.bound, torch.full_like(members[..., 0], 1 / self.count)
        gain = distance = torch.zeros_like(equal[:, 0])
        if not frame.idle:
            updated, gain, distance = self._updated(members, equal, frame)
            members = updated if frame.blank is None else choose(frame.blank, members, updated)
        members = bound.space.canonical(members)
        bound.checks.require(finite(gain + members.sum((1, 2))), frame.step, _FAILED)
        if bound.size > LARGEST_REPORTED:
            report: Columns = {"mean": bound.space.mean(members, equal)}
        else:
            report = bound.summary(Cloud(members), equal)
            report["covariance"] = report["covariance"] * (self.count / (self.count - 1))
        report |= {"ess": torch.full_like(gain, self.count), "log_likelihoods": gain}
        carried = {"particles": members, "log_weights": equal.log()}
        return Outcome(carried, report | {DISTANCE: distance.detach()})

    def _updated(self, members: Tensor, equal: Tensor, frame: Frame) -> tuple[Tensor, ...]:
        """Return the new members, log p(y), and y's squared distance from its prediction.

        Unless the sensor is linear, y is taken in by growing shares, with a new fit for each.
        """
        bound, space, before = self.bound, self.bound.space, self._anomalies(members).mT
        straight, wider = bound.sensor.straight and space.flat, self.inflation
        gain = distance = torch.zeros_like(equal[:, 0])
        count = 1 if straight else _SCORED_SHARES if bound.sensor.scores else _SHARES
        for k in range(count):
            share = 3 * 4**k / (4**count - 1)
            mean = space.mean(members, equal)[:, None]
            slopes, miss, reading = self._whitened(members, equal, frame)
            offsets, log_volume, more = transformed(
                space.difference(members, mean).mT,
                math.sqrt(share) * slopes,
                math.sqrt(share) * miss,
                self.neighbours,
                wider,
                None if straight else _REACH,
            )
            offsets = no_wider(offsets, before) if k == count - 1 else offsets
            members, wider = space.retract(mean, offsets.mT), 1.0
            constant = (
                self._excess(members, reading, frame)
                if bound.sensor.scores
                else reading.log_constant
            )
            gain, distance = gain + share * constant + log_volume - more / 2, distance + more
        return members, gain, distance

    def _excess(self, members: Tensor, reading: Reading, frame: Frame) -> Tensor:
        """Return the members' mean log density of y, less the exponent of its stand-in Gaussian.

        That turns the Gaussian's evidence into a bound on the law's own.
        """
        bound = self.bound
        predicted = bound.observation.moments(members, frame.inputs, frame.step)
        assert predicted is not None
        misses = residual(bound.observation_space, frame.y[:, None], predicted.mean).mT
        squares = reading.whitened(misses).square().sum(1)
        return (bound.log_likelihood(members, frame) + squares / 2).mean(1)

    def _whitened(
        self, members: Tensor, equal: Tensor, frame: Frame
    ) -> tuple[Tensor, Tensor, Reading]:
        """Return the slopes and the residual that ``transformed`` takes, and y's whitening."""
        bound, space = self.bound, self.bound.observation_space
        if (predicted := bound.observation.moments(members, frame.inputs, frame.step)) is None:
            raise ValueError(
                "The model gives no mean and variance for each entry of y, which EnsembleFilter "
                "needs. Use ParticleFilter."
            )
        seen = ~frame.y.isnan()
        bound.checks.require(
            (predicted.defined | ~seen[:, None]).flatten(1).all(1), frame.step, _FAILED
        )
        noise = predicted.noise(equal)
        if self.neighbours and noise.ndim == 3:
            raise ValueError("A taper needs independent noise. Give observation_cov as variances.")
        root = noise.sqrt() if noise.ndim == 2 else cholesky(noise)
        centre = space.mean(predicted.mean, equal)[:, None]
        reading = read(residual(space, frame.y, centre[:, 0]), root)
        spread = space.difference(predicted.mean, centre) / math.sqrt(self.count - 1)
        columns = reading.whitened(torch.cat([reading.y[:, None], spread], 1).mT)
        return columns[..., 1:], columns[..., 0], reading
