"""The operations that torch runs, below ``vmap`` and autograd: recorded, and then shortened."""

from collections.abc import Collection, Iterable
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ...inspection.degrees import SHAPE_ONLY
from ...numerics.internals import (
    DispatchMode,
    is_absent,
    mutates,
    reads_values,
    storage_of,
    written_by,
)
from ...numerics.tensors import map_operands, tensors_in
from ..tracing.program import Unsupported

_aten = torch.ops.aten

_UNCHANGED_BY_ONE = _aten.mul.Tensor, _aten.mul.Scalar, _aten.pow.Tensor_Scalar


class View:
    """A tensor, as a window on a numbered block of memory. So views need no operations."""

    def __init__(self, block: int, shape: Any, stride: Any, offset: int) -> None:
        self.block = block
        self.shape = tuple(shape)
        self.stride = tuple(stride)
        self.offset = offset
        steps = tuple(step * (size > 1) for size, step in zip(self.shape, self.stride, strict=True))
        self.window = self.shape, steps, offset

    def __repr__(self) -> str:
        return f"View{self.block, self.window}"


class Call(NamedTuple):
    """One operation, with a ``View`` for each tensor among its arguments.

    Attributes:
        results: The new block for each tensor that it returns; None for one that is not new.
        reads: The blocks of its arguments.
        writes: The blocks that it makes or changes.
    """

    op: Any
    args: Any
    kwargs: dict[str, Any]
    results: list[int | None]
    reads: list[int]
    writes: list[int]


