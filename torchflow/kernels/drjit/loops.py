"""A pass of a scalar program as a launch over rows, recorded once and then replayed.

A recording tells its inputs apart by their addresses, and is made again when their alignment or
their ties in size change. So they are joined, into one new array for each dtype.
"""

from collections.abc import Sequence
from functools import cache, lru_cache
from math import prod
from typing import Any

import drjit as dr
import torch
from torch import Tensor

from ..faults import found_in
from ..tracing.program import TooLarge
from ..tracing.trace import Pass
from .device import borrowed, lent, running_on
from .emitter import evaluate
from .maths import FUNCTIONS

_MOST_UNROLLED = 60_000  # operations of matrix routines
_MOST_INLINED = 256  # functions such as exp, and sums over rows: compiling is quadratic in them
_LARGEST_JOINED = 2**16  # entries of a table; a larger one is read where it lies


@cache
def _numbers(device: torch.device, bits: int) -> Tensor:
    return torch.arange(2**bits + 1, dtype=torch.int32, device=device)


@lru_cache(4096)
def _constant(numbers: tuple[int, ...], dtype: torch.dtype, device: torch.device) -> Tensor:
    """Return a constant padded by two entries, since Dr.Jit compiles anew for one of size 1."""
    return torch.tensor([*numbers, 0, 0], dtype=dtype, device=device)


def _unrolled_size(routine: str, sizes: tuple[int, ...], _: int) -> int:
    return prod(sizes) if routine == "matmul" else (6 if routine == "eigh" else 3) * sizes[0] ** 3


class Loop:
    """A pass as one Dr.Jit kernel, which serves any number of rows and any shared inputs."""

    def __init__(self, work: Pass, device: torch.device) -> None:
        program, groups = work.program, dict[Any, list[int]]()
        nodes = [program.nodes[value] for value in work.order]
        size = sum(_unrolled_size(*node.detail) for node in nodes if node.op == "call")
        if size > _MOST_UNROLLED:
            raise TooLarge(f"its matrix routines take {size} operations per particle")
        totals = sum(len(output.values) for output in work.outputs if output.total)
        if (inlined := totals + sum(node.op in FUNCTIONS for node in nodes)) > _MOST_INLINED:
            raise TooLarge(f"it has {inlined} transcendental functions and parameters")
        self.work, self.device, self.reads = work, device, list(work.reads)
        self.sizes = [program.size_of(number) for number in self.reads]
        for place, number in enumerate(self.reads):
            apart = number in work.shared and self.sizes[place] > _LARGEST_JOINED
            groups.setdefault(place if apart else program.input_dtypes[number], []).append(place)
        self.groups = groups
        self.frozen = dr.freeze(_recorder(work, [*groups.values()]), warn_after=2**30)

    def finish(self) -> None:
        """Do nothing: Dr.Jit compiles a loop when it is first called."""

    def __call__(
        self,
        count: int,
        inputs: Sequence[Tensor],
        outputs: Sequence[Tensor | None],
        summed: Sequence[bool],
    ) -> bool:
        """Fill the outputs from ``count`` rows, or with their sum. Return False on a fault."""
        for tensor, size in zip(inputs, self.sizes, strict=True):
            if tensor.numel() not in (size, size * count) or tensor.device != self.device:
                raise ValueError(f"A kernel of {count} rows got {tensor.shape} on {tensor.device}.")
        if sum([tensor.numel() for tensor in inputs]) >= 2**31:
            raise MemoryError("A compiled kernel takes under 2³¹ entries. Use fewer particles.")
        varying = tuple([t.numel() > size for t, size in zip(inputs, self.sizes, strict=True)])
        with torch.no_grad(), running_on(self.device) as arrays:
            numbers = _numbers(self.device, count.bit_length())
            given = [numbers[: max(count, 2)], numbers[count : count + 1]]
            given += [_constant(varying, torch.int32, self.device), *self._joined(inputs)]
            columns, totals = self.frozen(arrays, *[lent(tensor, arrays) for tensor in given])
            self._fill(count, list(map(borrowed, columns)), totals, outputs, summed)
            return not (self.work.faults and found_in(borrowed(columns[-1]).any()))

    def _joined(self, inputs: Sequence[Tensor]) -> list[Tensor]:
        joined = list[Tensor]()
        for kind, places in self.groups.items():
            parts = [inputs[place].reshape(-1) for place in places]
            if isinstance(kind, torch.dtype):
                joined.append(torch.cat([*parts, _constant((), kind, self.device)]))
            else:
                twice = any(other.data_ptr() == parts[0].data_ptr() for other in joined)
                joined.append(parts[0].clone() if twice else parts[0])
        return joined

    def _fill(
        self, count: int, columns: list[Tensor], totals: Any, outputs: Any, summed: Sequence[bool]
    ) -> None:
        columns = columns if count > 1 else [column[:1] for column in columns]
        totals = totals if totals is None else borrowed(totals)
        for kind, output, adds in zip(self.work.outputs, outputs, summed, strict=True):
            size = len(kind.values)
            if kind.total:
                own, totals = totals[:size], totals[size:]
            else:
                own, columns = columns[:size], columns[size:]
            if output is None or not size:
                continue
            if kind.total:
                output.view(-1).copy_(own)
            elif adds:
                torch.sum(torch.stack(own), 1, out=output.view(-1))
            else:
                torch.stack(own, 1, out=output.view(count, -1))


def _recorder(work: Pass, groups: list[list[int]]) -> Any:
    """Return the kernel. It gives a column for each entry and for faults, and any totals."""

    def kernel(arrays: Any, rows: Any, count: Any, varying: Any, *joined: Any) -> tuple[Any, ...]:
        rows, count = arrays.UInt32(rows), arrays.UInt32(count)
        outputs, faulty = evaluate(
            work, arrays, _reader(work, groups, rows, count, varying, joined)
        )
        written, added = list[Any](), list[Any]()
        for kind, entries in zip(work.outputs, outputs, strict=True):
            (added if kind.total else written).extend(entries)
        totals = dr.zeros(arrays.Float64, len(added) + 1) if added else None
        for place, entry in enumerate(map(arrays.Float64, added)):
            dr.scatter_add(totals, entry, (count >> 31) + place, rows < count, dr.ReduceMode.Local)
        written += [faulty] * bool(work.faults)
        never = rows > count  # it gives an entry that all rows share its whole column
        return [dr.select(never, type(x)(never), x) for x in written], totals

    return kernel


def _reader(work: Pass, groups: Any, rows: Any, count: Any, varying: Any, joined: Any) -> Any:
    """Return how to read an input's entry. One small launch first finds all that rows share."""
    numbers, sources, layout, shared = list(work.reads), {}, {}, {}
    zero = count >> 31  # Dr.Jit would read each constant place in a launch of its own
    for places, source in zip(groups, joined, strict=True):
        start = zero
        for place in places:
            number, size = numbers[place], work.program.size_of(numbers[place])
            varies = type(count)(dr.gather(type(varying), varying, zero + place))
            sources[number], layout[number] = source, (start, varies * size)
            for value in work.reads[number] if number in work.shared else ():
                entry = work.program.locate(value)[1]
                shared[number, entry] = dr.gather(type(source), source, start + entry)
            start = start + dr.select(varies > 0, count, 1) * size
    dr.eval(layout, shared)

    def read(number: int, entry: Any) -> Any:
        if isinstance(entry, int) and number in work.shared:
            return shared[number, entry]
        (start, stride), source = layout[number], sources[number]
        return dr.gather(type(source), source, start + rows * stride + entry)

    return read
