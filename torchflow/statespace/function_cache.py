"""A model's functions: examined only when they have changed, and applied to particles."""

from collections.abc import Callable, Hashable, Iterator
from contextlib import contextmanager
from typing import Any

import torch
from torch import Tensor

from ..inspection.arguments import Callee
from ..inspection.guard import MOST_PARTS, Guard
from ..inspection.packing import Given, Layout
from ..inspection.user_function import UserFunction
from ..kernels import Kernel, Runner
from ..kernels.kernel import outside
from ..numerics.guards import Checks
from ..numerics.tensors import choose, finite
from ..update.batch import as_rows


class _Examined(dict[Hashable, Any]):
    """The functions that earlier calls have examined, each with what it was examined for."""


class FunctionCache:
    """Examines a model's functions, unless they are unchanged, and applies them to particles.

    Attributes:
        inputs: An example of a step's inputs.
        functions: The examined functions that it has handed out.
        sealed: Whether binding is over. Functions that steps derive from then on are not listed, so
            that the keys of compiled code do not depend on which steps have been taken.
        steady: Whether the model gives the same functions each time that it is asked for them.
    """

    def __init__(self, model: Any, inputs: Given, runner: Runner, checks: Checks) -> None:
        self.model, self.like, self.inputs, self.steady = model, model.like, inputs, True
        self.runner, self.checks, self.examined = runner, checks, runner.notes(_Examined)
        self.functions, self.sealed = list[UserFunction](), False

    def function(
        self, name: str, state: Tensor, more: Given | None = None, **arguments: Any
    ) -> UserFunction:
        """Return the model's function, which is given ``more`` and, if it takes them, inputs."""
        function, key = getattr(self.model, name), (id(self.model), name)
        self.steady &= function == getattr(self.model, name)  # a property may make a new one
        kind = function, self._kind(state, more or {}), arguments
        guard, old_kind, examined = self.examined.get(key, (None, None, None))
        if not (guard and kind == old_kind and guard.holds()):
            callee, guard = Callee(name, function, **arguments), Guard(function, most=MOST_PARTS)
            given = (self.inputs if callee.takes_inputs else {}) | (more or {})
            examined = UserFunction(name, callee, state, given)
            self.examined[key] = guard if examined.reusable else None, kind, examined
        self.functions.append(examined)
        return examined

    def derived(
        self,
        name: str,
        purpose: Hashable,
        call: Callable[[Tensor, Given], Any],
        parts: tuple[Any, ...],
        state: Tensor,
        more: Given | None = None,
        **options: bool,
    ) -> UserFunction:
        """Return a function that is made of ``parts``: examined functions and plain constants."""
        key, kind = (id(self.model), name, purpose), (self._kind(state, more or {}), parts)
        old_kind, examined = self.examined.get(key, (None, None))
        if kind != old_kind:
            takes_inputs = any(getattr(part, "takes_inputs", False) for part in parts)
            given = (self.inputs if takes_inputs else {}) | (more or {})
            examined = UserFunction(name, call, state, given, **options)
            self.examined[key] = kind if examined.reusable else None, examined
        if not self.sealed and examined not in self.functions:
            self.functions.append(examined)
        return examined

    def apply(
        self,
        function: UserFunction,
        finish: Callable[..., Any],
        x: Tensor,
        given: Given,
        *options: Any,
    ) -> list[Tensor]:
        """Return ``finish(function(x, given), *options)`` for ``x (B, N, d)``."""
        function, inputs = function.taking(given, x)
        shape = max(x.shape[0], inputs.shape[0]), max(x.shape[1], inputs.shape[1])
        kernel = Kernel(
            lambda x, u: finish(*outside(evaluate, function, x, u), *options),
            (finish, options),
            function,
            function.width,
            function.footprint + 8 * x.shape[2] ** 2,
            once=True,
        )
        outputs = self.runner(kernel, as_rows(x, shape), as_rows(inputs, shape))
        count = shape[0] * shape[1]
        filled = [o if o.shape[0] == count else o.expand(count, *o.shape[1:]) for o in outputs]
        return [output.view(*shape, *output.shape[1:]) for output in filled]

    @contextmanager
    def aside(self, compiled: bool) -> Iterator[None]:
        """Evaluate points that are merely tried: raise no faults, and compile only if asked."""
        before = self.runner
        self.runner = before.switched(compiled and before.compiled)
        try:
            with self.checks.set_aside():
                yield
        finally:
            self.runner = before

    def _kind(self, state: Tensor, more: Given) -> Hashable:
        return state.shape, state.dtype, state.device, Layout.of(self.inputs | more)


def evaluate(function: UserFunction, x: Tensor, inputs: Tensor) -> tuple[Tensor]:
    """Return a function's value for each row, in the form that ``outside`` takes."""
    return (function.rows(x, inputs),)


def finite_rows(values: Tensor) -> tuple[Tensor, Tensor]:
    """Return each row flat, or zeros if it is not finite, and whether it was."""
    values = values.reshape(len(values), -1)
    alive = finite(values.sum(1))
    return choose(alive, values, 0), alive


def finite_entries(values: Tensor) -> tuple[Tensor, Tensor]:
    """Return each row flat, with zero for an entry that is not finite, and which were."""
    values = values.reshape(len(values), -1)
    return torch.where(finite(values), values, 0), finite(values)