class Tape(DispatchMode):
    """While active, notes each operation that does work.

    Attributes:
        calls: The operations, in order.
        blocks: An example of each block of memory, as the tensor that it first appeared in.
        constants: The values of the blocks that no operation makes, and that are not given.
        changed: The blocks that an operation writes to after they were made.
        conditions: Views that must be true throughout, or else the record does not hold.
    """

    def __init__(self) -> None:
        super().__init__()
        self.calls: list[Call] = []
        self.blocks: list[Tensor] = []  # holding them keeps their addresses from being reused
        self.constants: dict[int, Tensor] = {}
        self.changed: set[int] = set()
        self.conditions: list[View] = []
        self._numbers: dict[int, int] = {}

    def add(self, tensor: Tensor) -> int:
        """Return the number of a new block of memory, which the tensor has to itself."""
        self._numbers[storage_of(tensor)] = len(self.blocks)
        self.blocks.append(tensor)
        return len(self.blocks) - 1

    def view(self, tensor: Tensor) -> View:
        """Return where a tensor lies among the blocks."""
        if is_absent(tensor) or (block := self._numbers.get(storage_of(tensor))) is None:
            raise Unsupported("it reads a tensor that it was not seen to hold")
        whole = self.blocks[block]
        if whole.dtype != tensor.dtype or tensor.is_neg() or tensor.is_conj():
            raise Unsupported("it views a tensor as another dtype")
        offset = int(tensor.storage_offset() - whole.storage_offset())
        return View(block, tensor.shape, tensor.stride(), offset)

    def whole(self, block: int) -> View:
        """Return the view of a block that its first tensor was."""
        return View(block, self.blocks[block].shape, self.blocks[block].stride(), 0)

    def __torch_dispatch__(self, op: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        kwargs, name = kwargs or {}, op.overloadpacket.__name__
        if torch.Tag.inplace_view in op.tags:
            return self._reshaped_in_place(op, args, kwargs)
        if torch.Tag.nondeterministic_seeded in op.tags or reads_values(op, args):
            raise Unsupported(f"it uses {op}")
        if name == "_linalg_check_errors":
            succeeded = self.__torch_dispatch__(_aten.eq.Scalar, (), (args[0], 0))
            self.conditions.append(self.view(succeeded))
            return None
        if op is _aten.bmm.default and len(args[0]) > 1 and not args[1].stride(0):
            return self._as_one_product(*args)
        result = op(*args, **kwargs)
        if name == "lift_fresh" or name in SHAPE_ONLY:
            literal = self.add(result.clone())
            self.constants[literal] = self.blocks[literal]
            self._note(_aten.clone.default, (self.whole(literal),), {}, [result], [literal], [])
            return result
        outputs = list(result) if isinstance(result, list | tuple) else [result]
        if mutates(op) or any(map(self._is_new, outputs)):
            reads = [self.view(tensor).block for tensor in tensors_in((args, kwargs))]
            changed = [
                self.view(tensor).block for tensor in tensors_in(written_by(op, args, kwargs))
            ]
            views, options = map_operands(self.view, (args, kwargs))
            self._note(op, views, options, outputs, reads, changed)
        return result

    def _as_one_product(self, rows: Tensor, shared: Tensor) -> Tensor:
        """Multiply a batch by one matrix. ``vmap`` asks for many products, which is far slower."""
        if rows.shape[1] > 1 and rows.stride(0) != rows.shape[1] * rows.stride(1):
            options = {"memory_format": torch.contiguous_format}
            rows = self.__torch_dispatch__(_aten.clone.default, (), (rows,), options)
        found = self.__torch_dispatch__(_aten.mm.default, (), (rows.flatten(0, 1), shared[0]))
        return found.view(*rows.shape[:2], found.shape[1]).detach()

    def _is_new(self, value: Any) -> bool:
        return isinstance(value, Tensor) and storage_of(value) not in self._numbers

    def _note(
        self,
        op: Any,
        args: Any,
        kwargs: Any,
        outputs: list[Any],
        reads: list[int],
        changed: list[int],
    ) -> None:
        results = [
            self.add(output.detach()) if self._is_new(output) else None for output in outputs
        ]
        self.changed.update(changed)
        made = [block for block in results if block is not None]
        self.calls.append(Call(op, args, kwargs, results, reads, made + changed))

    def _reshaped_in_place(self, op: Any, args: Any, kwargs: Any) -> Any:
        """Let a tensor become another view of its block. One that grows is not followed."""
        if op.overloadpacket.__name__ in ("resize_", "resize_as_", "set_"):
            raise Unsupported(f"it uses {op}")
        return op(*args, **kwargs)


def map_views(change: Any, nest: Any) -> Any:
    """Return nested arguments with each ``View`` changed."""
    if isinstance(nest, dict):
        return {key: map_views(change, item) for key, item in nest.items()}
    if isinstance(nest, list | tuple):
        return [map_views(change, item) for item in nest]
    return change(nest) if isinstance(nest, View) else nest


def views_in(nest: Any) -> list[View]:
    """Return the views among nested arguments, in order."""
    found: list[View] = []
    map_views(found.append, nest)
    return found


class Merger:
    """Merges the operations that compute the same thing, and those that compute nothing."""

    def __init__(self, tape: Tape) -> None:
        self.tape, self.same = tape, dict[int, int]()
        self.seen: dict[str, Call] = {}

    def view(self, view: View) -> View:
        """Return the view of whichever block now stands for this one's."""
        return View(self.same.get(view.block, view.block), view.shape, view.stride, view.offset)

    def merged(self, calls: Iterable[Call]) -> list[Call]:
        """Return the calls that are left, reading the blocks that are left."""
        kept = []
        for call in calls:
            args, kwargs = map_views(self.view, (call.args, call.kwargs))
            call = call._replace(
                args=args, kwargs=kwargs, reads=[self.same.get(b, b) for b in call.reads]
            )
            if self.tape.changed.isdisjoint(call.reads + call.writes):
                if self._changes_nothing(call):
                    self.same[call.writes[0]] = call.reads[-1]
                    continue
                if (first := self.seen.setdefault(repr(call[:3]), call)) is not call:
                    self.same.update(zip(call.writes, first.writes, strict=True))
                    continue
            kept.append(call)
        return kept

    def _changes_nothing(self, call: Call) -> bool:
        """Return whether a call only copies a whole block, as ``vmap`` often has it do."""
        op, args = call.op, call.args
        by_one = op in _UNCHANGED_BY_ONE and type(args[1]) in (int, float) and args[1] == 1
        either = op is _aten.where.self and repr(args[1]) == repr(args[2])
        if not (op is _aten.clone.default or by_one or either):
            return False
        source, blocks = args[either], self.tape.blocks
        same_type = blocks[source.block].dtype == blocks[call.writes[0]].dtype
        return same_type and source.window == self.tape.whole(call.writes[0]).window


def needed(calls: list[Call], wanted: Iterable[int]) -> tuple[list[Call], set[int]]:
    """Return the calls that it takes to fill some blocks, and all the blocks that are then read."""
    live, kept = set(wanted), []
    for call in reversed(calls):
        if live.intersection(call.writes):
            live.update(call.reads)
            kept.append(call)
    return kept[::-1], live


def hoisted(
    calls: list[Call], fixed: set[int], changed: Collection[int]
) -> tuple[list[Call], list[Call]]:
    """Split calls into those that read only ``fixed`` blocks, which gains theirs, and the rest."""
    once, each_step = list[Call](), list[Call]()
    for call in calls:
        steady = fixed.issuperset(call.reads) and not any(block in changed for block in call.writes)
        (once if steady else each_step).append(call)
        fixed.update(call.writes if steady else ())
    return once, each_step
