"""The ensemble transform: Kalman's update in the space of the members, whole or state by state."""

from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from ..numerics.eigen import inverse_square_root
from ..numerics.linalg import Posterior, solve_columns, squared_norm, times

_ITERATIONS = 3  # of the estimate of inflation
_TRUST = 2.0  # in the ensemble's own spread, against what the innovation says of it


def neighbours_in(taper: Tensor) -> tuple[Tensor, Tensor]:
    """Return, for each state, the k observations that reach it ``(d, k)``, and their weights."""
    taper = taper.to_sparse_coo().coalesce()
    (rows, columns), weights = taper.indices(), taper.values()
    counts = rows.bincount(minlength=len(taper))
    places = torch.arange(len(rows), device=rows.device) - (counts.cumsum(0) - counts)[rows]
    shape = len(taper), max(1, int(counts.max()))
    index = rows.new_zeros(shape).index_put((rows, places), columns)
    return index, weights.new_zeros(shape).index_put((rows, places), weights)


@dataclass(frozen=True)
class Neighbours:
    """A taper, as ``neighbours_in`` gives it, and the state that each observation reaches most.

    Attributes:
        homes: Shape ``(m,)``; ``earlier (m, k)`` has the weights of those states' observations
            that come before this one.
    """

    entries: Tensor
    weights: Tensor
    homes: Tensor
    earlier: Tensor

    @classmethod
    def of(cls, index: Tensor, weights: Tensor, width: int) -> "Neighbours":
        """Complete the neighbours for ``width`` observations."""
        states, entries = (torch.arange(n, device=index.device) for n in (len(index), width))
        most = weights.new_zeros(width).scatter_reduce(
            0, index.flatten(), weights.flatten(), "amax"
        )
        claims = torch.where(weights == most[index], states[:, None], 0).flatten()
        homes = torch.zeros_like(entries).scatter_reduce(0, index.flatten(), claims, "amax")
        before = (index[homes] < entries[:, None]) & (most[:, None] > 0)
        return cls(index, weights, homes, weights[homes] * before)


def estimated_inflation(slopes: Tensor, residual: Tensor) -> Tensor:
    """Return the factor ``(P,)`` on the covariance that a finite ensemble calls for.

    It is the fixed point of Bocquet's finite-size filter (2011), made 1 when nothing is learned.
    """
    factor = residual.new_ones(len(residual))
    for _ in range(_ITERATIONS):
        shift = Posterior(slopes, residual, factor).mean
        factor = 1 + squared_norm(shift) / (_TRUST * slopes.shape[2])
    return factor


def _local(slopes: Tensor, residual: Tensor, index: Tensor, weights: Tensor) -> list[Tensor]:
    """Return a problem for each row of ``index``: those entries, with their precision weighted."""
    roots = weights.sqrt()
    parts = slopes[:, index] * roots[..., None], residual[:, index] * roots
    return [part.flatten(0, 1) for part in parts]


def _scored_in_turn(
    slopes: Tensor, residual: Tensor, near: Neighbours, inflation: Any
) -> tuple[Tensor, Tensor]:
    """Return the scores of ``transformed``, with each entry given its earlier neighbours."""
    if isinstance(inflation, Tensor) and inflation.ndim == 3:
        inflation = inflation.view(len(slopes), -1)[:, near.homes].reshape(-1, 1, 1)
    others, misses = _local(slopes, residual, near.entries[near.homes], near.earlier)
    given, own = (
        Posterior(inflation * others, misses),
        (inflation * slopes.flatten(0, 1)[:, None])[:, 0],
    )
    explained = given.gain(times(given.jacobian, own))
    variances = (1 + (own * (own - explained)).sum(1).clamp_min(0)).view_as(residual)
    surprises = residual - (own * given.mean).sum(1).view_as(residual)
    return variances.log().sum(1) / -2, (surprises.square() / variances).sum(1)


def transformed(
    anomalies: Tensor,
    slopes: Tensor,
    residual: Tensor,
    neighbours: Neighbours | None,
    inflation: float | Tensor | None,
    reach: float | None,
) -> list[Tensor]:
    """Update an ensemble by an observation whose noise is standard normal.

    This is the ensemble transform: a square-root update in the space of the members. It works in
    float64, since two sensors of one vague state leave nothing of the noise in float32.

    Args:
        anomalies: The members less their mean, shape ``(B, d, N)``.
        slopes: Their predictions less the mean one, over √(N - 1); ``(B, m, N)``.
        residual: The observation less the mean prediction, shape ``(B, m)``.
        neighbours: The taper, if each state is to have an update of its own.
        inflation: The factor on the members' spread; None to estimate it.
        reach: The most predicted deviations by which an entry of the residual may move the mean.

    Returns:
        The members' offsets from the old mean; and, of the residual's prediction, minus the log
        determinant of a root and the squared distance.
    """
    like, (anomalies, slopes, residual) = (
        anomalies,
        map(Tensor.double, (anomalies, slopes, residual)),
    )
    whole, believed = (slopes, residual), residual
    if reach:
        furthest = reach * (1 + slopes.square().sum(2)).sqrt()
        believed = residual.clamp(-furthest, furthest)
    if neighbours:
        anomalies = anomalies.reshape(-1, 1, like.shape[2])
        slopes, believed = _local(slopes, believed, neighbours.entries, neighbours.weights)
    if inflation is None:
        inflation = estimated_inflation(slopes, believed).sqrt()[:, None, None]
    posterior = Posterior(inflation * slopes, believed if neighbours else residual)
    weights = posterior.gain(believed) if reach else posterior.mean
    offsets = _offsets(inflation * anomalies, posterior, weights).reshape(like.shape)
    if neighbours:
        scores = _scored_in_turn(*whole, neighbours, inflation)
    else:
        scores = posterior.log_volume(), 2 * (posterior.log_volume() - posterior.log_evidence())
    return [part.to(like) for part in (offsets, *scores)]


def no_wider(offsets: Tensor, before: Tensor) -> Tensor:
    """Shrink ``offsets (B, d, N)`` in each state whose spread has grown beyond what it was.

    Inflation would otherwise blow up a state that no observation reaches.
    """
    mean = offsets.mean(2, keepdim=True)
    old, new = (squared_norm(part)[..., None] for part in (before, offsets - mean))
    grown = new > old
    return (
        mean + (offsets - mean) * (torch.where(grown, old, 1) / torch.where(grown, new, 1)).sqrt()
    )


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
