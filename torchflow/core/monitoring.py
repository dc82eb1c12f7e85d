"""Monitors. Any function gets a turn after each step; one that only reads can take many at once."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from itertools import chain
from typing import Any, NamedTuple

from torch import Tensor, nn

from ..inspection.guard import MOST_PARTS, Guard
from ..numerics.internals import registries, version_of
from ..numerics.tensors import Columns
from ..spaces.base import Space
from ..statespace.bound_model import BoundModel
from .state import FilterState

Monitor = Callable[[FilterState], None]


class Stretch(NamedTuple):
    """Some consecutive steps. Each tensor has the leading axes ``(T, [B])``.

    Attributes:
        scalars: The ESS, the log-likelihood so far, and the diagnostics.
        space: That of the states.
    """

    first_step: int
    scalars: Columns
    mean: Tensor
    log_weights: Tensor
    space: Space

    @classmethod
    def of(cls, first_step: int, columns: Columns, like: FilterState) -> "Stretch":
        """Take from some steps' ``columns`` the names that a state of theirs has."""
        scalars = {k: columns[k].detach() for k in ("ess", "log_likelihood", *like.diagnostics)}
        cloud = columns["mean"].detach(), columns["log_weights"].detach()
        return cls(first_step, scalars, *cloud, like.space)


class Onlooker(ABC):
    """A monitor that changes nothing, so that the time loop need not stop for it at each step."""

    @abstractmethod
    def record(self, stretch: Stretch) -> None:
        """Take note of some steps."""

    def __call__(self, state: FilterState) -> None:
        """Take note of one step."""
        named = {k: getattr(state, k) for k in ("ess", "log_likelihood", "mean", "log_weights")}
        columns = {name: value[None] for name, value in (named | state.diagnostics).items()}
        self.record(Stretch.of(state.step, columns, state))


def only_looks(monitor: Monitor | None) -> bool:
    """Return whether a monitor can take stretches. One with a call of its own wants each state."""
    return isinstance(monitor, Onlooker) and type(monitor).__call__ is Onlooker.__call__


def changes_model(
    monitor: Monitor, state: FilterState, model: nn.Module, bound: BoundModel
) -> bool:
    """Show a monitor a state, and return whether it changed the model meanwhile."""
    guard = Guard(model, most=MOST_PARTS)
    read = [t for f in bound.functions for t in f.sources if not t.is_inference()]

    def marks() -> list[Any]:
        held = [part.items() for m in model.modules() for part in (vars(m), *registries(m))]
        return [guard.versions(), *map(version_of, read), [(k, id(v)) for k, v in chain(*held)]]

    before = marks()
    monitor(state)
    if marks() != before:
        return True
    # If it reaches objects that cannot be looked into, its functions are called again.
    return not guard.holds() if guard.sound else bound.first_stale() is not None
