"""Where the sequences of a batch begin afresh, and where they end."""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..inspection.packing import Given, Key
from ..numerics.tensors import as_list, has_values
from .conversion import to_tensor

MARKS = Key.RESET, Key.ENDED


class Episodes(NamedTuple):
    """A caller's ``reset`` and ``lengths``, as they were given."""

    reset: Any = None
    lengths: Any = None

    def marks(self, y: Tensor, batched: bool, online: bool) -> Given:
        """Check them against ``y (T, B, m)``. Return masks of its rows, each ``(T, B, 1)``."""
        (steps, batch), marks = y.shape[:2], Given()
        if self.lengths is not None:
            lengths = _read("lengths", self.lengths, (batch,) * batched, "(batch,)", y, steps)
            marks[Key.ENDED] = torch.arange(steps, device=y.device).view(-1, 1, 1) >= lengths.view(
                -1, 1
            )
        if self.reset is not None:
            shape = (steps,) * (not online) + (batch,) * batched
            axes = "(batch,)" if online else "(time, batch)"
            reset = _read("reset", self.reset, shape, axes, y, 1).view(steps, batch, 1).bool()
            marks[Key.RESET] = reset & ~marks[Key.ENDED] if marks else reset
        return marks


WHOLE = Episodes()  # each sequence is one episode, as long as its batch


def _read(name: str, value: Any, shape: tuple[int, ...], axes: str, y: Tensor, most: int) -> Tensor:
    """Return whole numbers from 0 to ``most``, of this shape, on the device of ``y``."""
    truths = isinstance(value, Tensor) and value.dtype == torch.bool
    if truths and name == "lengths":
        raise ValueError("lengths holds truth values, but needs each sequence's number of rows.")
    like = y.new_empty((), dtype=torch.bool if truths else torch.float64)
    if (found := to_tensor(name, value, like).detach()).shape != shape:
        raise ValueError(
            f"{name} has shape {tuple(found.shape)}, but needs {shape}: that is {axes}, "
            "without the batch axis if the observations have none."
        )
    if not truths and has_values(found) and (bad := found != found.round().clamp(0, most)).any():
        wanted = "True and False" if name == "reset" else f"whole numbers from 0 to {most}"
        raise ValueError(f"{name} has {as_list(found[bad][0]):g}, but may hold only {wanted}.")
    return found.contiguous()


def held(values: Tensor, ended: Tensor) -> Tensor:
    """Return ``values (T, B or 1, ...)`` with each sequence's last row in place of its later ones.

    What the sequences share lasts as long as any of them does.
    """
    ended = ended[..., 0] if values.shape[1] > 1 else ended.all(1)
    rows = ((~ended).cumsum(0) - 1).clamp_min(0)
    return values[rows, torch.arange(values.shape[1], device=values.device)]
