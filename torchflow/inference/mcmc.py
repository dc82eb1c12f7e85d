"""Particle marginal Metropolis-Hastings over a model's parameters (Andrieu et al., 2010)."""

import math
import warnings
from collections.abc import Iterable, Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn
from torch.distributions import Distribution
from tqdm.auto import trange

from ..core.binding import prepare_run
from ..core.filter import Filter
from ..gaussian.gaussian_filter import GaussianFilter
from ..inspection.family import take_apart
from ..numerics.errors import AccuracyWarning, require_count
from ..numerics.linalg import semidefinite_cholesky
from ..numerics.randomness import Random, fork_generator
from ..numerics.tensors import choose, identity
from ..smc.particle_filter import ParticleFilter
from ..statespace.bound_model import BoundModel
from ..statespace.linearity import is_linear_gaussian
from ..statespace.swapping import named_tensors
from .coordinates import Coordinates, transform_for
from .estimators import Estimator
from .mixing import warn_unless_mixed
from .twisting import REFINEMENTS

_TARGET_ACCEPTANCE = 0.25


@dataclass
class Chains:
    """Draws after warm-up. Each tensor is on the host, of shape ``(chains, draws, ...)``.

    Attributes:
        posterior: The draws of each named tensor.
        sample_stats: ``accepted``, ``lp``, ``log_likelihood_estimate``, and ``failed`` for a
            proposed value at which the filter raised an error.
        paths: If asked for, the states that go with each draw, ``(chains, draws, T, [B], d)``.
    """

    posterior: dict[str, Tensor]
    sample_stats: dict[str, Tensor]
    paths: Tensor | None = None

    def to_arviz(self) -> Any:
        """Return the chains for the ``arviz`` package: its ``InferenceData``, or a ``DataTree``."""
        import arviz

        groups = {"posterior": self.posterior, "sample_stats": self.sample_stats}
        arrays: dict[str, Any] = {
            k: {n: v.numpy() for n, v in g.items()} for k, g in groups.items()
        }
        old = arviz.__version__.startswith("0.")
        return arviz.from_dict(**arrays) if old else arviz.from_dict(arrays)


def _moved(prior: Distribution, device: torch.device) -> Distribution:
    """Return a prior with its tensors on a device. Plain numbers put them on the host."""
    family, tensors = take_apart(prior)
    there = all(tensor.device == device for tensor in tensors)
    return prior if there else family.member([tensor.to(device) for tensor in tensors])


class _Space:
    """The named tensors as one unconstrained vector, with their priors."""

    def __init__(self, model: nn.Module, priors: Mapping[str, Distribution]) -> None:
        known = named_tensors(model)
        if not priors or priors.keys() - known.keys():
            raise ValueError(
                f"priors names {sorted(priors)}; it must name one or more of the model's "
                f"parameters and buffers: {sorted(known)}."
            )
        self.priors = {name: _moved(prior, known[name].device) for name, prior in priors.items()}
        for name, prior in self.priors.items():
            shape = known[name].shape
            fits = prior.batch_shape + prior.event_shape in (shape, prior.event_shape)
            if not (fits and transform_for(prior.support).inv(known[name]).isfinite().all()):
                raise ValueError(
                    f"The prior of {name} must suit its shape {tuple(shape)}, and have its "
                    "current value, where the chains start, inside its support."
                )
        supports: Any = {name: prior.support for name, prior in self.priors.items()}
        self.coordinates = Coordinates(model, supports)
        self.start = self.coordinates.start.to(known[name].dtype)
        self.root = 0.3 * identity(len(self.start), self.start)

    def start_from(self, fitted: Any) -> None:
        """Start at a fit's estimates, with the steps that suit a Gaussian of its covariance."""
        if not hasattr(fitted, "estimates") or self.priors.keys() - fitted.estimates.keys():
            raise ValueError(
                f"start must be what fit returned, and estimate {sorted(self.priors)}."
            )
        sizes = [value.numel() for value in fitted.estimates.values()]

        def encoded(entries: Tensor) -> Tensor:
            pieces = zip(fitted.estimates.items(), entries.split(sizes), strict=True)
            return self.coordinates.encode({k: own.view(v.shape) for (k, v), own in pieces})

        entries = torch.cat([value.flatten() for value in fitted.estimates.values()]).to(self.start)
        if not (start := encoded(entries)).isfinite().all():
            raise ValueError("start has estimates that lie outside the supports of the priors.")
        slopes = torch.func.jacrev(encoded)(entries)
        covariance = (
            slopes @ fitted.covariance.to(start).nan_to_num(0) @ slopes.mT * 2.38**2 / len(start)
        )
        lacking = (covariance.diagonal() == 0) * self.root.diagonal() ** 2
        self.start, self.root = start, semidefinite_cholesky(covariance + lacking.diag())

    def decode(self, points: Tensor) -> tuple[dict[str, Tensor], Tensor]:
        """Return the named values and log prior density of unconstrained ``points (C, k)``."""
        values, log_prior = self.coordinates.decode(points), self.coordinates.log_jacobian(points)
        for name, value in values.items():
            log_prior = log_prior + self.priors[name].log_prob(value).reshape(len(points), -1).sum(
                1
            )
        return values, log_prior


