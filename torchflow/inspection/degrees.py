"""How each entry of a function's value depends on some entries of its arguments.

It is read from the operations, so it holds for every value of the arguments. Where it cannot tell,
it says that an entry is nonlinear.
"""

from collections.abc import Callable, Hashable, Sequence
from contextlib import nullcontext
from functools import reduce
from typing import Any, Protocol

import torch
from torch import Tensor

from ..numerics.internals import (
    SEES_OPERATIONS,
    DispatchMode,
    mutates,
    storage_of,
    transformed,
    untransformed,
    unwatched,
)
from ..numerics.tensors import has_values, map_operands, tensors_in
from .packing import Given, Layout


class Examined(Protocol):
    """What is read here of a ``UserFunction``, which itself asks for its degrees."""

    state: Tensor
    row: Tensor
    apart: list[Tensor]
    layout: Layout
    signature: bytes
    captured: list[Tensor]
    width: int

    def __call__(self, state: Tensor, given: Given) -> Tensor: ...


# An entry is always zero; another constant; set by other arguments; or depends on the chosen ones.
ZERO, CONSTANT, GIVEN, LINEAR, NONLINEAR = range(5)

_LARGEST_READ = 2**14  # entries of a constant whose zeros are looked for
_CACHE_SIZE = 4096
_MONOTONE = frozenset(
    "sum mean cumsum cat stack clone flip roll repeat tril triu diag_embed trace index "
    "index_select gather".split()
)
_PRODUCTS = frozenset("mul mm mv bmm dot".split())
_WITH_BIAS: dict[str, Any] = {"addmm": torch.mm, "addmv": torch.mv}
_LINEAR_IN = {"linalg_solve_triangular": 1, "_linalg_solve_ex": 1, "convolution": 0}
SHAPE_ONLY = frozenset(
    "zeros_like ones_like full_like empty_like new_zeros new_ones new_full".split()
)

_known: dict[Hashable, list[int]] = {}


def _is_fixed(tensor: Tensor) -> bool:
    small = tensor.untyped_storage().nbytes() <= _LARGEST_READ * tensor.element_size()
    return small and has_values(tensor) and not tensor.requires_grad


def _bent(degrees: Tensor) -> Tensor:
    return torch.where(degrees >= LINEAR, NONLINEAR, degrees.clamp_min(CONSTANT))


def _by_level(reaches: Callable[[int], Tensor]) -> Tensor:
    """Return the highest degree for which ``reaches`` is positive."""
    return reduce(torch.add, [(reaches(k) > 0).float() for k in range(CONSTANT, NONLINEAR + 1)])


def _product(op: Callable[..., Tensor], a: Tensor, b: Tensor) -> Tensor:
    def meet(first: int, second: int) -> Tensor:
        return op((a >= first).float(), (b >= second).float())

    return _by_level(lambda k: meet(k, CONSTANT) + meet(CONSTANT, k) + meet(LINEAR, LINEAR))


def _cross(a: Tensor, b: Tensor, dim: int = -1) -> Tensor:
    terms = [_product(torch.mul, a.roll(k, dim), b.roll(-k, dim)) for k in (1, -1)]
    return torch.maximum(*terms)


def _exponential(a: Tensor) -> Tensor:
    """Return the degrees of I + A + A² + ..., up to a power that can pass any two entries."""
    size = a.shape[-1]
    powers = torch.maximum(a, CONSTANT * torch.eye(size, dtype=a.dtype, device=a.device))
    for _ in range((3 * size).bit_length()):
        powers = _product(torch.matmul, powers, powers)
    return powers


