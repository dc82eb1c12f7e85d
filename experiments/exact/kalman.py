"""The Kalman filter and smoother: the exact answers for linear models, differentiably."""

from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

import torchflow


@dataclass
class Exact:
    """Means ``(T, d)``, covariances ``(T, d, d)`` and the log-likelihood."""

    mean: Tensor
    covariance: Tensor
    log_likelihood: Tensor


@dataclass
class Linear:
    """x[0] ~ N(m, P), x[t] = A x[t-1] + N(0, Q), y[t] = H x[t] + N(0, R); all matrices."""

    m: Tensor
    P: Tensor
    A: Tensor
    Q: Tensor
    H: Tensor
    R: Tensor

    @classmethod
    def scalar(
        cls, m: Any = 0, P: Any = 1, A: Any = 1, Q: Any = 1, H: Any = 1, R: Any = 1
    ) -> "Linear":
        """Return a model of one dimension; a random walk by default."""
        mean, *matrices = (
            torch.as_tensor(v, dtype=torch.float64).view(1, 1) for v in (m, P, A, Q, H, R)
        )
        return cls(mean[0], *matrices)

    def model(self, **changes: Any) -> torchflow.StateSpaceModel:
        """Return the same system as a torchflow model."""
        parts = {
            "initial_mean": self.m,
            "initial_cov": self.P,
            "transition": lambda x: self.A.to(x) @ x,
            "transition_cov": self.Q,
            "observation": lambda x: self.H.to(x) @ x,
            "observation_cov": self.R,
        }
        arguments: dict[str, Any] = parts | changes
        return torchflow.StateSpaceModel(**arguments)

    def filter(self, y: Tensor) -> Exact:
        """Filter ``y (T, m)``, which may have NaN."""
        mean, covariance, total = self.m, self.P, self.m.new_zeros(())
        means, covariances = [], []
        for t, row in enumerate(y.to(self.m)):
            if t:
                mean, covariance = self.A @ mean, self.A @ covariance @ self.A.mT + self.Q
            if (seen := ~row.isnan()).any():
                H, residual = self.H[seen], row[seen] - self.H[seen] @ mean
                spread = H @ covariance @ H.mT + self.R[seen][:, seen]
                gain = torch.linalg.solve(spread, H @ covariance).mT
                distance = residual @ torch.linalg.solve(spread, residual)
                total = total - (distance + (2 * torch.pi * spread).logdet()) / 2
                mean, covariance = mean + gain @ residual, covariance - gain @ spread @ gain.mT
            covariance = (covariance + covariance.mT) / 2  # or rounding may grow without bound
            means.append(mean)
            covariances.append(covariance)
        return Exact(torch.stack(means), torch.stack(covariances), total)

    def smooth(self, y: Tensor) -> Exact:
        """Return the moments given all of ``y``, by Rauch, Tung and Striebel's recursion."""
        exact = self.filter(y)
        means, covariances = list(exact.mean), list(exact.covariance)
        for t in reversed(range(len(y) - 1)):
            predicted = self.A @ covariances[t] @ self.A.mT + self.Q
            gain = torch.linalg.solve(predicted, self.A @ covariances[t]).mT
            means[t] = means[t] + gain @ (means[t + 1] - self.A @ means[t])
            covariances[t] = covariances[t] + gain @ (covariances[t + 1] - predicted) @ gain.mT
        return Exact(torch.stack(means), torch.stack(covariances), exact.log_likelihood)
