"""Particle marginal Metropolis-Hastings over a model's parameters (Andrieu et al., 2010)."""

import math
import warnings
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor, nn
from torch.distributions import Distribution, biject_to
from tqdm.auto import trange

from ..filtering.alarms import silenced
from ..filtering.particle_filter import ParticleFilter
from ..numerics.errors import AccuracyWarning, require_count
from ..numerics.randomness import Random
from ..numerics.tensors import identity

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
        """Return an ArviZ ``InferenceData``. This needs the ``arviz`` package."""
        import arviz

        groups = {"posterior": self.posterior, "sample_stats": self.sample_stats}
        arrays: dict[str, Any] = {
            k: {n: v.numpy() for n, v in g.items()} for k, g in groups.items()
        }
        return arviz.from_dict(**arrays)


class _Space:
    """The named tensors as one unconstrained vector."""

    def __init__(self, pf: ParticleFilter, priors: Mapping[str, Distribution]) -> None:
        known = dict(pf.model.named_parameters()) | dict(pf.model.named_buffers())
        if not priors or priors.keys() - known.keys():
            raise ValueError(
                f"priors names {sorted(priors)}; it must name one or more of the model's "
                f"parameters and buffers: {sorted(known)}."
            )
        self.priors, self.maps = priors, {name: biject_to(p.support) for name, p in priors.items()}
        self.starts = {name: self.maps[name].inv(known[name].detach()) for name in priors}
        for name, prior in priors.items():
            shape = known[name].shape
            fits = prior.batch_shape + prior.event_shape in (shape, prior.event_shape)
            if not (fits and self.starts[name].isfinite().all()):
                raise ValueError(
                    f"The prior of {name} must suit its shape {tuple(shape)}, and have its "
                    "current value, where the chains start, inside its support."
                )
        self.start = torch.cat([value.flatten() for value in self.starts.values()])

    def decode(self, point: Tensor) -> tuple[dict[str, Tensor], Tensor]:
        """Return the named values, and the log prior density of the unconstrained point."""
        values, log_prior = {}, point.new_zeros(())
        pieces = point.split([start.numel() for start in self.starts.values()])
        for (name, start), piece in zip(self.starts.items(), pieces, strict=True):
            free = piece.view_as(start).clone()
            values[name] = value = self.maps[name](free)
            volume = self.maps[name].log_abs_det_jacobian(free, value).sum()
            log_prior = log_prior + self.priors[name].log_prob(value).sum() + volume
        return values, log_prior


class _Estimator(nn.Module):
    """The filter on its data, as a module whose tensors can be swapped."""

    def __init__(self, pf: ParticleFilter, y: Any, paths: bool, **arguments: Any) -> None:
        super().__init__()
        self.pf, self.y, self.paths, self.arguments = pf, y, paths, arguments

    def forward(self) -> tuple[float, Tensor | None]:
        """Return the log-likelihood and, if wanted, one particle's ancestral path."""
        pf, y, given = self.pf, self.y, self.arguments
        with silenced():  # a poor value loses the track, and is rejected for it
            result = pf(y, keep_history=self.paths, **given)
        path = pf._paths(result, y, count=1, method="ancestral", **given) if self.paths else None
        return float(result.log_likelihood.sum()), None if path is None else path[..., 0, :].cpu()


