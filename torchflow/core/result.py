"""What a run of the filter returns."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from types import SimpleNamespace
from typing import Any

import torch
from torch import Tensor

from ..numerics.collectives import take
from ..numerics.linalg import semidefinite_cholesky
from ..numerics.precision import full_precision
from ..spaces.flat import EUCLIDEAN
from ..statespace.cloud import Cloud
from ..statespace.conversion import to_tensor
from .diagnostics import Diagnosed
from .posterior import kernel_log_density, quantiles
from .pytrees import register
from .state import FilterState


def trace_back(
    particles: Sequence[Tensor] | Tensor, ancestors: Sequence[Tensor] | Tensor, last: Tensor
) -> Tensor:
    """Return the ancestral paths ``(T, B, M, d)`` of the final particles ``last (B, M)``."""
    path = []
    for t in reversed(range(len(particles))):
        path.append(take(particles[t], last))
        last = take(ancestors[t], last)
    return torch.stack(path[::-1])


@dataclass(repr=False)
class FilterResult(Diagnosed):
    """A filtered sequence. The batch axis ``[B]`` is there if the observations had one.

    Attributes:
        mean: Shape ``(T, [B], d)``.
        covariance: Shape ``(T, [B], d, d)``.
        ess: The effective sample size in particles, before resampling; shape ``(T, [B])``.
        log_likelihood: The log-likelihood of all the data, with all constants; shape ``([B])``.
        diagnostics: Each of shape ``(T, [B])``, and also readable as an attribute.
        state: The last state, from which a later call can go on.
        mode_probabilities: Shape ``(T, [B], K)``, for a switching model.
        particles: Shape ``(T, [B], N, d)``. It and the next four need ``keep_history=True``.
        log_weights: Normalised, shape ``(T, [B], N)``.
        ancestors: Each particle's index in the step before, shape ``(T, [B], N)``.
        modes: Each particle's mode, for a switching model.
        roots: For each particle, S such that S Sᵀ is the marginalised components' covariance.
        log_likelihoods: Each step's part of ``log_likelihood``, shape ``(T, [B])``.
        innovation: With ``innovations=True``, y less its prediction, shape ``(T, [B], m)``.
        innovation_cov: The covariance of ``innovation``, ``(T, [B], m, m)``; NaN where y is.
        log_likelihood_error: The Monte Carlo standard error of ``log_likelihood``, shape ``([B])``.
            Where one run cannot tell, reading it repeats the run, or else gives NaN.
        gaussians: If the filter chose to carry Gaussians, its own history, of which ``particles``
            are draws.
        lengths: Those of the sequences, if the call gave them. Past its end a sequence's estimates
            stay as they were, and its log-likelihoods and diagnostics are zero.
    """

    mean: Tensor
    covariance: Tensor
    ess: Tensor
    log_likelihood: Tensor
    diagnostics: dict[str, Tensor]
    state: FilterState | None
    mode_probabilities: Tensor | None = None
    particles: Tensor | None = None
    log_weights: Tensor | None = None
    ancestors: Tensor | None = None
    modes: Tensor | None = None
    roots: Tensor | None = None
    log_likelihoods: Tensor | None = None
    innovation: Tensor | None = None
    innovation_cov: Tensor | None = None
    log_likelihood_error: Tensor = field(default_factory=lambda: None)  # type: ignore[assignment, return-value, arg-type]
    gaussians: dict[str, Any] | None = None
    lengths: Tensor | None = None

    def __post_init__(self) -> None:
        if vars(self).get("log_likelihood_error") is None:
            self.log_likelihood_error = torch.full_like(self.log_likelihood, torch.nan)

    def __setstate__(self, stored: dict[str, Any]) -> None:
        vars(self).update(stored)
        self.__post_init__()

    def _fields(self) -> dict[str, Any]:
        drawn = self.gaussians and self.ancestors is not None
        return super()._fields() | ({"joint_draws": self.joint_draws} if drawn else {})

    def showing(self, draws: dict[str, Any], state: FilterState) -> "FilterResult":
        """Return the result with another state, and draws in place of its history's Gaussians."""
        return self._with(**draws, state=state, gaussians={k: getattr(self, k) for k in draws})

    def as_carried(self) -> "FilterResult":
        """Return the result as its filter made it, with any Gaussians in place of their draws."""
        if self.gaussians is None or self.state is None:
            return self
        return self._with(**self.gaussians, state=self.state.as_carried(), gaussians=None)

    def _with_history(self, user: str) -> Any:
        """Return the result with each step's cloud. One Gaussian is known from its moments."""
        if self.particles is not None:
            return self
        state = self.state
        if not state or (len(state.marginalised), 1) != state.particles.shape[:-3:-1]:
            raise ValueError(f"{user} needs the history. Pass keep_history=True.")
        roots, equal = semidefinite_cholesky(self.covariance), torch.zeros_like(self.mean[..., :1])
        cloud = {"particles": self.mean[..., None, :], "roots": roots[..., None, :, :]}
        return SimpleNamespace(mean=self.mean, log_weights=equal, **cloud)

    def quantile(self, q: Any) -> Tensor:
        """Return each component's quantiles at each step, shape ``(q, T, [B], d)``."""
        own = self.as_carried()
        kinds = (own.state.space, own.state.marginalised) if own.state else (EUCLIDEAN, ())
        return quantiles(q, own._with_history("quantile()"), *kinds)

    def log_prob(self, states: Any) -> Tensor:
        """Return the log density ``(T, [B])`` that the filter gives each true state, for a loss.

        It is a smooth density, made of a Gaussian kernel about each particle. Its gradient stays
        steady when a few particles hold all the weight, where one from ``covariance`` does not.

        Args:
            states: Shape ``(T, [B], d)``, or the leading components. NaN marks an unknown entry.
        """
        if (own := self.as_carried()) is not self:
            return own.log_prob(states)
        truth, shape = to_tensor("states", states, self.mean), self.mean.shape
        truth = truth[..., None] if truth.shape == shape[:-1] else truth
        if truth.shape[:-1] != shape[:-1] or not 0 < truth.shape[-1] <= shape[-1]:
            raise ValueError(
                f"states has shape {tuple(truth.shape)}, but needs {tuple(shape)}, "
                "or the leading components."
            )
        whole = self._with_history("log_prob()")
        if self.state is None or not len(truth):
            return truth.new_zeros(shape[:-1])
        last = len(shape) - 2  # of the axes for steps and sequences
        with full_precision(truth.device):
            cloud = Cloud.of(vars(whole), self.state.marginalised).apply(
                lambda x: x.flatten(0, last)
            )
            rows = truth.flatten(0, last), cloud, whole.log_weights.flatten(0, last)
            return kernel_log_density(*rows, self.state.space).view(shape[:-1])

    def paths(self) -> Tensor:
        """Return the final particles' whole paths ``(T, [B], N, d)``, weighted as they are."""
        if self.particles is None:
            raise ValueError("paths() needs the history. Pass keep_history=True.")
        if self.ancestors is None:
            raise ValueError(
                "These particles have no ancestors, and so no paths. Transport resampling mixes "
                "them, and a filter of your own reports none."
            )
        if self.gaussians:  # each step's draws are independent, so a path needs others
            return self.joint_draws
        if self.roots is not None:
            raise ValueError(
                "Particles hold only the filtered means of marginalised states. Use pf.smooth()."
            )
        if not len(self.particles):
            return self.particles
        steps, count, size = len(self.particles), *self.particles.shape[-2:]
        ancestors = self.ancestors.reshape(steps, -1, count)
        last = torch.arange(count, device=ancestors.device).expand_as(ancestors[0])
        particles = self.particles.reshape(steps, -1, count, size)
        return trace_back(particles, ancestors, last).view_as(self.particles)


register(FilterResult)
