"""Which sensor a model's ``observation`` and its companions describe."""

import warnings
from typing import Any

from torch import Tensor

from ..inspection.arguments import parameters_of
from ..numerics.errors import AccuracyWarning
from .distributions import is_gaussian, unwrapped
from .function_cache import FunctionCache
from .likelihoods import DistributionObservation, LogDensityObservation, VaryingNoiseObservation
from .manifold_observation import ManifoldObservation
from .model_spaces import named_space, space_of
from .noise import STATE_NAMES, Noise, gaussian_moments, is_function
from .observation_models import AdditiveObservation, ObservationModel
from .observations import Series


def sensor_of(
    cache: FunctionCache, model: Any, state: Tensor, series: Series | None
) -> ObservationModel:
    """Return the sensor for a series, or for simulating and forecasting if there is none."""
    covariance, batch = getattr(model, "observation_cov", None), series.y.shape[1] if series else 1
    extras = {"observation_cov": covariance, "observation_dof": model.observation_dof}
    named = named_space(model, "observation")
    curved = named is not None and bool(not named.flat or named.curved)
    angles = {
        "angular_observations": model.angular_observations or None,
        "observation_space": curved or None,
    }
    if getattr(model, "observation", None) is None:
        _refuse(extras | angles, "observation_log_prob is the whole density")
        if series is None:
            return ObservationModel()
        return LogDensityObservation(cache, model.observation_log_prob, state, series)
    h = cache.function("observation", model.observation, state)
    if 0 in (shape := h.family.shape if h.family else h.shape):
        raise ValueError(f"observation returns shape {shape}, which has no entries.")
    if h.family is None:
        name, covariance = "observation_cov", _examined(cache, covariance, state)
    else:
        _refuse(extras, "observation returns a Distribution, which sets its noise")
        inner = unwrapped(h.family.skeleton)
        if not is_gaussian(inner) or (inner.event_shape and inner.batch_shape):
            _refuse(angles, "Only Gaussian and Student-t noise can wrap; VonMises needs no help")
            return DistributionObservation(cache, h, batch)
        if named is not None and not named.flat:
            raise ValueError(
                "observation returns a Gaussian of a point's own numbers, whose draws leave "
                "observation_space. Return the point, and give its tangent's observation_cov."
            )
        name, (h, covariance) = "observation's covariance", gaussian_moments(cache, h)
    space = space_of(model, "observation", h.example.flatten())
    noise = Noise(cache, name, covariance, h.shape, True, model.observation_dof, space)
    sensor = (
        AdditiveObservation(cache, h, noise, space)
        if space.flat
        else ManifoldObservation(cache, h, noise, space, batch)
    )
    return (
        sensor
        if noise.fixed is not None or covariance.constant
        else VaryingNoiseObservation(sensor, batch)
    )


def _refuse(arguments: dict[str, Any], reason: str) -> None:
    for name, value in arguments.items():
        if value is not None:
            raise ValueError(f"{reason}. Remove {name}.")


def _examined(cache: FunctionCache, covariance: Any, state: Tensor) -> Any:
    """Examine ``observation_cov``. With two arguments it gets (x, u), and with one only u."""
    if covariance is None:
        raise ValueError(
            "observation returns a tensor, so its noise is missing. Pass observation_cov, or "
            "return a Distribution."
        )
    if not is_function(covariance):
        return covariance
    parameters: list[Any] = [*parameters_of(covariance), None, None]
    first, second = parameters[:2]
    stately = first is not None and first.name in STATE_NAMES
    two = second is not None and second.kind is not second.KEYWORD_ONLY
    if two and (second.default is second.empty or (stately and second.default is None)):
        return cache.function("observation_cov", covariance, state)
    if stately:
        warnings.warn(
            f"observation_cov's one argument is named {first.name!r}, but it gets the inputs. "
            "For noise that depends on the state, give it the two arguments (x, u).",
            AccuracyWarning,
            stacklevel=2,
        )
    return cache.function("observation_cov", covariance, state, roles="u")
