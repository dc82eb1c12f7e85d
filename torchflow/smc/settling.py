"""The options that a user left out, settled from the model alone.

No data and no random numbers are read, so ``step`` chooses as a whole call does, and every rank of
a distributed job as the others do. ``docs/defaults.md`` gives the rules and their reasons.
"""

import math
from collections.abc import Mapping
from typing import Any

from ..inspection.degrees import LINEAR, degrees_of
from ..kernels.routes import is_trained_network
from ..numerics.tensors import has_values
from ..statespace.bound_model import BoundModel
from ..statespace.linearity import linear_states, noiseless_states, obstacle_to_marginalising
from ..statespace.slow_states import slow_states
from ..update.marginal import Components

TEXTBOOK: Mapping[str, Any] = {
    "num_particles": 100,
    "ess_threshold": 1.0,
    "lookahead": False,
    "marginalise": (),
    "regularise": False,
}
_FOR_NETWORKS = 16  # particles
_PARTICLES = (24, 1000), (48, 300), (math.inf, 100)  # by the most states and observed entries
_MANY, _FOR_MANY = 4, 4  # constants under a bent sensor, and the factor on their particles
_MOST_STATES = 32  # of a nonlinear model in which each particle is to carry a Gaussian


def settled(bound: BoundModel, named: Mapping[str, Any], plain: bool) -> dict[str, Any]:
    """Return a value for each option of ``TEXTBOOK``.

    Args:
        bound: The model, with nothing marginalised yet.
        named: The options that the user gave, which are kept.
        plain: Whether the filter has no moves, annealing, or resampling of an unusual kind.
    """
    everything = tuple(range(bound.size))
    linear = not obstacle_to_marginalising(bound.submodels, everything)
    if any(map(is_trained_network, bound.functions)) and not linear:
        return {**TEXTBOOK, "num_particles": _FOR_NETWORKS, **named}
    marginalise, regularise = _carried(bound, named, linear, plain)
    traits, first = bound.traits(starting=False), bound.submodels[0]
    kalman = marginalise == everything and not bound.modes and first.sensor.dof is None
    steered = traits.differentiable and not traits.drawn
    entries = bound.dimension + math.prod(bound.shape)
    count = next(count for most, count in _PARTICLES if entries <= most)
    count *= _FOR_MANY if regularise == "linearised" and _many_constants(bound) else 1
    few = (kalman and first.start.is_gaussian) or not plain
    chosen = {
        "num_particles": TEXTBOOK["num_particles"] if few else count,
        "ess_threshold": 0.5,
        "lookahead": steered and traits.squares and not (kalman or regularise == "linearised"),
        "marginalise": marginalise,
        "regularise": regularise,
    }
    return {**chosen, **named}


def basis_of(bound: BoundModel, plain: bool) -> tuple[Any, ...]:
    """Return the properties that choices rest on, apart from linearity. The start's come last."""
    still = noiseless_states(bound) if _has_values(bound) else ()
    starts = tuple((m.start.is_gaussian, m.start.discrete, m.start.drawn) for m in bound.submodels)
    return plain, bound.size, bound.modes, tuple(bound.traits(starting=False)), still, starts


def states_to_jitter(bound: BoundModel, options: Mapping[str, Any]) -> Components:
    """Return the components to spread out after resampling, under these settled options."""
    if options["regularise"] == "linearised":
        return _many_constants(bound)
    if not options["regularise"]:
        return ()
    kept = *linear_states(bound.submodels, options["marginalise"]), *bound.space.curved
    return tuple(k for k in _slow(bound) if k not in kept)


def _many_constants(bound: BoundModel) -> Components:
    """Return the constants, if they are too many for narrow Gaussians to cover all their peaks."""
    traits, still = (
        bound.traits(starting=False),
        noiseless_states(bound) if _has_values(bound) else (),
    )
    return still if len(still) >= _MANY and traits.squares and not traits.straight else ()


def _has_values(bound: BoundModel) -> bool:
    return has_values(bound.submodels[0].start.state)


def _slow(bound: BoundModel) -> Components:
    if not _has_values(bound):
        return ()
    return noiseless_states(bound) if bound.modes else slow_states(bound.submodels[0])


def _carried(
    bound: BoundModel, named: Mapping[str, Any], linear: bool, plain: bool
) -> tuple[Components, Any]:
    """Return what to marginalise, and how to regularise the slow states that are left."""
    models, given = bound.submodels, named.get("marginalise")
    if named.get("regularise") == "linearised":
        return (), "linearised"
    gaussian_start = all(model.start.is_gaussian for model in models)
    if linear and gaussian_start and given is None:
        return tuple(range(bound.size)), False
    slow = _slow(bound)
    if given is not None:
        exact = linear_states(models, given)
    elif linear or bound.dimension <= _MOST_STATES:
        exact = linear_states(models, "auto", first=slow)
    else:
        exact = ()
    left = tuple(k for k in slow if k not in exact or not gaussian_start)  # such a start is drawn
    continuous = not any(model.start.discrete or model.start.sizes[1] for model in models)
    if "regularise" in named or given == () or not (left and plain and continuous):
        return exact, False
    if given is None and _suits_kernels(bound, left):
        return (), "linearised"
    drawn = tuple(k for k in exact if k not in left) if given is None else exact
    return (() if obstacle_to_marginalising(models, drawn) else drawn), "shrunk"


def _suits_kernels(bound: BoundModel, slow: Components) -> bool:
    """Return whether a linearised Gaussian would learn these states. It cannot learn a noise."""
    model = bound.submodels[0]
    functions, small = model.gaussian_dynamics.gaussian_functions(), bound.dimension <= _MOST_STATES
    if bound.modes or not (functions and small and model.traits(False).differentiable):
        return False
    mean, noise = functions
    still = noiseless_states(bound)

    def sets_noise(k: int) -> bool:
        """A heading turns the noise too, but is learned from what it moves."""
        moves_others = sum(degree >= LINEAR for degree in degrees_of(mean, (k,))) > 1
        return max(degrees_of(noise, (k,))) >= LINEAR and (k in still or not moves_others)

    return not (noise and any(map(sets_noise, slow)))
