"""Noise for an ensemble that has exactly its moments, and no chance correlation with the members.

With it, an ensemble filter of a linear model is the Kalman filter.
"""

from dataclasses import dataclass

import torch
from torch import Tensor

from ..numerics.linalg import solve_columns, squared_norm
from ..numerics.randomness import Random
from ..numerics.tensors import identity

_RIDGE = 1e-12  # on the members' correlations, which may be singular


def _orthonormal(rows: Tensor) -> Tensor:
    """Return rows ``(B, k, N)`` with the same span, of unit length and at right angles."""
    lengths = squared_norm(rows.detach()).sqrt()[..., None]
    rows = rows / torch.where(lengths > 0, lengths, 1)
    gram = rows @ rows.mT + _RIDGE * identity(rows.shape[1], rows)
    return solve_columns(torch.linalg.cholesky_ex(gram).L, rows)


@dataclass(frozen=True)
class MatchedNoise(Random):
    """Draws ``(B, N, k)`` for members with these ``anomalies (B, N, d)``. It needs N > d + k."""

    anomalies: Tensor
    inner: Random

    @classmethod
    def of(cls, random: Random, anomalies: Tensor) -> "MatchedNoise":
        """Return a source that draws from the same stream as ``random``."""
        return cls(random.dtype, random.device, random.generator, anomalies, random)

    def normal(self, *shape: int, per_sequence: bool = False) -> Tensor:
        draws = self.inner.normal(*shape, per_sequence=per_sequence)
        rows = draws.double().reshape(*self.anomalies.shape[:2], -1).mT
        rows = rows - rows.mean(2, keepdim=True)
        if self.anomalies.shape[2]:
            known = self.anomalies.double().mT
            known = _orthonormal(known - known.mean(2, keepdim=True))
            rows = rows - rows @ known.mT @ known
        return (_orthonormal(rows) * (rows.shape[2] - 1) ** 0.5).mT.reshape(shape).to(draws)
