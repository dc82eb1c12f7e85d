"""The warnings that go with the alarms."""

import warnings

import torch

from ..numerics.errors import AccuracyWarning
from ..numerics.tensors import Columns, as_list
from ..statespace.bound_model import BoundModel
from ..statespace.linearity import draws_nothing, is_read_late, linear_states, noiseless_states


def _suits_gaussians(bound: BoundModel) -> bool:
    """On a manifold, slow states such as a gyroscope's bias seldom can be marginalised."""
    return not (bound.space.flat or bound.modes)


def particle_cure(bound: BoundModel, remedies: list[str]) -> str:
    """Return what would give this model's particles more even weights, beside the ``remedies``."""
    linear = linear_states(bound.submodels, "auto")
    if more := set(linear) - set(bound.marginalised):
        if len(linear) == bound.size and not bound.modes:
            return "Pass marginalise='auto'"
    elif draws_nothing(bound):
        return ""
    if any(map(is_read_late, bound.submodels)):
        return (
            "The observation reads only states that get no noise in its own step, so no proposal "
            "can steer by it. Move each reading to the step that it tells of, give those states "
            "some noise, or use more particles"
        )
    cures = ["pass marginalise='auto'"] * bool(more) + remedies + ["use more particles"]
    cures = ["try GaussianFilter"] * _suits_gaussians(bound) + cures
    text = " or ".join(filter(None, [", ".join(cures[:-1]), cures[-1]]))
    return text[0].upper() + text[1:]


def _lost(bound: BoundModel, cure: str) -> tuple[str, str]:
    cure = f"{cure}; and check" if cure else "Check"
    return (
        "the track is lost: observations have stayed far outside their prediction",
        f"{cure} that the model's start and noise allow for the data",
    )


def _unreliable(bound: BoundModel, cure: str) -> tuple[str, str]:
    return (
        "too few lines of particles have kept the weight, so the log-likelihood may be many nats "
        "too low, and the covariance too small",
        cure,
    )


def _collapsed(bound: BoundModel, cure: str) -> tuple[str, str]:
    states = noiseless_states(bound)
    linear = set(states) <= set(linear_states(bound.submodels, "auto"))
    first = "Try GaussianFilter, give" if _suits_gaussians(bound) else "Give"
    return (
        f"a state without noise, among components {states}, has collapsed onto few values, so its "
        "estimate is overconfident",
        "Pass marginalise='auto'" if linear else f"{first} it a little noise, or fit it with pmmh",
    )


_WORDS = {"lost": _lost, "collapsed": _collapsed, "unreliable": _unreliable}


def warn_of(alarm: str, bound: BoundModel, cure: str, columns: Columns, first_step: int) -> None:
    """Warn of the first step at which an alarm is raised, given ``(T, B)`` or ``([B])`` columns."""
    raised, unreliable = (torch.atleast_2d(columns[name]) for name in (alarm, "unreliable"))
    step, sequence = as_list(raised.nonzero()[0])
    fault, cure = _WORDS[alarm](bound, cure)
    others = int(raised.any(0).sum()) - 1
    also = f", as in {others} other sequence(s)" * bool(others)
    marks = f"The diagnostic `{alarm}` marks the steps."
    if alarm != "unreliable" and unreliable.any():
        since = first_step + as_list(unreliable.nonzero()[0])[0]
        marks += f" From step {since} the log-likelihood is `unreliable` too."
    warnings.warn(
        f"At step {first_step + step}, sequence {sequence}{also}, {fault}. {cure}. {marks}",
        AccuracyWarning,
        stacklevel=2,
    )