class _Position(NamedTuple):
    """Where each chain is. Its log posterior and log-likelihood are NaN if the filter failed."""

    point: Tensor
    lp: Tensor
    log_likelihood_estimate: Tensor
    path: Tensor


class _Posterior:
    """Estimates the log posterior of all chains' points, in one batch if the model allows."""

    def __init__(self, space: _Space, estimator: Estimator, chains: int) -> None:
        self.space, self.estimator = space, estimator
        self.first = self._singly(space.start)  # an error at the start is the caller's to see
        self.batched = estimator.batched(space.decode(space.start.expand(chains, -1))[0])

    def __call__(self, points: Tensor) -> _Position:
        with suppress(ValueError):
            if self.batched:
                values, log_prior = self.space.decode(points)
                estimates, paths = self.batched(values)
                paths = points[:, :0] if paths is None else paths
                return _Position(points, log_prior + estimates, estimates, paths)
        return _Position(*map(torch.stack, zip(*map(self._tried, points), strict=True)))

    def _singly(self, point: Tensor) -> _Position:
        values, log_prior = self.space.decode(point[None])
        estimate, path = self.estimator({name: value[0] for name, value in values.items()})
        return _Position(
            point, log_prior[0] + estimate, estimate, point[:0] if path is None else path
        )

    def _tried(self, point: Tensor) -> _Position:
        try:
            return self._singly(point)
        except ValueError:  # the model is invalid there, or no particle survives
            nothing = point.new_full((), math.nan)
            return _Position(point, nothing, nothing, self.first.path)


def _walk(
    posterior: _Posterior, chains: int, steps: Iterable[int], warmup: int, random: Random
) -> Iterator[dict[str, Tensor]]:
    """Yield the draws. Warm-up shapes each chain's Gaussian steps by Vihola's robust rule."""
    now = _Position(*(part.expand(chains, *part.shape) for part in posterior.first))
    size = now.point.shape[1]
    roots = posterior.space.root.expand(chains, -1, -1)
    for n in steps:
        noise = random.normal(chains, size, 1)
        offer = posterior(now.point + (roots @ noise)[..., 0])
        chance = torch.where(offer.lp.isfinite(), (offer.lp - now.lp).clamp_max(0).exp(), 0)
        accepted = random.uniform(chains) < chance
        now = _Position(*(choose(accepted, *pair) for pair in zip(offer, now, strict=True)))
        if n < warmup:
            rate = min(1.0, size * (n + 1) ** -0.6) * (chance[:, None, None] - _TARGET_ACCEPTANCE)
            direction = noise / noise.norm(dim=1, keepdim=True)
            roots = roots + ((1 + rate).sqrt() - 1) * roots @ direction @ direction.mT
        else:
            yield now._asdict() | {"accepted": accepted, "failed": offer.lp.isnan()}


