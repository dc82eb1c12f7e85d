"""``fit``: it chooses among the searches, and reports what they found."""

import math
import warnings
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from ..core.filter import Filter
from ..inference.coordinates import labels_of
from ..numerics.errors import AccuracyWarning, require_count
from ..numerics.randomness import Random, fork_generator
from ..smc.particle_filter import ParticleFilter
from ..statespace.covariances import unbounded
from ..statespace.swapping import assign
from .checking import checked
from .climbing import ascend, climb, exact_peak
from .iterated_filtering import COLD, HOT, iterate
from .likelihood import Likelihood
from .objective import Objective, Peak
from .parameters import coordinates_for
from .probing import furthest_from, scattered, widths_at
from .profiles import Profile
from .result import Fit
from .surface import ROUNDS, Surface
from .trace import Trace
from .verdict import Verdict, disagreement, judge, narrow_ridge

_TOO_NOISY = 2.0  # a log-likelihood's standard deviation, above which its gradients lead nowhere
_SWARM = 1000  # particles, at least, for a search from afar
_MOST_WORK = 10**9  # particles times steps, for all rounds of quadratics
_FEW = 8  # parameters; a quadratic of values takes runs by their square
_FIRST_ROUNDS = 5  # of quadratics, after which a ridge is looked for
_FINAL_RUNS, _RESTARTS = 10, 20


@torch.compiler.disable
def fit(
    filter: Filter,
    y: Any,
    inputs: Any = None,
    *,
    constraints: Mapping[str, Any] | None = None,
    starts: int = 1,
    generator: torch.Generator | None = None,
    progress: bool = True,
    writer: Any = None,
) -> Fit:
    """Find the parameters of greatest likelihood, and leave them in the filter's model.

    It fits each of the model's parameters that requires a gradient, and each buffer that
    ``constraints`` names. The search begins at their present values. Ctrl-C keeps the best so far.
    An approximate likelihood is checked against a particle filter's, which goes on if they differ.

    Args:
        filter: Gives the likelihood, summed over a batch. ``fit`` runs a compiled copy, and adds
            particles to that until its noise is small.
        y: The observations, shape ``(T, [B], m)``, with NaN where missing.
        inputs: The model's inputs, shape ``(T, [B], k)``, or a dict of them.
        constraints: By each tensor's name in the model's ``state_dict``: "positive", "real", a
            pair ``(low, high)``, or one of ``torch.distributions.constraints``. The model's own
            covariances and degrees of freedom are positive, and all else real, unless named.
        starts: The number of searches, which run as one batch. The others begin near the first.
        generator: The source of noise.
        progress: Show a progress bar.
        writer: A TensorBoard ``SummaryWriter``, for the log-likelihood and each parameter.
    """
    if not isinstance(filter, Filter):
        raise TypeError(
            f"fit needs a filter, such as GaussianFilter(model), not {type(filter).__name__}."
        )
    filter.model.follow(y, inputs, False)
    starts, like = require_count("starts", starts), filter.model.like
    random = Random.like(like, generator or fork_generator(like.device))
    settings = y, inputs, constraints, random, progress, writer
    with unbounded(filter.model):
        found, differs = _fitted(filter, starts, *settings)
        if differs:
            before = [*found.methods, "a check, and then ParticleFilter"]
            pf = ParticleFilter(filter.model).compile(filter._runner.backend)
            found = _fitted(pf, 1, *settings)[0]
            found.methods[:0] = before
    for words in found.warnings:
        warnings.warn(words, AccuracyWarning, stacklevel=3)
    return found


def _fitted(
    filter: Filter,
    starts: int,
    y: Any,
    inputs: Any,
    constraints: Any,
    random: Random,
    progress: bool,
    writer: Any,
) -> tuple[Fit, bool]:
    """Return a filter's own maximum, and whether an unbiased likelihood was seen to differ."""
    coordinates, differs = coordinates_for(filter.model, constraints), False
    likelihood = Likelihood(filter, y, inputs, coordinates, random)
    trace = Trace(likelihood, progress, writer)
    try:
        objective, point, verdict = _search(likelihood, starts, trace)
        if likelihood.approximate:
            differs, words = checked(likelihood, objective, point, verdict)
            verdict.warnings.extend([words] * bool(words))
    except KeyboardInterrupt:
        point, size = trace.best, len(trace.best)
        assign(filter.model, likelihood.values(point))
        likelihood = Likelihood(filter, y, inputs, coordinates, random)
        objective, nothing = likelihood.objective(point, trace), point.new_zeros(size, size)
        words = "fit was interrupted, and keeps the best point so far, without standard errors."
        verdict = Verdict(False, nothing, nothing, torch.ones_like(point).bool(), [words])
    else:
        assign(filter.model, likelihood.values(point))
        if not differs:
            likelihood.review()
    finally:
        trace.bar.close()
    return _report(likelihood, objective, point, verdict, trace), differs


