"""Record the operations that torch runs, below ``vmap``, autograd and Python's own objects."""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from ...inspection.degrees import SHAPE_ONLY
from ...numerics.internals import DispatchMode, is_absent, mutates, storage_of, written_by
from ...numerics.tensors import map_tensors, tensors_in
from ..tracing.program import Unsupported

_aten = torch.ops.aten
_READS_VALUES = {torch.Tag.data_dependent_output, torch.Tag.dynamic_output_shape}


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
        by_number = name == "index" and all(i is None or i.dtype != torch.bool for i in args[1])
        if torch.Tag.nondeterministic_seeded in op.tags or (
            _READS_VALUES & {*op.tags} and not by_number
        ):
            raise Unsupported(f"it uses {op}")
        if name == "_linalg_check_errors":
            succeeded = self.__torch_dispatch__(_aten.eq.Scalar, (), (args[0], 0))
            self.conditions.append(self.view(succeeded))
            return None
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
            views, options = map_tensors(self.view, (args, kwargs))
            self._note(op, views, options, outputs, reads, changed)
        return result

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