@torch.no_grad()
def pmmh(
    particle_filter: Filter,
    y: Any,
    priors: Mapping[str, Distribution],
    *,
    inputs: Any = None,
    draws: int = 1000,
    warmup: int = 500,
    chains: int = 4,
    generator: torch.Generator | None = None,
    progress: bool = True,
    allow_bias: bool = False,
    initial: Any = None,
    paths: bool = False,
    twist: bool = False,
    start: Any = None,
) -> Chains:
    """Sample the posterior of some of a model's tensors. The model itself is not changed.

    Args:
        particle_filter: Gives the likelihood estimate, summed over a batch. It may be a
            ``GaussianFilter``, whose likelihood is exact on a linear model.
        y: The observations, shape ``(T, [B], m)``, with NaN where missing.
        priors: A distribution for each tensor, under its name in the model's ``state_dict``.
        inputs: The model's inputs, shape ``(T, [B], k)``, or a dict of them.
        draws: Kept iterations of each chain.
        warmup: Iterations that are not kept, in which the chains' steps adapt.
        chains: Independent chains, filtered as one batch. Each starts at the model's values.
        generator: The source of noise.
        progress: Show a progress bar.
        allow_bias: Warn, rather than refuse, if the likelihood estimate may be biased.
        initial: Overrides the model's start: a ``Distribution``, or particles ``([B], N, d)``.
        paths: Keep a path of the states with each draw. The two are a joint posterior draw.
        twist: Estimate as ``twisted_log_likelihood`` does, with new pilots for each value.
        start: What ``fit`` returned. Chains start at its estimates, and step by its covariance.
    """
    if not isinstance(particle_filter, ParticleFilter | GaussianFilter):
        name = type(particle_filter).__name__
        raise TypeError(f"pmmh needs a ParticleFilter or a GaussianFilter, not a {name}.")
    if (paths or twist) and isinstance(particle_filter, GaussianFilter):
        raise ValueError("paths and twist need a ParticleFilter.")
    pf, like = particle_filter, particle_filter.model.like
    pf = pf._exact() if isinstance(pf, ParticleFilter) else pf
    total = require_count("warmup", warmup, 0) + require_count("draws", draws)
    bound = prepare_run(pf, y, inputs, initial=initial, quiet=True).step.bound
    _require_unbiased(pf, bound, allow_bias)
    space, chains = _Space(pf.model, priors), require_count("chains", chains)
    if start is not None:
        space.start_from(start)
    own = generator or fork_generator(like.device)
    random, steps = Random.like(like, own), trange(total, disable=not progress)
    estimator = Estimator(pf, y, inputs, initial, paths, random, REFINEMENTS * bool(twist))
    rows = list(_walk(_Posterior(space, estimator, chains), chains, steps, warmup, random))
    stats = {name: torch.stack([row[name] for row in rows], 1) for name in rows[0]}
    values, kept = space.decode(stats.pop("point").flatten(0, 1))[0], stats.pop("path")
    posterior = {name: value.unflatten(0, (chains, -1)).cpu() for name, value in values.items()}
    stats = {name: column.cpu() for name, column in stats.items()}
    if failures := int(stats["failed"].sum()):
        warnings.warn(
            f"The filter failed at {failures} proposed values, which were rejected. "
            "Choose priors under which the model is valid.",
            AccuracyWarning,
            stacklevel=2,
        )
    warn_unless_mixed(posterior)
    return Chains(posterior, stats, kept.cpu() if paths else None)


def _require_unbiased(pf: Filter, bound: BoundModel, allow_bias: bool) -> None:
    linear = bound.traits(starting=True).linear
    if not isinstance(pf, ParticleFilter):
        if getattr(pf, "components", 1) == 1 and is_linear_gaussian(bound):
            return
        fault = "GaussianFilter is exact only on a linear Gaussian model. Use ParticleFilter."
    elif pf.resampling_gradient == "transport":
        fault = "Transport resampling biases the likelihood estimate. Use the default."
    elif pf.regularise:
        fault = "regularise biases the likelihood estimate. Leave it out."
    elif not (pf.proposal.unbiased or linear):
        fault = "The paper's weights may give a biased likelihood estimate. Use FlowProposal()."
    else:
        return
    if not allow_bias:
        raise ValueError(f"{fault} Or pass allow_bias=True, for an approximate posterior.")
    warnings.warn(fault, AccuracyWarning, stacklevel=3)
