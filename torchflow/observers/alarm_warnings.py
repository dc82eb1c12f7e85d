"""The warnings that go with the alarms."""

import warnings

from torch import Tensor

from ..numerics.errors import AccuracyWarning
from ..numerics.tensors import as_list, has_values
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
    states = tuple(k for k in noiseless_states(bound.submodels) if k not in bound.marginalised)
    linear = set(states) <= set(linear_states(bound.submodels, "auto"))
    return (
        f"a state without noise, among components {states}, has collapsed onto few values, so its "
        "estimate is overconfident",
        "Pass marginalise='auto'" if linear else "Give it a little noise, or fit it with pmmh",
    )


def warn_of(
    bound: BoundModel, columns: dict[str, Tensor], first_step: int, given: frozenset[str]
) -> frozenset[str]:
    """Warn of each alarm that is raised and has not been ``given``. Return those that now have."""
    for name, explain in ("lost", _lost), ("collapsed", _collapsed):
        raised = columns[name]
        if name in given or not has_values(raised) or not raised.any():
            continue
        step, sequence = as_list(raised.nonzero()[0])
        (fault, cure), others = explain(bound), int(raised.any(0).sum()) - 1
        also = f", as in {others} other sequence(s)" * bool(others)
        warnings.warn(
            f"At step {first_step + step}, sequence {sequence}{also}, {fault}. {cure}. "
            f"The diagnostic `{name}` marks the steps.",
            AccuracyWarning,
            stacklevel=2,
        )
        given |= {name}
    return given
