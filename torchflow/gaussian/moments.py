"""The means and variances of a model's laws, which are all that a Gaussian filter sees of them."""

from typing import Any

import torch
from torch import Tensor
from torch.distributions import VonMises

from ..inspection.packing import Given
from ..inspection.user_function import UserFunction
from ..numerics.guards import Checks
from ..statespace.bound_state_space import BoundStateSpaceModel
from ..statespace.distributions import unwrapped
from ..statespace.function_cache import FunctionCache
from ..statespace.likelihoods import DistributionObservation


def student_scale(root: Tensor, dof: Tensor | None, checks: Checks, step: int) -> Tensor:
    """Return the root of a noise's covariance, given its scale matrix's if it is Student-t."""
    if dof is None:
        return root
    message = "Student-t noise has no variance unless its dof is above 2. Use ParticleFilter."
    checks.require((dof > 2).view(1), step, message)
    return root * (dof / (dof - 2)).sqrt()


def moments_function(cache: FunctionCache, f: UserFunction, others: str) -> UserFunction:
    """Return the function that gives the means, then the variances, of the law that ``f`` returns.

    If it has none, the error names the ``others``: the filters that can serve the model.
    """
    assert f.family is not None
    inner = unwrapped(f.family.skeleton)

    def call(x: Tensor, given: Given) -> Tensor:
        law = f.outcome(x, given)
        variance = -2 * (-law.variance).log1p() if isinstance(inner, VonMises) else law.variance
        return torch.cat([law.mean.reshape(-1), variance.reshape(-1)])

    refusal = (
        f"{f.name} returns a {type(inner).__name__}, which does not give a mean and a variance for "
        f"each of its entries on its own, as this filter needs. Use {others}."
    )
    if inner.event_shape.numel() > 1:
        raise ValueError(refusal)
    try:
        return cache.derived(f.name, "moments", call, (f,), f.state)
    except ValueError as error:
        raise ValueError(refusal) from error


def observed_moments(bound: BoundStateSpaceModel) -> UserFunction | None:
    """Return the function of the state that gives y's mean, and then its noise's covariance.

    Return None if the noise does not depend on the state, so that the sensor's own function serves.
    On a manifold, the function is of the tangent at an anchor.
    """
    if (function := _of_states(bound)) is None or not bound.chart:
        return function
    return bound.chart.before(function, "moments", getattr(bound.sensor.additive, "given", {}))


def _of_states(bound: BoundStateSpaceModel) -> UserFunction | None:
    sensor: Any = bound.sensor
    if isinstance(sensor, DistributionObservation):
        return moments_function(bound.cache, sensor.h, "ParticleFilter")
    if not sensor.can_draw:
        raise ValueError(
            "observation_log_prob gives no mean and variance of y, which this filter needs. "
            "Use ParticleFilter, or pass an observation= that returns a Distribution."
        )
    if sensor.additive is None:
        return None
    h, covariance = sensor.additive.function, sensor.additive.noise.function

    def call(x: Tensor, given: Given) -> Tensor:
        noise = covariance(x, given).reshape(-1)
        return torch.cat([h(x, given).reshape(-1), noise.expand(max(h.width, len(noise)))])

    return bound.cache.derived(
        h.name, "moments", call, (h, covariance), h.state, sensor.additive.given
    )
