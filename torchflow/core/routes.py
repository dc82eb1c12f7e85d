"""The routes by which steps are taken, and the one place that chooses among them.

- **Schedule.** The step is compiled into scalars, and many steps are one launch.
- **Tape.** The step is a recorded list of torch's operations, which suits networks.
- **Matrices.** A linear Gaussian model of many states is filtered in BLAS.
- **Eager.** Python takes each step. If the filter is compiled, so are the kernels that it calls.
"""

import logging
from typing import Any

from torch import Tensor

from ..numerics.internals import transformed
from ..numerics.tensors import has_values
from ..observers.base import Observer
from ..statespace.matrices import has_matrices
from .compiled_route import Route
from .matrix_route import MatrixRoute
from .schedule_route import ScheduleRoute
from .step import CallNotes, FilterStep
from .tape_route import TapeRoute

FEWEST_STEPS = 8  # in a call, for which it is worth compiling the step whole
_MOST_UNROLLED = 10, 16  # states of a Kalman filter as scalars: in a long call, and in a short one
_WIDEST = 4  # entries of y for each state, beyond which their covariance is not worth inverting

_log = logging.getLogger("torchflow")


def in_part(obstacle: str) -> str:
    """Return the words for a compiled filter whose steps are taken eagerly."""
    return f"compiled in part, since Python runs the time loop: {obstacle}"


class Routes:
    """The routes for one step and its observers, from the fastest.

    Args:
        step: The step.
        observers: Its observers.
        y: The observations, shape ``(T, B, m)``.
        long: Whether there are steps enough, in this call or in later ones, to repay compiling.
    """

    def __init__(self, step: FilterStep, observers: list[Observer], y: Tensor, long: bool) -> None:
        self.step, self.observers, self.notes = step, observers, step.bound.runner.notes(CallNotes)
        self.like, self.batch = y.new_empty(0), y.shape[1]
        self.kinds: list[Any] = [ScheduleRoute, *[TapeRoute] * step.replayable]
        size = step.bound.dimension
        if step.is_kalman and y.shape[2] <= _WIDEST * size and has_matrices(step.bound):
            self.kinds.insert(size <= _MOST_UNROLLED[len(y) < FEWEST_STEPS], MatrixRoute)
        self.tried: list[Route] = []
        self.obstacle = None if long else f"a call of fewer than {FEWEST_STEPS} steps"
        if transformed() or not has_values(y):
            self.obstacle = "a torch.func transform, or tensors without values"

    def choose(self) -> Route | None:
        """Return the first route that has met no obstacle so far; None for the eager one."""
        while not self.obstacle and (not self.tried or self.tried[-1].obstacle):
            if len(self.tried) == len(self.kinds):
                self.obstacle = self.tried[-1].obstacle
                _log.info("Python runs the time loop: %s", self.obstacle)
            else:
                kind = self.kinds[len(self.tried)]
                self.tried.append(kind(self.step, self.observers, self.like, self.batch))
        return None if self.obstacle else self.tried[-1]

    def note(self) -> str:
        """Have ``print`` say which route was taken, and why not a faster one. Return the words."""
        if (route := self.choose()) is None:
            words = in_part(self.obstacle or "")
        else:
            words = f"compiled as a {route.name}"
            words += f", since {self.tried[0].obstacle}" * (route is not self.tried[0])
            if route.start_obstacle:
                words += f"; Python takes the first step: {route.start_obstacle}"
        self.notes.route = words
        return words
