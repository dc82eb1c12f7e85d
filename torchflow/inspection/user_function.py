"""A user's function, watched for one call to learn what it is made of.

The record gives its output shape, the tensors it closes over, whether it is linear or has kinks,
and a signature that changes whenever compiled code for it would be out of date.
"""

import hashlib
import inspect
import traceback
from collections.abc import Callable, Hashable
from contextlib import nullcontext
from functools import lru_cache
from typing import Any

import torch
from torch import Tensor, nn
from torch.overrides import TorchFunctionMode

from ..numerics.errors import first_line
from ..numerics.tensors import has_values
from .dependence import CONSTANT, LINEAR, DependenceTracker


@lru_cache(maxsize=256)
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
    defaults = (_defaults if isinstance(target, Hashable) else _defaults.__wrapped__)(target)
    return sum(i == 0 or d is inspect.Parameter.empty or d is None for i, d in enumerate(defaults))


class _ScalarIndices(TorchFunctionMode):
    """Lets ``table[i, j]`` take computed scalar indices, which ``vmap`` of ``jacrev`` rejects."""

    def __torch_function__(self, op: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        if op is not Tensor.__getitem__:
            return op(*args, **(kwargs or {}))
        table, index = args[0], args[1] if isinstance(args[1], tuple) else (args[1],)
        tensors = [i for i in index if isinstance(i, Tensor)]
        if not any(i.ndim == 0 and i.dtype != torch.bool for i in tensors):
            return table[index]
        found = table[tuple(i[None] if isinstance(i, Tensor) and not i.ndim else i for i in index)]
        if any(i.ndim for i in tensors):
            return found
        return found.reshape(table[tuple(0 if isinstance(i, Tensor) else i for i in index)].shape)


class UserFunction:
    """A function of one state and one row of inputs, checked and described.

    Args:
        name: What error messages call it.
        function: The user's function or module.
        state: An example state, shape ``(d,)``.
        inputs: An example row of inputs, shape ``(k,)``; empty if there are none.
        takes_state: False for a function of the inputs alone.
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
        self.indexes = False
        _refuse_training_layers(name, function)
        with torch.no_grad():
            example = state.detach()[None].clone(), inputs.detach()[None].clone()
            try:
                with DependenceTracker(*example) as record:
                    output = torch.vmap(self)(*example)
            except Exception as error:
                raise ValueError(self._explain(error, state, inputs)) from error
        returned = record.describe(output, [])
        self.shape, self.indexes = tuple(output.shape[1:]), record.indexes
        self.captured: list[Tensor] = record.captured
        self.signature = hashlib.sha256(repr((record.trace, returned)).encode()).digest()
        self.kinks, self.footprint = sorted(record.kinks), record.footprint
        degree = record.degree(output)
        self.constant, self.linear = degree == CONSTANT, degree <= LINEAR

    def __call__(self, state: Tensor, inputs: Tensor) -> Tensor:
        arguments: list[Any] = [state, inputs if len(inputs) else None]
        with _ScalarIndices() if self.indexes else nullcontext():
            output = self.function(*arguments[self.arguments])
        if isinstance(output, int | float):
            return torch.full((), output, dtype=state.dtype, device=state.device)
        if not isinstance(output, Tensor):
            raise TypeError(f"it returned a {type(output).__name__}, not a tensor")
        return output.to(state.dtype)

    def _explain(self, error: Exception, state: Tensor, inputs: Tensor) -> str:
        cause = first_line(error)
        for frame, _ in traceback.walk_tb(error.__traceback__):
            _refuse_training_layers(self.name, frame.f_locals.get("self"))
        if self.takes_inputs and not len(inputs) and "NoneType" in cause:
            return f"{self.name} needs inputs, but none were given. Pass inputs=."
        if "random" in cause:
            return (
                f"{self.name} draws random numbers, as dropout does in training mode. "
                "Make it deterministic, and put the noise in the covariance."
            )
        if any(word in cause for word in ("vmap", "storage", "numpy", "not a tensor")):
            return (
                f"{self.name} cannot be batched and differentiated ({cause.split('. ')[0]}). "
                "Write it in torch operations: no .item(), math or NumPy; torch.where in place of "
                "`if`; torch.stack in place of filling a new tensor."
            )
        return (
            f"{self.name} failed on a {state.dtype} state of shape {tuple(state.shape)} "
            f"with {len(inputs)} inputs: {cause}"
        )


def _refuse_training_layers(name: str, module: object) -> None:
    if not isinstance(module, nn.Module):
        return
    for path, layer in module.named_modules():
        dropout = isinstance(layer, nn.modules.dropout._DropoutNd) and layer.p > 0
        if layer.training and (dropout or isinstance(layer, nn.modules.batchnorm._BatchNorm)):
            label = f"{type(layer).__name__} {path!r}" if path else type(layer).__name__
            raise ValueError(
                f"{name} contains the layer {label} in training mode, so it is not a fixed "
                "function of one state. Call .eval() on that layer."
            )


_DIFFERENTIABLE: set[int] = set()


def check_jacobian(function: UserFunction, state: Tensor, spread: Tensor, inputs: Tensor) -> None:
    """Refuse a function that changes along a direction in which autograd says it does not."""
    key = hash((function.signature, getattr(function.function, "__code__", None)))
    if key in _DIFFERENTIABLE or not has_values(state):
        return
    with torch.no_grad():
        point = state + 0.137 * spread
        shifts = torch.diag(1e-3 * spread)
        batched = torch.vmap(lambda x: function(x, inputs).reshape(-1))
        centre = batched(point[None])
        ahead, behind = batched(point + shifts) - centre, centre - batched(point - shifts)
        jacobian = torch.func.jacrev(lambda x: function(x, inputs).reshape(-1))(point)
    rounding = 16 * torch.finfo(state.dtype).eps * centre.abs()
    sloped = (ahead.abs() > rounding) & ((ahead - behind).abs() < 0.1 * ahead.abs())
    hidden = (sloped & (jacobian.T == 0)).nonzero()
    if len(hidden):
        column, row = hidden[0].tolist()
        raise ValueError(
            f"{function.name} hides from autograd how output {row} depends on state component "
            f"{column}. Remove .detach(), .data and torch.no_grad() from it."
        )
    _DIFFERENTIABLE.add(key)
