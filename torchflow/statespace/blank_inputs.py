"""Inputs that are blank where nothing uses them, as an accuracy is beside a missing reading."""

import math
from typing import Any

import torch
from torch import Tensor

from ..inspection.arguments import Callee
from ..inspection.user_function import UserFunction
from ..update.whitened import direction
from .conversion import refuse_entries
from .inputs import Inputs, name_of
from .observations import Series

_USED = "The model uses that input there, so it must be a number."


def _values(function: UserFunction, inputs: Inputs, places: Tensor) -> Tensor:
    """Return a function's values ``(K, states, width)`` at K places (step, sequence)."""
    given = function.first | {
        key: v[places[0] % len(v), places[1] % v.shape[1]] for key, v in inputs.items()
    }
    count, state = places.shape[1], function.state
    rows = function.layout.pack(given, state).expand(count, 1, -1)[:, 0]
    points = [state + k * direction(len(state), state) for k in (0.1, -3, 3)]
    found = [function.rows(x.expand(count, -1), rows).reshape(count, -1) for x in points]
    return torch.stack(found, 1).nan_to_num(math.pi)


def _counts(function: UserFunction, seen: Tensor) -> Tensor:
    """Return which of a sensor's values ``(K, width)`` count, given the ``seen`` entries."""
    sizes = (
        [math.prod(k[1]) for k in function.family.kinds] if function.family else [function.width]
    )
    pairs = (seen[:, :, None] & seen[:, None]).flatten(1) if function.name.endswith("cov") else seen
    masks = {pairs.shape[1]: pairs, seen.shape[1]: seen}
    return torch.cat([masks.get(n, seen.any(1, True).expand(-1, n)) for n in sizes], 1)


@torch.no_grad()
def refuse_used_blanks(bound: Any, series: Series) -> None:
    """Raise an error at the first blank input whose stand-in would matter."""
    functions = [f for f in bound.functions if f.takes_inputs and isinstance(f.call, Callee)]
    for key, blank in series.blanks.items():
        blank = blank.expand(*series.y.shape[:2], *blank.shape[2:]).reshape(*series.y.shape[:2], -1)
        value, used = series.inputs[key], torch.zeros_like(blank)
        for entry in blank.any((0, 1)).nonzero()[:, 0].tolist():
            places = blank[..., entry].nonzero().mT
            other = value.reshape(*value.shape[:2], -1).clone()
            other[..., entry] = 1.37 * other[..., entry] + 0.41
            changed = series.inputs | {key: other.view_as(value)}
            matters = places.new_full(places.shape[1:], not functions, dtype=torch.bool)
            for f in functions:
                if f.apart:  # too large to try at each place
                    matters |= True
                    continue
                differs = (_values(f, series.inputs, places) != _values(f, changed, places)).any(1)
                if f.name.startswith("observation"):
                    matters |= (differs & _counts(f, ~series.y[*places].isnan())).any(1)
                else:  # the first observation follows no transition
                    matters |= differs.any(1) & (places[0] + series.first_step > 0)
            used[*places, entry] = matters
        shown = torch.full_like(used, math.nan, dtype=value.dtype)
        refuse_entries(name_of(key), shown, used, series.first_step, _USED)
