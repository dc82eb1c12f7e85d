"""Which states can be marginalised, and which get no noise."""

from collections.abc import Sequence
from typing import Any

from ..inspection.degrees import LINEAR, NONLINEAR, degrees_of
from ..update.marginal import Components
from ..update.whitened import Update
from .conversion import components_within


def _obstacle(submodel: Any, states: Components) -> str | None:
    """Return why a bound ``StateSpaceModel`` is not linear and Gaussian in these components."""
    parts, sensor = submodel.gaussian_dynamics.gaussian_functions(), submodel.sensor
    if parts is None:
        return "transition's noise is not added and Gaussian"
    if set(states) & set(submodel.space.curved):
        if submodel.chart:
            return "state_space has one of them on a manifold"
        return "angular_states has one of them, and an angle wraps"
    if NONLINEAR in (moved := degrees_of(parts[0], states)):
        return "transition is not linear in them"
    if any(moved[index] == LINEAR for index in submodel.manifold.curved):
        return "transition moves a point of a manifold by them"
    if parts[1] and max(degrees_of(parts[1], states)) >= LINEAR:
        return f"the noise of {parts[1].name} depends on them"
    degrees = degrees_of(sensor.function, states)
    if sensor.kind is not Update and max(degrees) >= LINEAR:
        return f"{sensor.function.name} depends on them, and its noise is not added and Gaussian"
    if NONLINEAR in degrees or any(degrees[index] == LINEAR for index in sensor.space.curved):
        return "observation is not linear in them, or its noise depends on them"
    return None


def obstacle_to_marginalising(submodels: Sequence[Any], states: Components) -> str | None:
    """Return why some mode of a model is not linear and Gaussian in these components."""
    return next(filter(None, (_obstacle(each, states) for each in submodels if states)), None)


def linear_states(
    submodels: Sequence[Any], wanted: Sequence[int] | str, first: Components = ()
) -> Components:
    """Return the listed components, or refuse them.

    "auto" takes what it can: of the ``first`` ones, and then of the rest, from the last.
    """
    size = submodels[0].size
    if not isinstance(wanted, str):
        states = components_within("marginalise", tuple(wanted), size)
        if reason := obstacle_to_marginalising(submodels, states):
            possible = linear_states(submodels, "auto")
            advice = f"List {possible}, or pass 'auto'." if possible else "No state can be."
            raise ValueError(f"States {states} cannot be marginalised: {reason}. {advice}")
        return states
    if not obstacle_to_marginalising(submodels, everything := tuple(range(size))):
        return everything
    states = ()
    for index in dict.fromkeys([*reversed(first), *reversed(everything)]):
        more = tuple(sorted([index, *states]))
        states = states if obstacle_to_marginalising(submodels, more) else more
    return states


def _has_gaussian_start_and_sensor(bound: Any) -> bool:
    return bound.sensor.dof is None and bound.start.is_gaussian


def draws_nothing(bound: Any, starting: bool = True) -> bool:
    """Return whether a bound model is marginalised so wholly that its filter is Kalman's."""
    if bound.modes or bound.linearised or len(bound.marginalised) < bound.size:
        return False
    return _has_gaussian_start_and_sensor(bound) if starting else bound.sensor.dof is None


def is_linear_gaussian(bound: Any) -> bool:
    """Return whether the Kalman filter is exact on a bound model."""
    if bound.modes or _obstacle(bound, tuple(range(bound.size))):
        return False
    return _has_gaussian_start_and_sensor(bound)


def is_observed(submodel: Any, states: Components) -> bool:
    """Return whether the observation depends on any of these components."""
    return max(degrees_of(submodel.sensor.function, states)) >= LINEAR


def is_read_late(submodel: Any) -> bool:
    """Return whether the observation depends on the state, but not on its own step's noise."""
    size = submodel.size
    noisy = tuple(submodel.dynamics.noisy(size))
    return is_observed(submodel, tuple(range(size))) and not is_observed(submodel, noisy)


def noiseless_states(bound: Any) -> Components:
    """Return the drawn components of a bound model that no noise reaches, even through others."""
    size, submodels = bound.size, bound.submodels
    noisy = {index for submodel in submodels for index in submodel.dynamics.noisy(size)}
    while 0 < len(noisy) < size:
        degrees = [degrees_of(submodel.dynamics.f, sorted(noisy)) for submodel in submodels]
        reached = {index for row in degrees for index in range(size) if row[index] >= LINEAR}
        if reached <= noisy:
            break
        noisy |= reached
    return tuple(index for index in range(size) if index not in noisy.union(bound.marginalised))
