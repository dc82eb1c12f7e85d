"""What the filter carries from step to step, and its stored form."""

from collections.abc import Callable
from copy import deepcopy
from dataclasses import dataclass, field, fields
from functools import cache
from operator import is_
from typing import Any

import torch
from torch import Tensor

from ..numerics.internals import version_of
from ..numerics.tensors import identity, tensors_in
from ..spaces.base import Space
from ..spaces.flat import WithAngles
from ..spaces.stored import described, rebuilt
from .diagnostics import Diagnosed, defer_fields, deferrable
from .posterior import quantiles
from .pytrees import register

FORMAT = 6  # ``docs/reference.md`` says what each format added
BACKLOG = "_backlog"  # the attribute that holds the steps which observers have yet to see


def sample_covariance(members: Tensor, space: Space) -> Tensor:
    """Return the unbiased covariance ``(..., d, d)`` of equally likely ``members (..., N, d)``."""
    flat, count = members.flatten(0, -3) if members.ndim > 2 else members[None], members.shape[-2]
    covariance = space.moments(flat, torch.full_like(flat[..., 0], 1 / count))[1]
    return covariance.view(*members.shape[:-2], *covariance.shape[1:]) * (count / (count - 1))


def _versions(tensors: tuple[Tensor, ...]) -> list[int]:
    return [version_of(tensor) for tensor in tensors_in(tensors) if not tensor.is_inference()]


