"""Tensors that follow from a model's own numbers, such as the root of a covariance.

They are the same at every step of a call, but training changes them from one call to the next.
"""

from collections.abc import Callable, Hashable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import torch
from torch import Tensor

from ..inspection.guard import SMALL, Bytes
from ..inspection.user_function import UserFunction
from ..kernels import Kernel, Runner
from ..kernels.faults import Fault
from ..kernels.kernel import Rows, outside
from ..kernels.routes import is_small
from ..numerics.internals import registries, saving_plainly
from ..numerics.precision import full_precision
from ..numerics.tensors import needing_gradients
from .conversion import to_tensor
from .function_cache import evaluate

_MOST_COMPILED = 400  # entries of all the model's numbers, beyond which torch factorises them


class Setting:
    """One of a model's numbers, such as ``transition_cov``. Calling it gives its present value.

    Attributes:
        fixed: Whether it is a small tensor that is not trained, so that a guard sees any change.
    """

    def __init__(self, read: Callable[[], Tensor], fixed: bool = False) -> None:
        self.read, self.fixed = read, fixed

    @classmethod
    def of(cls, model: Any, name: str, like: Tensor) -> "Setting":
        """Return a model's attribute, which may be a property or a function of no arguments."""

        def read() -> Tensor:
            value = getattr(model, name)
            return to_tensor(name, value() if callable(value) else value, like)

        held = (registries(model)[1] | vars(model)).get(name)
        return cls(read, isinstance(held, Tensor) and is_fixed(held))

    def __call__(self) -> Tensor:
        return self.read()


def is_fixed(tensor: Tensor) -> bool:
    """Return whether a guard compares a tensor's entries."""
    return not tensor.requires_grad and tensor.numel() <= SMALL


class Constants:
    """What a function makes of one of a model's numbers.

    Args:
        values: What it makes of them now.
        setting: The numbers; None if the values are never made again.
        derive: A module-level function of the numbers and the ``options``. It returns the values,
            and last whether the numbers are valid and have the form that the options describe.
        options: Plain constants.
    """

    def __init__(
        self,
        values: Sequence[Tensor],
        setting: Setting | None = None,
        derive: Any = None,
        *options: Hashable,
    ) -> None:
        self.values, self.setting, self.recipe = list(values), setting, (derive, options)

    @property
    def varies(self) -> bool:
        """Whether the values may change while the model's guard holds."""
        return self.setting is not None and not self.setting.fixed


@contextmanager
def holding_constants(constants: list[Constants], values: list[list[Tensor]]) -> Iterator[None]:
    """Give some constants, for a while, the values that they had at an earlier call."""
    now = [each.values for each in constants]
    try:
        for each, own in zip(constants, values, strict=True):
            each.values = own
        yield
    finally:
        for each, own in zip(constants, now, strict=True):
            each.values = own


def _derived(values: Sequence[Tensor], recipes: Sequence[Any]) -> Rows:
    made = [f(value, *options) for value, (f, options) in zip(values, recipes, strict=True)]
    holds = torch.stack([each[-1].all() for each in made]).all()
    return *(tensor for each in made for tensor in each[:-1]), holds


def _constants(row: Tensor, shapes: Sequence[torch.Size], recipes: Sequence[Any]) -> Rows:
    """Return ``_derived`` as a kernel's rows, given all the numbers end to end."""
    pieces = row[0].split([shape.numel() for shape in shapes])
    made = _derived([*map(Tensor.view, pieces, shapes)], recipes)
    return tuple(x if x.shape[:1] == (1,) else x[None] for x in made)


class Prologue:
    """Makes a bound model's constants again before a call, for the values that it now holds.

    It serves calls that all have gradients enabled, or all disabled.
    """

    def __init__(self, constants: Sequence[Constants], state: Tensor) -> None:
        self.constants, self.state = [each for each in constants if each.varies], state
        self.recipes = tuple(each.recipe for each in self.constants)
        self.code: tuple[Callable[[], Rows], Bytes | None] | tuple[()] | None = None
        self.seen: Any = None  # the entries from which the code last made the values

    def __call__(self, runner: Runner | None) -> bool:
        """Renew the values, by a runner's compiled code if there is one.

        Return False if they no longer have the form that they had, so that it must be bound again.
        """
        if not self.constants:
            return True
        if runner and self.code is None:
            with full_precision(self.state.device):
                self.code = self._compiled(runner)
        code, sources = (runner and self.code) or (None, None)
        if (now := sources and sources()) is not None and now == self.seen:
            return True
        try:
            with saving_plainly():
                *made, holds = code() if code else self._eagerly()
        except Fault:
            return False
        if not holds:
            return False
        self.seen, new = now, iter(made)
        for each in self.constants:
            pairs = zip(each.values, new, strict=False)
            each.values = [value if value.ndim == old.ndim else value[0] for old, value in pairs]
        return True

    def _eagerly(self) -> Rows:
        with full_precision(self.state.device):
            return _derived(self._numbers(), self.recipes)

    def _numbers(self) -> list[Tensor]:
        return [each.setting() for each in self.constants if each.setting]

    def _compiled(self, runner: Runner) -> tuple[Callable[[], Rows], Bytes | None] | tuple[()]:
        """Return the work as one kernel and, unless it makes a graph, what it reads."""

        def numbers(*_: Any) -> Tensor:
            return torch.cat([value.flatten() for value in self._numbers()])

        with torch.no_grad():
            shapes = tuple(value.shape for value in self._numbers())
        if sum(map(torch.Size.numel, shapes)) > _MOST_COMPILED:
            return ()
        try:
            function = UserFunction("the model's constants", numbers, self.state, {})
        except ValueError:  # it runs alone, but not under vmap
            return ()

        def work(*rows: Tensor) -> Rows:
            return _constants(outside(evaluate, function, *rows)[0], shapes, self.recipes)

        kernel = Kernel(work, (_constants, shapes, self.recipes), function)
        rows = self.state[None], self.state.new_zeros(1, 0)
        if not (
            is_small(function) and function.reusable and (code := runner.prepared(kernel, *rows))
        ):
            return ()
        graph = torch.is_grad_enabled() and needing_gradients(function.captured)
        return code, None if graph else Bytes(function.sources)
