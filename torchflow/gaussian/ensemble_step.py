"""One step of the ensemble filter: move each member by the model, then transform them together."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from ..core.state import FilterState
from ..core.step import FilterStep, Outcome
from ..numerics.linalg import Posterior, cholesky, inverse_square_root, solve_columns, squared_norm
from ..numerics.randomness import Random
from ..numerics.tensors import Columns, choose, finite
from ..observers.alarms import DISTANCE
from ..spaces.tangents import residual
from ..statespace.bound_state_space import BoundStateSpaceModel
from ..statespace.cloud import Cloud
from ..statespace.observations import Frame
from ..statespace.particle_laws import ParticleLaws, is_plain
from ..update.whitened import read
from .linearisation import covariance_root

_ITERATIONS = 3  # of the estimate of inflation
_TRUST = 2.0  # in the ensemble's own spread, against what the innovation says of it
LARGEST_REPORTED = 32  # states, beyond which the covariance waits until it is read
_SHARES = 1 / 85, 4 / 85, 16 / 85, 64 / 85
_REACH = 3.0  # predicted deviations, beyond which a fit of a curved sensor is not believed
_FAILED = (
    "the model gave NaN or infinity, or a variance of zero, at a member of the ensemble. "
    "Members move freely, so write a bounded state by its log, or use ParticleFilter."
)


def neighbours_in(taper: Tensor) -> tuple[Tensor, Tensor]:
    """Return, for each state, the k observations that reach it ``(d, k)``, and their weights."""
    taper = taper.to_sparse_coo().coalesce()
    (rows, columns), weights = taper.indices(), taper.values()
    counts = rows.bincount(minlength=len(taper))
    places = torch.arange(len(rows), device=rows.device) - (counts.cumsum(0) - counts)[rows]
    shape = len(taper), max(1, int(counts.max()))
    index = rows.new_zeros(shape).index_put((rows, places), columns)
    return index, weights.new_zeros(shape).index_put((rows, places), weights)


def estimated_inflation(slopes: Tensor, residual: Tensor) -> Tensor:
    """Return the factor ``(P,)`` on the covariance that a finite ensemble calls for.

    It is the fixed point of Bocquet's finite-size filter (2011), made 1 when nothing is learned.
    """
    factor = residual.new_ones(len(residual))
    for _ in range(_ITERATIONS):
        shift = Posterior(slopes, residual, factor).mean
        factor = 1 + squared_norm(shift) / (_TRUST * slopes.shape[2])
    return factor


def transformed(
    anomalies: Tensor,
    slopes: Tensor,
    residual: Tensor,
    neighbours: tuple[Tensor, Tensor] | None,
    inflation: float | Tensor | None,
    reach: float | None,
) -> tuple[Tensor, Tensor, Tensor]:
    """Update an ensemble by an observation whose noise is standard normal.

    This is the ensemble transform: a square-root update in the space of the members.

    Args:
        anomalies: The members less their mean, shape ``(B, d, N)``.
        slopes: Their predictions less the mean one, over √(N - 1); ``(B, m, N)``.
        residual: The observation less the mean prediction, shape ``(B, m)``.
        neighbours: What ``neighbours_in`` returns, if each state is to have an update of its own.
        inflation: The factor on the members' spread; None to estimate it.
        reach: The most predicted deviations by which an entry of the residual may move the mean.

    Returns:
        The members' offsets from the old mean; and, of the residual's prediction, minus the log
        determinant of a root and the squared distance. With neighbours, entries are scored alone.
    """
    shape, variances, believed = anomalies.shape, 1 + slopes.square().sum(2), residual
    if reach:
        believed = residual.clamp(-reach * variances.sqrt(), reach * variances.sqrt())
    if neighbours:
        scores = variances.log().sum(1) / -2, (residual.square() / variances).sum(1)
        index, roots = neighbours[0], neighbours[1].sqrt()
        anomalies = anomalies.reshape(-1, 1, shape[2])
        slopes = (slopes[:, index] * roots[..., None]).flatten(0, 1)
        residual = believed = (believed[:, index] * roots).flatten(0, 1)
    if inflation is None:
        inflation = estimated_inflation(slopes, believed).sqrt()[:, None, None]
    posterior = Posterior(inflation * slopes, residual)
    weights = posterior.gain(believed) if reach else posterior.mean
    offsets = _offsets(inflation * anomalies, posterior, weights).reshape(shape)
    if not neighbours:
        scores = posterior.log_volume(), 2 * (posterior.log_volume() - posterior.log_evidence())
    return offsets, *scores


def _offsets(anomalies: Tensor, posterior: Posterior, weights: Tensor) -> Tensor:
    """Return the anomalies, shrunk by the posterior's symmetric root and shifted by ``weights``."""
    slopes = posterior.jacobian
    shift = anomalies @ weights[..., None] / (slopes.shape[2] - 1) ** 0.5
    gram = slopes @ slopes.mT if posterior.wide else slopes.mT @ slopes
    shrink = inverse_square_root(posterior.unit + gram)
    if not posterior.wide:
        return shift + anomalies @ shrink
    # (I + JᵀJ)^-½ is I - Jᵀ (I + T)⁻¹ T² J, where T is (I + J Jᵀ)^-½.
    root = torch.linalg.cholesky_ex(posterior.unit + shrink).L
    half = solve_columns(root, shrink @ (shrink @ (slopes @ anomalies.mT)))
    pulled = solve_columns(root.mT, half, upper=True)  # cholesky_solve is slow on a GPU
    return shift + anomalies - pulled.mT @ slopes


