"""What a function's value depends on: forward by its operations, and backward by its graph."""

import traceback
import uuid
from collections.abc import Hashable, Sequence
from typing import Any

import torch
from torch import Tensor
from torch.autograd.function import BackwardCFunction
from torch.autograd.graph import get_gradient_edge

from ..numerics.internals import SEES_OPERATIONS, DispatchMode, mutates, reads_values, storage_of
from ..numerics.tensors import has_values, tensors_in
from .degrees import SHAPE_ONLY
from .edges import log_ndtr

_KINKED = frozenset(
    "relu leaky_relu _prelu_kernel hardtanh hardsigmoid hardswish hardshrink softshrink threshold "
    "abs sign sgn clamp clamp_min clamp_max max min amax amin maximum minimum fmax fmin median "
    "sort topk floor ceil round trunc frac remainder fmod floor_divide gt ge lt le heaviside "
    "searchsorted bucketize grid_sampler_2d grid_sampler_3d max_pool2d_with_indices".split()
)
_PRODUCTS = frozenset("mm mv bmm dot addmm addmv".split())
_LOOKUPS = frozenset("index index_select gather".split())
_PARTIAL = frozenset("sqrt rsqrt log log2 log10 log1p xlogy asin acos acosh atanh logit".split())
_NOT_NEGATIVE = frozenset("exp abs relu softplus sigmoid sqrt linalg_vector_norm".split())
_EDGED = frozenset("gt ge lt le heaviside sign sgn floor ceil round trunc erf erfc".split())
_HARMLESS_MODULES = "torch.distributions.constraints", "torchflow.spaces."
_PRODUCT_WORK = 8  # a matrix product has dense derivatives, and torch is good at it


def _is_in(modules: str | tuple[str, ...]) -> bool:
    """Return whether the running operation was asked for from within one of these modules."""
    frames = traceback.walk_stack(None)
    return any(str(frame.f_globals.get("__name__")).startswith(modules) for frame, _ in frames)


def _is_harmless() -> bool:
    """Return whether a kink is in a module with ``smooth = True``, a space or a check."""
    return _is_in(_HARMLESS_MODULES) or any(
        frame.f_code is log_ndtr.__code__
        or (
            frame.f_code.co_name == "forward"
            and getattr(frame.f_locals.get("self"), "smooth", None) is True
        )
        for frame, _ in traceback.walk_stack(None)
    )


