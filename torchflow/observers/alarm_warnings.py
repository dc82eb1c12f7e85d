"""The warnings that go with the alarms."""

import warnings

from torch import Tensor

from ..numerics.errors import AccuracyWarning
from ..numerics.tensors import as_list
from ..statespace.bound_model import BoundModel
from ..statespace.linearity import linear_states, noiseless_states


def _lost(bound: BoundModel) -> tuple[str, str]:
    more = set(linear_states(bound.submodels, "auto")) - set(bound.marginalised)
    exact = len(bound.marginalised) == bound.dimension and not bound.modes
    cure = "Pass marginalise='auto'" if more else "Use more particles or lookahead=True"
    cure = "Check" if exact else f"{cure}; and check"
    return (
        "the track is lost: observations have stayed far outside their prediction",
        f"{cure} that the model's start and noise allow for the data",
    )


def _collapsed(bound: BoundModel) -> tuple[str, str]:
    states = noiseless_states(bound)
    linear = set(states) <= set(linear_states(bound.submodels, "auto"))
    return (
        f"a state without noise, among components {states}, has collapsed onto few values, so its "
        "estimate is overconfident",
        "Pass marginalise='auto'" if linear else "Give it a little noise, or fit it with pmmh",
    )


def warn_of(alarm: str, bound: BoundModel, raised: Tensor, first_step: int) -> None:
    """Warn of the first step at which an alarm is ``raised``, of shape ``(T, B)`` or ``([B])``."""
    raised = raised if raised.ndim == 2 else raised.view(1, -1)
    step, sequence = as_list(raised.nonzero()[0])
    fault, cure = {"lost": _lost, "collapsed": _collapsed}[alarm](bound)
    others = int(raised.any(0).sum()) - 1
    also = f", as in {others} other sequence(s)" * bool(others)
    warnings.warn(
        f"At step {first_step + step}, sequence {sequence}{also}, {fault}. {cure}. "
        f"The diagnostic `{alarm}` marks the steps.",
        AccuracyWarning,
        stacklevel=2,
    )
