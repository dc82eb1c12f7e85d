"""What comes after a filter's state, if nothing more is observed."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from ..numerics.linalg import cholesky, log_diagonal, solve_columns
from ..numerics.precision import full_precision
from ..numerics.tensors import identity
from ..statespace.conversion import to_tensor
from .diagnostics import Lazy, deferrable
from .pytrees import register


@dataclass(repr=False)
class Forecast(Lazy):
    """The next steps. The batch axis ``[B]`` is there if the state had one.

    Moments are exact where the Kalman filter is, and else come from simulated paths. All have
    gradients. A model with ``observation_log_prob`` can draw no y, and has None for its fields.

    Attributes:
        mean: The mean of the state, shape ``(steps, [B], d)``.
        covariance: Shape ``(steps, [B], d, d)``.
        states: Equally weighted paths, shape ``(steps, [B], M, d)``.
        observations: A draw at each of ``states``, shape ``(steps, [B], M, ...)``.
        observation_mean: The mean of y, shape ``(steps, [B], ...)``.
        observation_cov: Its covariance, shape ``(steps, [B], m, m)``.
        gaussian: Whether y is exactly the Gaussian that has those moments.
    """

    mean: Tensor
    covariance: Tensor
    states: Tensor
    observations: Tensor | None
    observation_mean: Tensor | None = None
    observation_cov: Tensor | None = deferrable()
    gaussian: bool = False

    def log_prob(self, y: Any) -> Tensor:
        """Return the log density ``(steps, [B])`` of each row of y alone, without its NaN entries.

        Unless it is ``gaussian``, the filter weighs each row, with its parameters as they now are.
        """
        y, leading = to_tensor("y", y, self.mean), self.mean.shape[:-1]
        y = y[..., None] if y.shape == leading else y
        known = self.observation_mean
        flat = None if known is None else known.flatten(len(leading)).shape
        if y.shape[: len(leading)] != leading or (
            known is not None and y.shape not in (known.shape, flat)
        ):
            wanted = (*leading, "m") if known is None else tuple(known.shape)
            raise ValueError(f"y has shape {tuple(y.shape)}, but this forecast needs {wanted}.")
        if self.gaussian and known is not None and self.observation_cov is not None:
            with full_precision(y.device):
                return _gaussian(
                    y.reshape(flat or ()), known.flatten(len(leading)), self.observation_cov
                )
        weigh: Callable[[Tensor], Tensor] | None = vars(self).get("_weigh")
        if weigh is None:
            raise ValueError(
                "This forecast has been stored or mapped, and log_prob needs the filter that made "
                "it. Call that filter's forecast again."
            )
        return weigh(y)

    def __getstate__(self) -> dict[str, Any]:
        return self._fields()


def _gaussian(y: Tensor, mean: Tensor, covariance: Tensor) -> Tensor:
    seen = ~y.isnan()
    both, unit = seen[..., None] & seen[..., None, :], identity(y.shape[-1], y)
    root = cholesky(torch.where(both, covariance, unit))
    scores = solve_columns(root, torch.where(seen, y - mean, 0)[..., None])[..., 0]
    return -(scores.square() + seen.to(y) * math.log(math.tau)).sum(-1) / 2 - log_diagonal(root)


Forecast.__module__ = "torchflow"
torch.serialization.add_safe_globals([Forecast])
register(Forecast)
