"""What a filter's gradient is known to leave out for a model, in words for a warning."""

from typing import Any

import torch
from torch import Tensor

from ..inspection.each_member import has_density
from ..inspection.gradient_path import leaves_of
from ..numerics.gradients import partial_gradients
from ..numerics.internals import transformed
from ..numerics.tensors import has_values
from ..update.marginal import AT_ZERO
from .covariances import as_matrix, root_of
from .dynamics import AdditiveTransition
from .inputs import during, example_of
from .observations import Series


def unfactored(covariance: Tensor, size: int) -> Tensor | None:
    """Return zeros ``(d, d)`` with the derivative that a singular covariance's root lacks.

    Return None if it lacks none, as when no parameter could give variance where there is none.
    """
    if not (has_values(covariance) and (covariance.requires_grad or transformed())):
        return None
    root = as_matrix(root_of(covariance[None], size, False)[0][0])
    if root.diagonal().all():
        return None
    whole = covariance if covariance.ndim == 2 else covariance.expand(size).diag_embed()
    rest = whole - root @ root.mT
    if covariance.requires_grad and not transformed():
        mixture = (rest.new_ones(size * size).cumsum(0).sin() + 2).view(size, size)
        leaves = leaves_of(covariance)
        lost, kept = (partial_gradients([x], leaves, [mixture]) for x in (rest, whole))
        pairs = [(a, b) for a, b in zip(lost, kept, strict=True) if not (a is None or b is None)]
        if not any((a.abs() > 1e-3 * b.abs().max()).any() for a, b in pairs):
            return None
    elif torch.func.debug_unwrap(covariance) is covariance:  # the transform does not vary it
        return None
    return rest - rest.detach()


def gradient_gaps(submodel: Any, series: Series) -> list[str]:
    """Return a warning for each part of a bound model that its gradients will not do justice to."""
    dynamics, size, found = submodel.dynamics, submodel.dimension, []
    if dynamics.discrete and not has_density(dynamics.family.skeleton):
        found.append(
            f"{type(dynamics.family.skeleton).__name__} has neither rsample nor log_prob, so the "
            "gradient leaves out the dynamics. Define one of them, or fit the model with pmmh."
        )
    covariances = (
        [] if series.first_step else [("initial_cov", c) for c in submodel.start.covariances]
    )
    if isinstance(dynamics, AdditiveTransition) and submodel.variance_slack is None:
        noise, steps = dynamics.noise, len(series.y)
        covariances += [] if noise.value is None else [("transition_cov", noise.value)]
        if noise.value is None and steps and any(t.requires_grad for t in noise.function.sources):
            last = example_of(during(series.inputs, steps - 1, steps))
            function, row = noise.function.taking(last, noise.function.state)
            covariances.append(("transition_cov", function.rows(function.state[None], row[0])[0]))
    sensor = submodel.sensor.additive or submodel.sensor
    sizes = {"initial_cov": size, "transition_cov": size}
    if sensor.exact:
        covariances.append(("observation_cov", sensor.noise.value))
    return found + [
        AT_ZERO.format(name)
        for name, value in covariances
        if unfactored(value, sizes.get(name) or sensor.noise.size) is not None
    ]
