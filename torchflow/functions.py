"""A user's function, watched for one call to learn what it is made of.

The record gives its output shape, the tensors it closes over, whether it is linear or has kinks,
and a signature that changes whenever compiled code for it would be out of date.
"""

import hashlib
import inspect
import traceback
from collections.abc import Callable, Hashable
from functools import lru_cache
from typing import Any

import torch
from torch import Tensor, nn
from torch.utils._python_dispatch import TorchDispatchMode

from .errors import first_line
from .tensors import has_values

CONSTANT, LINEAR, NONLINEAR = range(3)

_KINKED = frozenset(
    "relu leaky_relu _prelu_kernel hardtanh hardsigmoid hardswish hardshrink softshrink threshold "
    "abs sign sgn clamp clamp_min clamp_max max min amax amin maximum minimum fmax fmin median "
    "sort topk floor ceil round trunc frac remainder fmod floor_divide gt ge lt le heaviside "
    "searchsorted bucketize grid_sampler_2d grid_sampler_3d max_pool2d_with_indices".split()
)
_ADDITIVE = frozenset(
    "add sub rsub neg sum mean cumsum cat stack clone copy _unsafe_view flip roll repeat".split()
)
_PRODUCTS = frozenset("mul mm mv bmm dot addmm addmv".split())
_LINEAR_IN_FIRST = frozenset("div index index_select gather".split())
_SHAPE_ONLY = frozenset("zeros_like ones_like full_like empty_like new_zeros new_ones".split())


def _storage(tensor: Tensor) -> int:
    return tensor.untyped_storage()._cdata


class _Recorder(TorchDispatchMode):
    """Notes each operation, and how its result depends on the state."""

    def __init__(self, state: Tensor, *others: Tensor) -> None:
        super().__init__()
        self.seen = {id(t): (i, t) for i, t in enumerate((state, *others))}
        self.degrees = {_storage(state): LINEAR}
        self.trace: list[Hashable] = []
        self.captured: list[Tensor] = []
        self.kinks: set[str] = set()
        self.footprint = 0

    def degree(self, tensor: Tensor) -> int:
        return self.degrees.get(_storage(tensor), CONSTANT)

    def describe(self, value: Any, operands: list[Tensor]) -> Hashable:
        if isinstance(value, list | tuple):
            return tuple([self.describe(item, operands) for item in value])
        if not isinstance(value, Tensor):
            return value
        operands.append(value)
        if id(value) not in self.seen:
            self.seen[id(value)] = len(self.seen), value
            self.captured.append(value)
        return "tensor", self.seen[id(value)][0]

    def __torch_dispatch__(self, op: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        kwargs = kwargs or {}
        result = op(*args, **kwargs)
        operands: list[Tensor] = []
        if op is torch.ops.aten.lift_fresh.default:  # a literal, such as torch.tensor([1.0, 2.0])
            self.trace.append(repr(result.tolist()) if has_values(result) else None)
        else:
            self.trace.append((op.__name__, self.describe((args, tuple(kwargs.items())), operands)))
        degree = CONSTANT if op.is_view else self.combine(op, operands, kwargs)
        for output in result if isinstance(result, list | tuple) else (result,):
            if isinstance(output, Tensor):
                self.seen.setdefault(id(output), (len(self.seen), output))
                if degree:
                    self.footprint += output.numel()
                    exact = degree if output.is_floating_point() else NONLINEAR
                    self.degrees[_storage(output)] = max(exact, self.degree(output))
        return result

    def combine(self, op: Any, operands: list[Tensor], kwargs: dict[str, Any]) -> int:
        degrees = [self.degree(operand) for operand in operands]
        name = op.overloadpacket.__name__.rstrip("_")
        if not any(degrees) or name in _SHAPE_ONLY:
            return CONSTANT
        if name in _KINKED:
            self.kinks.add(name)
        if name in _ADDITIVE or name == "_to_copy" or (name == "where" and not degrees[0]):
            return max(degrees)
        if name in _PRODUCTS and not all(degrees[-2:] if len(degrees) > 1 else [False]):
            return max(degrees)
        if name in _LINEAR_IN_FIRST and not any(degrees[1:]) and not kwargs.get("rounding_mode"):
            return degrees[0]
        return NONLINEAR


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


class Function:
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
        _refuse_training_layers(name, function)
        with torch.no_grad():
            example = state.detach()[None].clone(), inputs.detach()[None].clone()
            try:
                with _Recorder(*example) as record:
                    output = torch.vmap(self)(*example)
            except Exception as error:
                raise ValueError(self._explain(error, state, inputs)) from error
        returned = record.describe(output, [])
        self.shape = tuple(output.shape[1:])
        self.captured: list[Tensor] = record.captured
        self.signature = hashlib.sha256(repr((record.trace, returned)).encode()).digest()
        self.kinks, self.footprint = sorted(record.kinks), record.footprint
        transformed = torch._C._functorch.is_functorch_wrapped_tensor(output)
        degree = NONLINEAR if transformed else record.degree(output)
        self.constant, self.linear = degree == CONSTANT, degree <= LINEAR

    def __call__(self, state: Tensor, inputs: Tensor) -> Tensor:
        output = self.function(*(state, inputs if len(inputs) else None)[self.arguments])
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


def check_jacobian(function: Function, state: Tensor, spread: Tensor, inputs: Tensor) -> None:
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
