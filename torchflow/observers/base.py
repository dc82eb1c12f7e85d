"""What the driver needs to know of an observer."""

from typing import Any

from ..numerics.tensors import Columns
from ..statespace.inputs import Inputs


class Observer:
    """Reads what some consecutive steps have made, and adds to what is reported of them.

    It never changes a filter's course. A filter that is not asked for it does not have it.

    Attributes:
        carries: The names of what it keeps from step to step. They have no gradient.
        diagnostics: The names of the counts that it reports, which ``review`` gets.
        compilable: Whether it may be compiled into a step. Otherwise it runs after many steps.
        patient: Whether, in a training loop, it may wait until what it reports is read.
        needs_clouds: Whether it reads each step's Gaussian, if that is all that a filter carries.
    """

    carries: tuple[str, ...] = ()
    diagnostics: tuple[str, ...] = ()
    compilable = patient = False
    needs_clouds = True

    @property
    def structure(self) -> Any:
        """What decides its operations, apart from the model. It is part of a cache key."""
        return type(self)

    def resume(self, state: Columns) -> Columns:
        """Return what it ``carries``, given the tensors of a stored state that may lack them."""
        return {}

    def __call__(
        self, before: Columns | None, made: Columns, y: Any, inputs: Inputs, step: int
    ) -> Columns:
        """Return what it carries and what it reports, for T steps: each of shape ``(T, B, ...)``.

        Args:
            before: The carried state before these steps. The first step has none, and comes alone.
            made: All that the steps carried and reported, of shape ``(T, B, ...)``.
            y: Their observations, shape ``(T, B, m)``.
            inputs: Their inputs.
            step: The index of the first of them.
        """
        raise NotImplementedError

    def review(self, means: dict[str, float], columns: Columns, first_step: int) -> None:
        """Warn about a run, given the ``columns`` of its result and its diagnostics' ``means``."""
