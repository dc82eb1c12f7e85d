"""What a caller has asked of a filter."""

from typing import Any, NamedTuple

import torch

from ..statespace.episodes import Episodes
from .monitoring import Monitor
from .state import FilterState


class Call(NamedTuple):
    """The arguments of ``forward`` or of ``step``, with the state as its filter carries it.

    Attributes:
        online: Whether the data are those of one step, without a time axis.
        history: Whether the result is to have every step's particles.
    """

    y: Any
    inputs: Any
    state: FilterState | None
    generator: torch.Generator | None
    monitor: Monitor | None
    initial: Any
    episodes: Episodes
    online: bool
    history: bool

    @property
    def options(self) -> dict[str, Any]:
        """What ``prepare_run`` takes of it, beside the data."""
        named = {k: getattr(self, k) for k in ("initial", "episodes", "online", "history")}
        return named | {"after": self.state}
