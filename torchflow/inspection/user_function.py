"""A user's function, watched for one call to learn what it is made of.

The record gives its output shape, the tensors it closes over, whether it is linear or has kinks,
and a signature that changes whenever compiled code for it would be out of date.
"""

import hashlib
import inspect
import math
import threading
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext, suppress
from typing import Any

import torch
from torch import Tensor, nn

from ..numerics.internals import transformed
from .dependence import CONSTANT, LINEAR, DependenceTracker
from .faults import explain, refuse_training_layers
from .gradient_path import gradient_path
from .held import CallWatcher
from .recurrent import PlainCells

Around = Callable[[], AbstractContextManager[Any]]


class _Scope(threading.local):
    around: Around | None = None


_scope = _Scope()


@contextmanager
def surrounded(around: Around) -> Iterator[None]:
    """In this thread, enter ``around()`` for each call of a user's function."""
    before, _scope.around = _scope.around, around
    try:
        yield
    finally:
        _scope.around = before


def _defaults(function: Callable[..., Any]) -> tuple[Any, ...]:
    """Return the default of each positional parameter."""
    try:
        parameters = inspect.signature(function).parameters.values()
    except (TypeError, ValueError):  # torch's built-in functions publish no signature
        return (inspect.Parameter.empty,)
    if any(p.kind is p.VAR_POSITIONAL for p in parameters):
        return (inspect.Parameter.empty,)
    return tuple(p.default for p in parameters if p.kind <= p.POSITIONAL_OR_KEYWORD)


def _arity(function: Callable[..., Any]) -> int:
    """Count the arguments to pass: the first, and those that are required or default to None."""
    target = function.forward if isinstance(function, nn.Module) else function
    defaults = _defaults(target)
    return sum(i == 0 or d is inspect.Parameter.empty or d is None for i, d in enumerate(defaults))


class UserFunction:
    """A function of one state and one row of inputs, checked and described.

    Args:
        name: What error messages call it.
        function: The user's function or module.
        state: An example state, shape ``(d,)``.
        inputs: An example row of inputs, shape ``(k,)``; empty if there are none.
        takes_state: False for a function of the inputs alone.

    Attributes:
        captured: The tensors that it reads; ``sources`` adds those that they are slices of.
        opaque: Whether only torch can run it, as with a custom backward or side effects.
        reusable: Whether this description holds for as long as the function's fingerprint does.
        transposable: Whether it has more outputs than states, and forward mode works on it.
    """

    def __init__(
        self,
        name: str,
        function: Callable[..., Tensor],
        state: Tensor,
        inputs: Tensor,
        takes_state: bool = True,
    ) -> None:
        self.name, self.function = name, function
        self.arguments = slice(0 if takes_state else 1, _arity(function) + (not takes_state))
        self.takes_inputs = self.arguments.stop > 1
        self.has_cells = self.mutates = False
        refuse_training_layers(name, function)
        example = state.detach()[None], inputs.detach()[None]
        with suppress(Exception):  # autograd may refuse what is fine without it
            self._examine(example, differentiate=True)
            return
        try:
            self._examine(example, differentiate=False)
        except Exception as error:
            raise ValueError(explain(name, self.takes_inputs, error, state, inputs)) from error

    def _examine(self, example: tuple[Tensor, Tensor], differentiate: bool) -> None:
        with torch.set_grad_enabled(differentiate):
            leaves = [x.clone().requires_grad_() if differentiate else x for x in example]
            arguments = [leaf.clone() for leaf in leaves]
            record = DependenceTracker(*arguments)
            watcher = CallWatcher(record)
            with record, surrounded(lambda: watcher):
                output = torch.vmap(self)(*arguments)
            returned = record.describe(output, [])
            path, custom = gradient_path(output, [*leaves, *record.captured] * differentiate)
        self.shape, self.width = tuple(output.shape[1:]), math.prod(output.shape[1:])
        self.captured, self.slices = record.captured, watcher.slices
        self.sources = [*self.captured, *(whole for whole, _ in self.slices.values())]
        self.signature = hashlib.sha256(repr((record.trace, returned, path)).encode()).digest()
        self.kinks, degree = sorted(record.kinks), record.degree(output)
        self.constant, self.linear = degree == CONSTANT, degree <= LINEAR
        self.calls, self.footprint, self.work = record.calls, record.footprint, record.work
        self.has_cells, self.mutates = watcher.has_cells, record.mutates
        self.opaque = custom or record.stateful or record.reads_values or not differentiate
        self.reusable = differentiate and not (record.reads_values or transformed())
        tall = self.width > leaves[0].shape[1] and differentiate and not custom
        self.transposable = tall and _has_three_derivatives(output, leaves[0])

    @property
    def traced(self) -> bool:
        """Whether its operations are being watched, so that Python must not read their results."""
        return _scope.around is not None

    def __call__(self, state: Tensor, inputs: Tensor) -> Tensor:
        if self.mutates:
            state, inputs = state.clone(), inputs.clone()
        arguments: list[Any] = [state, inputs if len(inputs) else None]
        with (_scope.around or nullcontext)(), PlainCells() if self.has_cells else nullcontext():
            output = self.function(*arguments[self.arguments])
            if isinstance(output, int | float):
                return torch.full((), output, dtype=state.dtype, device=state.device)
            if not isinstance(output, Tensor):
                raise TypeError(f"it returned a {type(output).__name__}, not a tensor")
            return output.to(state.dtype)

    def rows(self, states: Tensor, inputs: Tensor) -> Tensor:
        """Evaluate at ``states (P, d)``. Work on one shared row of inputs is done once."""
        if len(inputs) == 1 < len(states) and not self.traced:
            return torch.vmap(self, (0, None))(states, inputs[0])
        count = max(len(states), len(inputs))
        return torch.vmap(self)(states.expand(count, -1), inputs.expand(count, -1))


def _has_three_derivatives(output: Tensor, state: Tensor) -> bool:
    """Forward mode differentiates the backward pass, and training differentiates that."""
    try:
        with torch.enable_grad():
            seed = torch.ones_like(output, requires_grad=True)
            (pulled,) = torch.autograd.grad(output, state, seed, create_graph=True)
            (pushed,) = torch.autograd.grad(pulled.sum(), seed, create_graph=True)
            torch.autograd.grad((pushed * seed).sum(), [state, seed], allow_unused=True)
    except RuntimeError:
        return False
    return True