class _Shadows(DispatchMode):
    """Keeps a degree for each entry of each storage, so that views need no rules.

    With ``read_zeros``, a zero in a small tensor without gradients is taken to stay zero.
    """

    def __init__(self, read_zeros: bool) -> None:
        super().__init__()
        self.read_zeros = read_zeros
        self.storages: dict[int, tuple[Tensor, Tensor]] = {}

    def of(self, value: Any, fresh: bool = False) -> Tensor:
        if not isinstance(value, Tensor):
            degree = ZERO if value == 0 and self.read_zeros else CONSTANT
            return torch.full((), degree, dtype=torch.float32, device="cpu")
        value = torch.func.debug_unwrap(value)
        if storage_of(value) not in self.storages:
            size = value.untyped_storage().nbytes() // value.element_size()
            degrees = torch.full((size,), float(GIVEN), dtype=torch.float32, device="cpu")
            if self.read_zeros and not fresh and _is_fixed(value):
                degrees = (value.as_strided((size,), (1,), 0) != 0).to(degrees)
            self.storages[storage_of(value)] = value, degrees
        degrees = self.storages[storage_of(value)][1]
        return degrees.as_strided(value.shape, value.stride(), value.storage_offset())

    def __torch_dispatch__(self, op: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        kwargs, name = kwargs or {}, op.overloadpacket.__name__.rstrip("_")
        with unwatched():  # degrees are real numbers, even if the function's tensors are fake
            found = self._degrees(op, name, args, kwargs)
        result = op(*args, **kwargs)
        with unwatched():
            for output in tensors_in(result) if found is not None else ():
                self.of(output, True).copy_(found if output.is_floating_point() else _bent(found))
        return result

    def _degrees(self, op: Any, name: str, args: Any, kwargs: Any) -> Any:
        """Return the degrees of an operation's results, or None if they need no record."""
        operands = [self.of(tensor) for tensor in tensors_in((args, kwargs))]
        reshapes = op.is_view or torch.Tag.inplace_view in op.tags
        if reshapes or name in ("_unsafe_view", "lift_fresh") or name in SHAPE_ONLY:
            return None
        highest = max((float(d.max()) for d in operands if d.numel()), default=ZERO)
        if highest <= CONSTANT and not mutates(op):
            return None
        degrees = self._rule(op, name, args, kwargs, operands)
        return _bent(self.of(1) * highest) if degrees is None else degrees

    def _rule(self, op: Any, name: str, args: Any, kwargs: Any, operands: Any) -> Tensor | None:
        of = self.of
        if name in ("add", "sub", "rsub"):
            return torch.maximum(of(args[0]), of(args[1]))
        if name in ("neg", "_to_copy", "copy", "fill"):
            return of(args[name in ("copy", "fill")]).clone()
        if name in _PRODUCTS:
            return _product(getattr(torch, name), of(args[0]), of(args[1]))
        if name == "linalg_cross":
            return _cross(*operands, **kwargs)
        if name == "linalg_matrix_exp":
            return _exponential(operands[0])
        if name == "div" and not kwargs.get("rounding_mode"):
            return _product(torch.mul, of(args[0]), _bent(of(args[1])))
        if name in _WITH_BIAS:
            return torch.maximum(operands[0], _product(_WITH_BIAS[name], *operands[1:]))
        if name == "where":
            return reduce(torch.maximum, [_bent(operands[0]), of(args[1]), of(args[2])])
        if name in _MONOTONE and not mutates(op):
            return self._moved(op, args, kwargs)
        if name in _LINEAR_IN:
            parts = [
                d.max() if k == _LINEAR_IN[name] else _bent(d.max()) for k, d in enumerate(operands)
            ]
            return reduce(torch.maximum, parts)
        if torch.Tag.pointwise in op.tags and operands:
            return _bent(reduce(torch.maximum, operands))
        return None

    def _moved(self, op: Any, args: Any, kwargs: Any) -> Tensor | None:
        """Apply an operation that only moves and adds entries, by fixed indices, to the degrees."""
        values = tensors_in(args[0])
        indices = tensors_in(args[1:])
        if any((self.of(index) > CONSTANT).any() for index in indices):
            parts = [self.of(v).max() for v in values] + [_bent(self.of(i).max()) for i in indices]
            return reduce(torch.maximum, parts)
        rest = map_operands(Tensor.cpu, args[1:])

        def reaches(level: int) -> Tensor:
            marks = map_operands(lambda v: (self.of(v) >= level).float(), args[0])
            return op(marks, *rest, **kwargs)

        return _by_level(reaches)


def degrees_of(
    function: Examined, states: Sequence[int], key: Hashable = None, read_zeros: bool = True
) -> list[int]:
    """Return the degree of each entry of a function's value.

    Args:
        function: The examined function.
        states: The components of the state in which to find the degrees.
        key: The name of a given tensor that counts with those components.
        read_zeros: Whether a constant that is zero, as in a sparse matrix, cuts a dependence.
    """
    if not SEES_OPERATIONS or (transformed() and untransformed is nullcontext):
        return [NONLINEAR] * function.width
    read_zeros &= not transformed()  # there, a tensor that will be varied may look fixed
    fixed = [t for t in function.captured if read_zeros and _is_fixed(t)]
    values = tuple([t.detach().cpu().contiguous().numpy().tobytes() for t in fixed])
    question = function.signature, function.layout, values, tuple(states), key, read_zeros
    if question not in _known:
        if len(_known) >= _CACHE_SIZE:
            _known.clear()
        _known[question] = _measure(function, list(states), key, read_zeros)
    return _known[question]


@torch.no_grad()
def _measure(function: Examined, states: list[int], key: Hashable, read_zeros: bool) -> list[int]:
    example = function.layout.unpack(function.row[0], [tensor[0] for tensor in function.apart])
    state, given = function.state.clone(), {k: value.clone() for k, value in example.items()}
    shadows = _Shadows(read_zeros)
    with untransformed(), unwatched():
        for name, value in given.items():
            shadows.of(value, fresh=True).fill_(LINEAR if name == key else GIVEN)
        shadows.of(state, fresh=True)[states] = LINEAR
    with shadows:
        output = function(state, given)
    with untransformed(), unwatched():
        return shadows.of(output).long().flatten().tolist()