@dataclass(frozen=True)
class EnsembleStep(FilterStep):
    """It carries ``count`` members of equal weight.

    Attributes:
        inflation: The factor on the members' spread before each update; None to estimate it.
        neighbours: For each state, the observations that reach it and their weights; None for all.
    """

    bound: BoundStateSpaceModel
    inflation: float | Tensor | None
    neighbours: tuple[Tensor, Tensor] | None
    replayable = reports_distance = True

    @property
    def cure(self) -> str:
        return "Use more members, more inflation" + ", or a taper" * (self.neighbours is None)

    def start(self, frame: Frame, random: Random) -> Outcome:
        bound, data = self.bound, (None, frame.inputs, 0, (len(frame.y), self.count), random)
        if bound.start.sizes[1]:  # the caller's own members
            return self._take_in(bound.prior(*data).mean.expand(len(frame.y), -1, -1), frame)
        return self._take_in(bound.start.draw(*data)[0], frame)

    def advance(self, carried: Columns, frame: Frame, random: Random) -> Outcome:
        bound, parents = self.bound, carried["particles"]
        if not is_plain(bound):
            data = parents, frame.inputs, frame.step, (len(parents), self.count), random
            return self._take_in(bound.dynamics.draw(*data)[0], frame)
        laws = ParticleLaws(bound, parents, frame, self.count)
        members = laws.predicted(laws.prior(), random)[0]
        if laws.alive is not None:
            bound.checks.require(laws.alive.all(1), frame.step, _FAILED)
        return self._take_in(members, frame)

    def resume(self, state: FilterState, random: Random) -> Columns:
        weights, cloud = state.log_weights, self.bound.cloud_for(state)
        if weights.shape[1] != self.count or state.ancestors is not None or state.marginalised:
            raise ValueError(f"state was not made by an EnsembleFilter of {self.count} members.")
        return cloud.named() | {"log_weights": weights}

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
        space = self.bound.space
        straight, wider = self.bound.sensor.straight and space.flat, self.inflation
        gain = distance = torch.zeros_like(equal[:, 0])
        for share in (1.0,) if straight else _SHARES:
            mean = space.mean(members, equal)[:, None]
            slopes, miss, constant = self._whitened(members, equal, frame)
            offsets, log_volume, more = transformed(
                space.difference(members, mean).mT,
                math.sqrt(share) * slopes,
                math.sqrt(share) * miss,
                self.neighbours,
                wider,
                None if straight else _REACH,
            )
            members, wider = space.retract(mean, offsets.mT), 1.0
            gain, distance = gain + share * constant + log_volume - more / 2, distance + more
        return members, gain, distance

    def _whitened(self, members: Tensor, equal: Tensor, frame: Frame) -> tuple[Tensor, ...]:
        """Return the slopes and the residual that ``transformed`` takes, and y's log normaliser."""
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
        root = covariance_root(root, bound.observation.dof, bound.checks, frame.step)
        reading = read(residual(space, frame.y, centre[:, 0]), root)
        spread = space.difference(predicted.mean, centre) / math.sqrt(self.count - 1)
        columns = torch.cat([reading.y[:, None], spread], 1).mT
        columns, whitener = torch.where(reading.observed[..., None], columns, 0), reading.whitener
        columns = whitener[..., None] * columns if whitener.ndim == 2 else whitener @ columns
        return columns[..., 1:], columns[..., 0], reading.log_constant