@dataclass(repr=False)
class FilterState(Diagnosed):
    """The filter after one step. The batch axis ``[B]`` is there if the observation had one.

    ``torch.save`` stores it, and ``torch.load`` reads it with ``weights_only=True``.

    Attributes:
        step: The index of the observation last taken in, from 0.
        particles: Shape ``([B], N, d)``.
        log_weights: Normalised, shape ``([B], N)``.
        mean: Shape ``([B], d)``.
        covariance: Shape ``([B], d, d)``.
        ess: The effective sample size in particles, before resampling.
        log_likelihood: The log-likelihood of all observations so far, shape ``([B])``.
        compensation: What rounding has added to ``log_likelihood``; the next step takes it off.
        diagnostics: This step's counts, also readable as attributes.
        ancestors: Each particle's parent in the step before; None after transport resampling.
        modes: Each particle's mode, for a switching model.
        mode_probabilities: Shape ``([B], K)``, for a switching model.
        angular: The components of the state that wrap.
        log_likelihoods: This step's part of ``log_likelihood``.
        innovation: With ``innovations=True``, y less its prediction, shape ``([B], m)``.
        innovation_cov: The covariance of ``innovation``, shape ``([B], m, m)``.
        marginalised: The components for which ``particles`` holds the mean of a Gaussian.
        roots: For each particle, S such that S Sᵀ is the marginalised components' covariance.
        suspicion: How far recent observations have been from their predictions.
        varied: Which components have had many values among the particles.
        carried: For a user's own filter, the tree of tensors that its ``advance`` is given next.
        log_likelihood_error: The Monte Carlo standard error of ``log_likelihood``, or NaN.
        founders: For that error, the particle that each one's family began with.
        influences: For that error, what each family has added to the log-likelihood.
        variances: The log-likelihood's variance so far, and the part from earlier families.
        manifold: The state's space, unless it is only numbers and angles. ``covariance`` and
            ``roots`` are then of the tangent.
        gaussians: If the filter chose to carry Gaussians, its own fields, of which ``particles``
            are draws. It goes on from these, unless the particles or their weights were changed.
    """

    step: int
    particles: Tensor
    log_weights: Tensor
    mean: Tensor
    covariance: Tensor
    ess: Tensor
    log_likelihood: Tensor
    compensation: Tensor
    diagnostics: dict[str, Tensor]
    ancestors: Tensor | None = None
    modes: Tensor | None = None
    mode_probabilities: Tensor | None = None
    angular: tuple[int, ...] = ()
    log_likelihoods: Tensor | None = None
    innovation: Tensor | None = None
    innovation_cov: Tensor | None = None
    marginalised: tuple[int, ...] = ()
    roots: Tensor | None = None
    suspicion: Tensor | None = deferrable()
    varied: Tensor | None = deferrable()
    carried: Any = None
    log_likelihood_error: Tensor | None = deferrable()
    founders: Tensor | None = deferrable()
    influences: Tensor | None = deferrable()
    variances: Tensor | None = deferrable()
    manifold: Space | None = None
    gaussians: dict[str, Any] | None = field(default=None, init=False)

    def __post_init__(self) -> None:
        if self.covariance is None:  # a large ensemble's, which waits until it is read
            members, space = self.particles, self.space
            compute = cache(lambda: {"covariance": sample_covariance(members, space)})
            defer_fields(self, ["covariance"], compute)

    def showing(self, draws: dict[str, Any]) -> "FilterState":
        """Return the state with draws in place of the fields that describe its Gaussians."""
        return self._with(**draws)._drawn_from({name: getattr(self, name) for name in draws})

    def as_carried(self) -> "FilterState":
        """Return the state as its filter carries it, with any Gaussians in place of their draws."""
        return self._with(**own, gaussians=None) if (own := self._valid_gaussians()) else self

    def _drawn_from(self, gaussians: dict[str, Any] | None) -> "FilterState":
        if gaussians:
            self.gaussians, self._draws = gaussians, (self.particles, self.log_weights)
            self._versions = _versions(self._draws)
        return self

    def _valid_gaussians(self) -> dict[str, Any] | None:
        now = self.particles, self.log_weights
        same = self.gaussians and all(map(is_, now, self._draws))
        return self.gaussians if same and self._versions == _versions(now) else None

    @property
    def space(self) -> Space:
        """The space that the particles and the mean are in."""
        return self.manifold or WithAngles(self.angular)

    @property
    def innovation_distance(self) -> Tensor:
        """The squared Mahalanobis length of ``innovation``, over its entries that are not NaN."""
        if self.innovation is None or self.innovation_cov is None:
            raise ValueError("innovation_distance needs ParticleFilter(..., innovations=True).")
        missing = self.innovation.isnan()
        miss, unit = self.innovation.masked_fill(missing, 0), identity(missing.shape[-1], self.mean)
        spread = torch.where(missing[..., None] | missing[..., None, :], unit, self.innovation_cov)
        return (miss * torch.linalg.solve_ex(spread, miss[..., None]).result[..., 0]).sum(-1)

    def quantile(self, q: Any) -> Tensor:
        """Return each component's quantiles, shape ``(q, [B], d)``."""
        own = self.as_carried()
        return quantiles(q, own, self.space, own.marginalised)

    def apply(self, function: Callable[[Tensor], Tensor]) -> "FilterState":
        """Return the state with ``function`` applied to each tensor."""
        own = self if self._valid_gaussians() is self.gaussians else self._with(gaussians=None)
        return (changed := own._mapped(function))._drawn_from(changed.gaussians)

    def __getitem__(self, index: Any) -> "FilterState":
        """Return the state of one sequence; or of some, by a slice, indices or a mask."""
        if self.log_weights.ndim < 2 or isinstance(index, tuple) or index is None:
            raise IndexError(
                "state[index] takes one index, into the batch axis, and this state has particles "
                f"of shape {tuple(self.particles.shape)}. A batched one has (batch, N, d)."
            )
        if (found := self.apply(lambda tensor: tensor[index])).log_weights.ndim > 2:
            raise IndexError("state[index] needs an index with at most one axis.")
        return found

    def to(self, *arguments: Any, **options: Any) -> "FilterState":
        """Return the state on another device or in another dtype, as ``Tensor.to`` takes those."""
        like = self.log_weights.new_empty(0).to(*arguments, **options)
        return self.apply(lambda x: x.to(like if x.is_floating_point() else like.device))

    def _fields(self) -> dict[str, Any]:
        return super()._fields() | {"gaussians": self._valid_gaussians()}

    @classmethod
    def _of(cls, named: dict[str, Any]) -> "FilterState":
        return super()._of(named)._drawn_from(named["gaussians"])

    def detach(self) -> "FilterState":
        """Return the same state, cut from the graph."""
        vars(cut := self.apply(Tensor.detach)).update(
            {k: v for k, v in vars(self).items() if k == BACKLOG}
        )
        return cut

    def state_dict(self) -> dict[str, Any]:
        """Return plain tensors and numbers, with the format's version."""
        detached = self.detach()
        members = "covariance" not in vars(self) and self.ancestors is None  # of a large ensemble
        unread = {"covariance": None} if members else {}
        known = {f.name: getattr(detached, f.name) for f in fields(self) if f.name not in unread}
        known["manifold"] = self.manifold and described(self.manifold)
        return {"format": FORMAT, **known, **unread}

    @classmethod
    def from_state_dict(cls, stored: dict[str, Any]) -> "FilterState":
        """Rebuild a state from ``state_dict()``."""
        if stored.get("format") not in range(1, FORMAT + 1):
            raise ValueError(
                f"This filter state has format {stored.get('format')}, and this release reads "
                f"formats 1 to {FORMAT}. If it is newer, upgrade torchflow."
            )
        known = {name: value for name, value in stored.items() if name != "format"}
        if known.get("manifold"):
            known["manifold"] = rebuilt(known["manifold"])
        gaussians = known.pop("gaussians", None)
        return cls(**known)._drawn_from(gaussians)

    def __deepcopy__(self, memo: dict[int, Any]) -> "FilterState":
        """Keep a user's own space, which the stored form cannot."""
        copied = self.from_state_dict(deepcopy(self.state_dict(), memo))
        copied.manifold = self.manifold
        return copied

    def __getstate__(self) -> dict[str, Any]:
        return self.state_dict()

    def __setstate__(self, stored: dict[str, Any]) -> None:
        vars(self).update(vars(self.from_state_dict(stored)))


FilterState.__module__ = "torchflow"  # stored files name the public class, wherever it is defined
torch.serialization.add_safe_globals([FilterState])
register(FilterState)