class DependenceTracker(DispatchMode):
    """Notes each operation, and whether its result depends on the state.

    Attributes:
        captured: The tensors that were read, but neither given nor made.
        calls: The number of operations that depend on the state, and ``footprint`` their entries.
        shapes: Those of their results, for one particle.
        work: Roughly the number of scalar operations, with those of matrix products weighted.
        reads_values: Whether Python saw a tensor's entries, so that they may shape the trace.
        mutates: Whether an argument was changed in place.
        partial: Whether it takes roots or logs, say, of numbers that may be negative.
        edged: Whether it may jump or be censored: it has a comparison, a rounding or an erf.
        stateful: Whether it did something else that a compiled copy would not.
    """

    def __init__(self, state: Tensor, *others: Tensor) -> None:
        super().__init__()
        self.seen = {id(t): (i, t) for i, t in enumerate((state, *others))}
        self.dependent = {storage_of(state)}
        self.trace: list[Hashable] = []
        self.captured: list[Tensor] = []
        self.kinks: set[str] = set()
        self.shapes: set[tuple[int, ...]] = set()
        self.footprint = self.calls = self.work = 0
        self.reads_values = self.mutates = self.stateful = self.partial = self.edged = False
        self.not_negative: set[int] = set()
        self.given = {storage_of(tensor) for tensor in (state, *others)}
        if not SEES_OPERATIONS:  # so assume the worst
            self.reads_values = self.mutates = self.partial = True
            self.trace, self.kinks = [uuid.uuid4()], {"operations that cannot be seen"}

    def depends(self, tensor: Tensor) -> bool:
        """Return whether a tensor may depend on the state."""
        return storage_of(tensor) in self.dependent or not SEES_OPERATIONS

    def note_call(self, arguments: Any, result: Any) -> None:
        """Find the captured tensors from a call in Python, where operations cannot be seen."""
        self.describe([tensor for tensor in tensors_in(arguments) if self.is_held(tensor)], [])
        for output in tensors_in(result):
            self.seen.setdefault(id(output), (len(self.seen), output))
            self.footprint, self.calls = self.footprint + output.numel(), self.calls + 1

    def is_held(self, tensor: Tensor) -> bool:
        """Return whether a tensor was there before the call."""
        if torch.func.debug_unwrap(tensor) is not tensor:
            return False
        return id(tensor) not in self.seen or any(tensor is held for held in self.captured)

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
        name = op.overloadpacket.__name__
        dependent = not (op.is_view or name in SHAPE_ONLY) and any(map(self.depends, operands))
        if dependent:
            self.calls += 1
            self.note_kinks(op)
        if not op.is_view:
            self.note_effects(op, operands, result)
            self.reads_values |= reads_values(op, args)
        if dependent and isinstance(result, Tensor):
            self.note_domain(name, args, result)
        for output in result if isinstance(result, list | tuple) else (result,):
            if isinstance(output, Tensor):
                self.seen.setdefault(id(output), (len(self.seen), output))
                if dependent:
                    self.footprint += output.numel()
                    self.shapes.add(tuple(output.shape[1:]))
                    self.dependent.add(storage_of(output))
        return result

    def note_effects(self, op: Any, operands: list[Tensor], result: Any) -> None:
        name, size = op.overloadpacket.__name__, getattr(result, "numel", int)()
        if name in _PRODUCTS:
            self.work += _PRODUCT_WORK * size * operands[-2].shape[-1]
        else:
            read = operands[name in _LOOKUPS :]
            self.work += max([size, *(operand.numel() for operand in read)])
        if mutates(op) and operands and isinstance(result, Tensor):
            self.mutates |= storage_of(result) in self.given
            self.stateful |= storage_of(result) in map(storage_of, self.captured)

    def note_domain(self, name: str, args: Any, result: Tensor) -> None:
        def safe(x: Any) -> bool:
            return storage_of(x) in self.not_negative if isinstance(x, Tensor) else x >= 0

        power = args[1] if name == "pow" and not isinstance(args[1], Tensor) else 0.5
        if name.rstrip("_") in _PARTIAL or (name == "pow" and power % 1):
            risky = not safe(args[name == "xlogy"]) or name[0] == "a" or name == "logit"
            self.partial |= risky and not _is_in("torchflow.spaces.")
        square = power % 2 == 0 or (name == "mul" and args[0] is args[1])
        summed = name in ("sum", "mean", "add") and all(map(safe, args[: 1 + (name == "add")]))
        change = self.not_negative.add if name in _NOT_NEGATIVE or square or summed else None
        (change or self.not_negative.discard)(storage_of(result))

    def note_kinks(self, op: Any) -> None:
        if (name := op.overloadpacket.__name__.rstrip("_")) in _KINKED and not _is_harmless():
            self.kinks.add(name)
        self.edged |= name in _EDGED and (name in self.kinks or name not in _KINKED)


def leaves_of(output: Tensor) -> list[Tensor]:
    """Return the leaf tensors that ``backward`` would reach from ``output``."""
    nodes: list[Any] = [get_gradient_edge(output).node]
    for node in nodes:  # the list grows as it is read
        nodes += {after for after, _ in node.next_functions if after} - {*nodes}
    return [node.variable for node in nodes if hasattr(node, "variable")]


def gradient_path(output: Tensor, sources: Sequence[Tensor]) -> tuple[list[Hashable], bool]:
    """Describe the graph from ``output`` to ``sources``, and say if it has a custom backward."""

    def edge_of(tensor: Tensor) -> Any:
        return tuple(get_gradient_edge(tensor))[:2] if tensor.requires_grad else (None, 0)

    ends = {edge_of(source): index for index, source in enumerate(sources) if source.requires_grad}
    nodes: list[Any] = []
    numbers: dict[Any, int] = {}

    def describe(edge: Any) -> Hashable:
        if edge[0] is None or edge in ends:
            return ends.get(edge)
        if numbers.setdefault(edge[0], len(nodes)) == len(nodes):
            nodes.append(edge[0])
        return numbers[edge[0]], edge[1]

    path = [describe(edge_of(output))]
    for node in nodes:  # the list grows as it is read
        path.append((node.name(), *map(describe, node.next_functions)))
    return path, any(isinstance(node, BackwardCFunction) for node in nodes)
