"""How a forecast is made: by simulating paths, and by the filter itself where that is exact."""

import math
from collections.abc import Callable
from functools import cache, partial
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..inspection.arguments import inputs_in
from ..numerics.collectives import take
from ..numerics.gradients import gradient_only
from ..numerics.precision import full_precision
from ..numerics.randomness import Random, private_generator
from ..numerics.tensors import Columns, map_tensors
from ..numerics.weights import invert_cdf
from ..statespace.bound_model import BoundModel
from ..statespace.cloud import Cloud
from ..statespace.inputs import Inputs, during, each_step, prepare_inputs
from ..statespace.laws.base import Moments
from ..statespace.matrices import Matrices, has_linear_sensor, has_matrices
from ..statespace.prediction import mixture_moments
from .diagnostics import defer_fields
from .forecast import Forecast
from .state import FilterState
from .state_conversion import converted

_PATHS_OF_A_GAUSSIAN = 100  # for a filter that has no particles to count


class _Drawn(NamedTuple):
    """One step of the paths. The ``weights (B, M)`` are equal, and carry the choices' gradient."""

    cloud: Cloud
    y: Tensor
    weights: Tensor


def forecast(
    owner: Any,
    state: FilterState,
    steps: int,
    inputs: Any,
    generator: torch.Generator | None,
    wanted: int | None,
) -> Forecast:
    """Return a filter's forecast from a caller's state, with as many paths as are ``wanted``."""
    count, state = max(state.log_weights.shape[-1], owner._least_paths), state.as_carried()
    like, shape = owner.model.like, state.log_weights.shape
    if state.carried is not None and state.marginalised and state.covariance.isinf().any():
        raise ValueError(
            "Nothing can be forecast yet: a diffuse state's variance is still infinite."
        )
    count = _PATHS_OF_A_GAUSSIAN if count == 1 and state.carried is not None else count
    batch = shape[0] if shape[1:] else None
    with full_precision(like.device):
        given = prepare_inputs(inputs, steps, batch, like, state.step + 1)
        bound, random = owner.model.bind(given, owner._runner), Random.like(like, generator)
        first = converted(state, like, (*shape, bound.size), "this filter's forecasts")
        if wanted and state.marginalised and has_linear_sensor(bound):  # no moment needs the paths
            count = wanted
        drawn = _simulated(bound, first, given, steps, max(count, wanted or 0), random)
        states = torch.stack([each.cloud.particles for each in drawn])
        if state.marginalised and bound.knows_shape:  # no need to estimate moments
            unseen = like.new_full((steps, *shape[:-1], *bound.shape), torch.nan)
            exact = owner(unseen, inputs, generator, state=state, keep_history=False)
            moments = [x if batch else x[:, None] for x in (exact.mean, exact.covariance)]
        else:
            weights = torch.cat([each.weights for each in drawn])
            moments = [
                x.unflatten(0, (steps, -1))
                for x in bound.space.moments(states.flatten(0, 1), weights)
            ]
        paths = [states, torch.stack([each.y for each in drawn])]
        if wanted and wanted < count:  # evenly, since they are in the order of their particles
            places = (
                (torch.arange(wanted, device=like.device) + random.uniform(1).double())
                * count
                / wanted
            ).long()
            paths = [part[:, :, places] for part in paths]
        parts, covariance = [*moments, paths[0]], None
        if bound.knows_shape:
            if has_linear_sensor(bound):
                mean, covariance = _through_matrices(bound, given, *moments)
            else:
                mean, covariance = _over_paths(bound, given, drawn, state.step + 1)
            parts += [paths[1].unflatten(3, bound.shape), mean.unflatten(2, bound.shape)]
        bound.checks.settle()
    own: list[Any] = [part if batch else part[:, 0] for part in parts]
    found = Forecast(*own, *[None] * (not covariance))  # type: ignore[call-arg]
    found.gaussian = (shape[-1], len(state.marginalised)) == (1, bound.size) and has_matrices(bound)
    if covariance:
        defer_fields(
            found,
            ["observation_cov"],
            cache(partial(_later, covariance, like, bool(batch), torch.is_grad_enabled())),
        )
    vars(found)["_weigh"] = partial(_weighed, owner, state, given)
    return found


