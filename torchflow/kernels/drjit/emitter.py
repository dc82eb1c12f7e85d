"""Evaluate a pass of a scalar program on Dr.Jit's arrays, which records it as one kernel."""

import operator
from collections.abc import Callable, Sequence
from typing import Any

import drjit as dr
import torch

from ..tracing.matrix_routines import ROUTINES
from ..tracing.program import Node
from ..tracing.trace import Pass
from .maths import FUNCTIONS

TYPES = {
    torch.float32: "Float32",
    torch.float64: "Float64",
    torch.int32: "Int32",
    torch.int64: "Int64",
    torch.bool: "Bool",
}
_PLAIN: dict[str, Callable[..., Any]] = {
    **{name: getattr(operator, name) for name in "add sub mul neg xor lt le eq".split()},
    **{name: getattr(dr, name) for name in "fma sqrt abs floor ceil trunc round".split()},
    "and": operator.and_,
    "or": operator.or_,
    "not": operator.invert,
    "where": dr.select,
    "ne": lambda a, b: ~(a == b),  # Dr.Jit's own is false at NaN
    "fnma": lambda a, b, c: dr.fma(-a, b, c),
}
_WHOLE = _PLAIN | {"div": operator.floordiv, "fmod": operator.mod}  # both truncate, as in C
# A GPU's compiler may fuse a bare product into a later sum, and so change a user's formula.
_REAL = _PLAIN | {"div": operator.truediv, "mul": lambda a, b: dr.fma(a, b, type(a)(-0.0))}


def _apply(op: str, operands: Sequence[Any]) -> Any:
    kind = type(operands[-1])
    if known := (_REAL if dr.is_float_v(kind) else _WHOLE).get(op):
        return known(*operands)
    return kind(FUNCTIONS[op](*map(dr.float64_array_t(kind), operands)))


class _Unrolled:
    """The ``Machine`` that runs a matrix routine's loops in Python."""

    def __init__(self, kind: Any) -> None:
        self.kind, self.single = kind, dr.itemsize_v(kind) == 4

    def range(self, start: int, stop: int, step: int = 1) -> Sequence[int]:
        return range(start, stop, step)

    def if_any(self, condition: Any) -> list[None]:
        return [None]

    def repeat(self, most: int, work: Callable[[], Any], *arrays: list[Any]) -> None:
        def assign(values: Sequence[list[Any]]) -> None:
            for array, new in zip(arrays, values, strict=True):
                array[:] = new

        def body(left: Any, *values: list[Any]) -> tuple[Any, ...]:
            assign(values)
            return dr.select(work() > 0, left - 1, 0), *copies()

        def copies() -> list[list[Any]]:  # the loop writes to them, so none may be there twice
            return [[self.kind(value) for value in array] for array in arrays]

        start = self.kind(most), *copies()
        assign(dr.while_loop(start, lambda left, *_: left > 0, body, mode="symbolic")[1:])

    def array(self, *numbers: float) -> list[Any]:
        return [self.kind(number) for number in numbers]

    def least(self, index: int, limit: int) -> int:
        return min(index, limit)

    def unit(self, i: int, j: int) -> Any:
        return self.kind(float(i == j))

    def where(self, condition: Any, chosen: Any, other: Any) -> Any:
        return dr.select(condition, self.kind(chosen), self.kind(other))

    def call(self, name: str, *operands: Any) -> Any:
        return _apply(name, operands)


def evaluate(
    work: Pass, arrays: Any, read: Callable[[int, Any], Any]
) -> tuple[list[list[Any]], Any]:
    """Return the entries of each output, and where there is a fault.

    Args:
        work: What to compute.
        arrays: ``drjit.cuda`` or ``drjit.llvm``.
        read: Given an input's number and a place in its row, returns that entry.
    """
    program, kinds = work.program, {dtype: getattr(arrays, name) for dtype, name in TYPES.items()}
    known: dict[int, Any] = {}

    def get(value: int, dtype: torch.dtype) -> Any:
        if value < 0 and value not in known:
            known[value] = read(*program.locate(value))
        if value not in program.constants:
            return known[value]
        convert: Any = float if dtype.is_floating_point else bool if dtype == torch.bool else int
        return kinds[dtype](convert(program.constants[value]))

    def compute(node: Node) -> Any:
        if node.op == "result":
            return known[node.operands[0]][node.detail]
        first = {"where": torch.bool, "gather": torch.int64}.get(node.op, node.dtype)
        operands = [get(v, node.dtype if k else first) for k, v in enumerate(node.operands)]
        if node.op == "call":
            (name, sizes, count), machine = node.detail, _Unrolled(kinds[node.dtype])
            ROUTINES[name](machine, operands, results := machine.array(*[0.0] * count), *sizes)
            return results
        if node.op == "gather":
            return read(node.detail, arrays.UInt32(operands[0]))
        return kinds[node.detail](*operands) if node.op == "cast" else _apply(node.op, operands)

    for value in work.depth_first():
        known[value] = compute(program.nodes[value])
    faulty = arrays.Bool(False)
    for value in work.faults:
        faulty = faulty | get(value, torch.bool)
    return [[get(v, output.dtype) for v in output.values] for output in work.outputs], faulty
