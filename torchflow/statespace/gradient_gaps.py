"""What a filter's gradient is known to leave out for a model, in words for a warning."""

from typing import Any

import torch
from torch import Tensor

from ..inspection.dependence import leaves_of
from ..inspection.each_member import has_density
from ..numerics.gradients import partial_gradients
from ..numerics.internals import transformed
from ..numerics.tensors import has_values
from ..update.marginal import AT_ZERO
from .covariances import as_matrix, root_of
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
    covariances = []
    if (spread := submodel.start.covariance) and not (series.first_step or spread.fixed):
        value = spread()
        covariances += [("initial_cov", c, size) for c in (value if value.ndim == 3 else [value])]
    if (noise := dynamics.noise) and submodel.variance_slack is None:
        function, steps = noise.function, len(series.y)
        if function is None:
            covariances.append(("transition_cov", noise.setting(), size))
        elif steps and any(tensor.requires_grad for tensor in function.sources):
            last = example_of(during(series.inputs, steps - 1, steps))
            function, row = function.taking(last, function.state)
            value = function.rows(function.state[None], row[0])[0]
            covariances.append(("transition_cov", value, size))
    if submodel.sensor.exact:
        noise = submodel.observation.noise
        covariances.append(("observation_cov", noise.setting(), noise.size))
    lost = [name for name, value, size in covariances if unfactored(value, size) is not None]
    return found + [AT_ZERO.format(name) for name in lost]
