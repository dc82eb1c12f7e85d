"""The ensemble transform: a square-root update in the space of the members."""

import torch
from torch import Tensor

from ..numerics.eigen import inverse_square_root
from ..numerics.linalg import Posterior, squared_norm
from ..numerics.tensors import identity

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


def transformed(anomalies: Tensor, slopes: Tensor, residual: Tensor) -> tuple[Tensor, Posterior]:
    """Return the members' new offsets from the old mean, and the posterior of their weights.

    Args:
        anomalies: The members less their mean, shape ``(P, n, N)``.
        slopes: Their predictions less the mean one, whitened and over √(N - 1); ``(P, m, N)``.
        residual: The observation less the mean prediction, whitened; ``(P, m)``.
    """
    posterior = Posterior(slopes, residual)
    shift = anomalies @ posterior.mean[..., None] / (slopes.shape[2] - 1) ** 0.5
    gram = slopes @ slopes.mT if posterior.wide else slopes.mT @ slopes
    shrink = inverse_square_root(identity(gram.shape[1], gram) + gram)
    if not posterior.wide:
        return shift + anomalies @ shrink, posterior
    # (I + JᵀJ)^-½ is I - Jᵀ (I + T)⁻¹ T² J, where T is (I + J Jᵀ)^-½.
    root = torch.linalg.cholesky_ex(identity(gram.shape[1], gram) + shrink).L
    pulled = torch.cholesky_solve(shrink @ (shrink @ (slopes @ anomalies.mT)), root)
    return shift + anomalies - pulled.mT @ slopes, posterior