def _chain(
    evaluate: Callable[[Tensor], tuple[float, float, Any]],
    point: Tensor,
    steps: Any,
    warmup: int,
    random: Random,
) -> list[tuple[Tensor, bool, float, float, bool, Any]]:
    """Run one chain. Warm-up shapes its Gaussian steps by Vihola's robust adaptive rule."""
    size, rows = len(point), []
    root = 0.3 * identity(size, point)
    height, estimate, path = evaluate(point)
    for n in steps:
        noise, chance, failed = random.normal(size), 0.0, False
        offer = point + root @ noise
        try:
            offer_height, offer_estimate, offer_path = evaluate(offer)
            chance = math.exp(min(0.0, offer_height - height)) if math.isfinite(offer_height) else 0
        except ValueError:  # the model is invalid there, or no particle survives
            failed = True
        accepted = float(random.uniform()) < chance
        if accepted:
            point, height, estimate, path = offer, offer_height, offer_estimate, offer_path
        if n < warmup:
            rate = min(1.0, size * (n + 1) ** -0.6) * (chance - _TARGET_ACCEPTANCE)
            direction = noise / noise.norm()
            root = root + (math.sqrt(1 + rate) - 1) * torch.outer(root @ direction, direction)
        else:
            rows.append((point, accepted, height, estimate, failed, path))
    return rows


@torch.no_grad()
def pmmh(
    particle_filter: ParticleFilter,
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
) -> Chains:
    """Sample the posterior of some of a model's tensors. The model itself is not changed.

    Args:
        particle_filter: Gives the likelihood estimate, summed over a batch.
        y: The observations, as for the filter.
        priors: A distribution for each tensor, under its name in the model's ``state_dict``.
        inputs: As for the filter.
        draws: Kept iterations of each chain.
        warmup: Iterations before those, in which the steps adapt.
        chains: Independent chains. Each starts at the model's current values.
        generator: The source of noise.
        progress: Show a progress bar.
        allow_bias: Warn, rather than refuse, if the likelihood estimate may be biased.
        initial: As for the filter.
        paths: Keep a path of the states with each draw. The two are a joint posterior draw.
    """
    pf, like = particle_filter, particle_filter.model.like
    total = require_count("warmup", warmup, 0) + require_count("draws", draws)
    demands = pf._prepare(y, inputs, initial=initial)[1].demands(starting=True)
    pf._choose_proposal(demands)
    _require_unbiased(pf, demands.linear, allow_bias)
    space, random = _Space(pf, priors), Random.like(like, generator)

    estimator = _Estimator(pf, y, paths, inputs=inputs, generator=generator, initial=initial)

    def evaluate(point: Tensor) -> tuple[float, float, Any]:
        values, log_prior = space.decode(point)
        swapped = {f"pf.model.{name}": value for name, value in values.items()}
        estimate, path = torch.func.functional_call(estimator, swapped)
        return float(log_prior) + estimate, estimate, path

    runs = []
    for index in range(require_count("chains", chains)):
        steps = trange(total, desc=f"chain {index + 1}/{chains}", disable=not progress)
        runs.append(_chain(evaluate, space.start, steps, warmup, random))
    decoded = [[space.decode(row[0])[0] for row in run] for run in runs]
    posterior = {
        name: torch.stack([torch.stack([row[name] for row in run]) for run in decoded]).cpu()
        for name in priors
    }
    names = "accepted", "lp", "log_likelihood_estimate", "failed"
    stats = {
        name: torch.tensor([[row[i] for row in run] for run in runs], device="cpu")
        for i, name in enumerate(names, 1)
    }
    if failures := int(stats["failed"].sum()):
        warnings.warn(
            f"The filter failed at {failures} proposed values, which were rejected. "
            "Choose priors under which the model is valid.",
            AccuracyWarning,
            stacklevel=2,
        )
    kept = torch.stack([torch.stack([row[5] for row in run]) for run in runs]) if paths else None
    return Chains(posterior, stats, kept)


def _require_unbiased(pf: ParticleFilter, linear: bool, allow_bias: bool) -> None:
    if pf.resampling_gradient == "transport":
        fault = "Transport resampling biases the likelihood estimate. Use the default."
    elif not (pf.proposal.unbiased or linear):
        name = type(pf.proposal).__name__
        fault = f"{name} may give a biased likelihood estimate. Use UnbiasedFlowProposal."
    else:
        return
    if not allow_bias:
        raise ValueError(f"{fault} Or pass allow_bias=True, for an approximate posterior.")
    warnings.warn(fault, AccuracyWarning, stacklevel=3)
