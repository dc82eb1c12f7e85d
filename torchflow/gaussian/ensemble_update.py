"""The ensemble transform: a square-root update in the space of the members."""

import torch
from torch import Tensor

from ..numerics.eigen import inverse_square_root
from ..numerics.linalg import Posterior, solve_columns, squared_norm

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