def _simulated(
    bound: BoundModel, state: FilterState, inputs: Inputs, steps: int, count: int, random: Random
) -> list[_Drawn]:
    weights, drawn = state.log_weights.detach().exp(), []
    strata = torch.arange(count, device=weights.device) + random.uniform(len(weights), 1).double()
    chosen = invert_cdf(weights, strata / count)
    now = bound.cloud_for(state).take(chosen).drawn(bound.space, random)
    scores = gradient_only(take(state.log_weights, chosen))
    for step, given in enumerate(each_step(inputs, steps), state.step + 1):
        now, y, score = bound.draw(now, given, step, (len(weights), count), random)
        scores = scores + score
        drawn.append(_Drawn(now, y, scores.softmax(1)))
    return drawn


def _variance_over_scale(dof: Tensor | None) -> Any:
    """Return the factor from the scale matrix of any Student-t noise to its covariance."""
    return (
        1 if dof is None else torch.where(dof > 2, dof / (dof - 2).abs().clamp_min(1e-30), math.inf)
    )


def _through_matrices(
    bound: Any, inputs: Inputs, mean: Tensor, covariance: Tensor
) -> tuple[Tensor, Callable[[], Tensor]]:
    """Return the mean of y, and the way to its covariance, given the state's own moments."""
    sensor = Matrices(bound.observation)(inputs)
    H, noise = sensor.slope, sensor.covariance
    noise = torch.where(noise == 0, 0, noise * _variance_over_scale(bound.observation.dof))

    def spread() -> Tensor:
        found = H @ covariance @ H.mT + noise
        return (found + found.mT) / 2

    return (H @ mean[..., None])[..., 0] + sensor.offset, spread


def _over_paths(
    bound: BoundModel, inputs: Inputs, drawn: list[_Drawn], first_step: int
) -> tuple[Tensor, Callable[[], Tensor]]:
    """Return the same from the moments at each path's state. A law without any gives its draws."""
    space, means, mixtures = bound.observation_space, [], []
    for step, (given, now) in enumerate(
        zip(each_step(inputs, len(drawn)), drawn, strict=True), first_step
    ):
        laws, shares = [], []
        for mode, model in enumerate(bound.submodels):
            found = model.observation.moments(now.cloud.particles, given, step)
            found = found or Moments(now.y, now.y.new_zeros(1, 1, now.y.shape[2]), now.y == now.y)
            wider = _variance_over_scale(model.observation.dof) ** 0.5
            mean = torch.where(found.defined, found.mean, math.nan)
            laws.append(
                found._replace(mean=mean, root=torch.where(found.root == 0, 0, found.root * wider))
            )
            shares.append(now.weights * (1 if now.cloud.modes is None else now.cloud.modes == mode))
        means.append(space.mean(torch.cat([law.mean for law in laws], 1), torch.cat(shares, 1)))
        mixtures.append((laws, shares))
    return torch.stack(means), lambda: torch.stack(
        [mixture_moments(space, *each)[1] for each in mixtures]
    )


def _later(covariance: Callable[[], Tensor], like: Tensor, batched: bool, tracked: bool) -> Columns:
    with full_precision(like.device), torch.set_grad_enabled(tracked):
        return {"observation_cov": covariance() if batched else covariance()[:, 0]}


def _weighed(owner: Any, state: FilterState, inputs: Inputs, y: Tensor) -> Tensor:
    """Return what each row adds to the log-likelihood, if the rows before it are missing."""
    quiet, generator, found = owner._quiet(), private_generator(y), []
    axes = (slice(None), slice(None) if state.log_weights.ndim > 1 else 0, 0)
    for t, row in enumerate(y.split(1)):
        given = map_tensors(lambda x: x[axes], inputs_in(during(inputs, t, t + 1)))
        found.append(quiet(row, given, generator, state=state).log_likelihoods)
        if t + 1 < len(y):
            state = quiet(torch.full_like(row, math.nan), given, generator, state=state).state
    return torch.cat(found)