def _search(likelihood: Likelihood, starts: int, trace: Trace) -> tuple[Objective, Tensor, Verdict]:
    objective, points = _starting_points(likelihood, starts, trace)
    rough = likelihood.particles and not likelihood.twisted
    if rough or objective.noise > _TOO_NOISY:
        objective, points = _approach(likelihood, objective, points, trace)
    widths: Any = None
    if not rough and (objective.smooth or not objective.noise):
        trace.begin("quasi-Newton" + " on twisted gradients" * likelihood.twisted)
        for _ in range(_RESTARTS):  # far from the maximum, values are too large to be precise
            points, widths, settled = climb(objective, points)
            if objective.rounding < 1e-7 or objective.noise:
                break
            coarse, objective = (
                objective,
                likelihood.objective(points[objective(points).argmax()], trace),
            )
            if objective.rounding > coarse.rounding / 4:
                break
    best = int(objective.averaged(points, 4).argmax()) if starts > 1 else 0
    objective = likelihood.objective(point := points[best], trace, grow=True)
    if objective.noise or widths is None:
        if rough and len(point) <= _FEW:  # its gradients have a bias, and values have none
            objective = replace(objective, smooth=False)
        width = widths_at(objective, point[None], None if widths is None else widths[best])[0]
        peak = _noisy_peak(likelihood, objective, point, width, trace)
    else:
        peak = exact_peak(objective, point, width := widths[best], bool(settled[best]))
    labels = likelihood.coordinates.labels
    verdict = judge(objective, peak, width, labels)
    if starts > 1:
        verdict.warnings.extend(disagreement(objective, points, peak.point, verdict, labels))
    return objective, peak.point, verdict


def _approach(
    likelihood: Likelihood, objective: Objective, points: Tensor, trace: Trace
) -> tuple[Objective, Tensor]:
    """Come near the maximum by the searches that noise does not mislead."""
    if not likelihood.particles:
        return objective, points
    usual = likelihood.count
    likelihood.resize(max(usual, _SWARM // likelihood.sequences))
    furthest = furthest_from(objective, likelihood.coordinates, points)

    def measured(grow: bool = False) -> Objective:
        return likelihood.objective(points[objective(points).argmax()], trace, grow)

    if swarms := bool(likelihood.batched and likelihood.batched.serves_swarms):
        trace.begin("iterated filtering")
        points = iterate(likelihood, objective, points, furthest, HOT)
    if likelihood.twisted:
        likelihood.resize(usual)
        return measured(grow=True), points
    if objective.smooth:
        trace.begin("Adam")
        needed = likelihood.count * min(1, 2 * measured().noise) ** 2  # for a noise of a half
        likelihood.resize(max(usual, math.ceil(needed)))
        points = ascend(objective := measured(), points, furthest)
    elif swarms:
        points = iterate(likelihood, objective := measured(grow=True), points, furthest, COLD)
    return objective, points


def _noisy_peak(
    likelihood: Likelihood, objective: Objective, point: Tensor, widths: Tensor, trace: Trace
) -> Peak:
    """Climb by quadratics. A narrow ridge may bend, which none can follow, so walk along that."""
    trace.begin("local quadratics")
    work = 3 * len(point) * likelihood.count * likelihood.steps
    surface = Surface(objective, point, objective.per_half_nat(widths).diag())
    if not objective.smooth and len(point) <= _FEW:
        peak = surface.climb(math.inf, _FIRST_ROUNDS)
        if ridge := narrow_ridge(peak):
            trace.begin("a profile")
            top = Profile(objective, peak.point, ridge[1], ridge[0], "").summit()
            surface = Surface(objective, top, surface.root)
    rounds = min(ROUNDS, max(4, _MOST_WORK // work))
    return surface.climb(0.06 if likelihood.twisted else 0.2, rounds)


def _starting_points(likelihood: Likelihood, starts: int, trace: Trace) -> tuple[Objective, Tensor]:
    """Return points at which the filter works: the model's own if it does, and others near that."""
    first = likelihood.coordinates.start.cpu()
    objective = likelihood.objective(first, trace)
    for reach in 0.5, 1, 2, 4:
        if objective.averaged(first, 4).isfinite():
            break
        near = scattered(objective, first, 12, reach)
        if (values := objective.averaged(near, 2)).max().isfinite():
            objective = likelihood.objective(first := near[values.argmax()], trace)
            break
    else:
        likelihood.estimator(likelihood.values(first))  # its error says what is wrong
    others = scattered(objective, first, starts - 1, 1)
    for _ in range(8 if starts > 1 else 0):
        if not (failed := objective(others).isinf()).any():
            break
        others[failed] = (others[failed] + first) / 2
    trace(first, float(objective(first)))
    return objective, torch.cat([first[None], others])


def _report(
    likelihood: Likelihood, objective: Objective, point: Tensor, verdict: Verdict, trace: Trace
) -> Fit:
    """Run the filter afresh at the point, and carry the covariance over to the model's terms."""
    coordinates, estimates = likelihood.coordinates, likelihood.values(point)
    values = objective(point.expand(_FINAL_RUNS if objective.noise else 1, -1))
    weights = (values - values.max()).exp()  # it is the likelihood that has no bias, not its log
    error = float(weights.std() / weights.mean()) / math.sqrt(len(values)) if objective.noise else 0
    slopes = torch.func.jacrev(coordinates.entries)(point.to(coordinates.start.device)).cpu()
    doubtful = {label for label, on in zip(coordinates.labels, verdict.unknown, strict=True) if on}
    entries = [(k, label) for k, v in estimates.items() for label in labels_of(k, v.shape)]
    blank = point.new_tensor([math.nan if doubtful & {*entry} else 1 for entry in entries])
    covariance = (slopes @ verdict.covariance @ slopes.mT * blank * blank[:, None]).to(
        likelihood.like
    )
    errors = covariance.diagonal().sqrt().split([value.numel() for value in estimates.values()])
    return Fit(
        estimates,
        {k: own.view(v.shape) for (k, v), own in zip(estimates.items(), errors, strict=True)},
        covariance,
        float(values.max() + weights.mean().log()),
        error,
        verdict.converged,
        likelihood.observations,
        trace.methods,
        verdict.warnings,
        trace.columns,
        coordinates,
        point,
        verdict,
        objective,
    )
