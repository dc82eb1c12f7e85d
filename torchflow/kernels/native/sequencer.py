"""A step's instructions as native code, run for many steps and sequences in one call."""

import ctypes
import struct
from array import array
from collections import defaultdict
from collections.abc import Sequence
from typing import Any, NamedTuple

import torch

from ..tracing.trace import Pass
from .loops import STATEMENTS_PER_THREAD, Loop, Routine, driver, loops_of, thread_count
from .toolchain import address_of

_BLOCKED = 1 << 40
_WORKS = ["loop", "peak", "search", "take", "spread"]


class Place(NamedTuple):
    """Where a buffer's numbers are, as in ``sequencer.cpp``, and the tensor that owns them."""

    address: int
    per_step: int
    per_sequence: int
    mask: int
    owner: Any


def place_of(tensor: torch.Tensor, axes: int) -> Place:
    """Return the place of a contiguous tensor led by the last ``axes`` of ``(T or 1, B or 1)``."""
    per_step = per_sequence = 0
    if axes and (shape := tensor.shape)[axes - 1] > 1:
        per_sequence = tensor.stride(axes - 1) * tensor.itemsize
    if axes == 2 and shape[0] > 1:
        per_step = tensor.stride(0) * tensor.itemsize
    return Place(tensor.data_ptr(), per_step, per_sequence, -1, tensor)


def _temporaries(steps: Sequence[Any], buffers: Sequence[Any]) -> tuple[dict[int, int], list[int]]:
    """Give each buffer that lasts for a step an offset, among the shared bytes or a particle's.

    Return those, and the two totals. Memory is used again once nothing reads it.
    """
    last = {number: place for place, step in enumerate(steps) for number in step.reads}
    offsets, totals, free = {}, [0, 0], defaultdict[Any, list[int]](list)
    kinds = [(b.varying, -(-b.size * b.dtype.itemsize // 8) * 8) for b in buffers]
    for place, step in enumerate(steps):
        for number in step.writes:
            if buffers[number].name is None and number in last:
                varying, size = kinds[number]
                if not free[varying, size]:
                    free[varying, size].append(totals[varying])
                    totals[varying] += size
                offsets[number] = free[varying, size].pop()
        for number in set(step.reads) & offsets.keys():
            if last[number] == place:
                free[kinds[number]].append(offsets[number])
    return offsets, [-(-totals[0] // 64) * 64, totals[1]]


def _blocked(steps: Sequence[Any], works: Sequence[Any], buffers: Sequence[Any]) -> set[int]:
    """Return the temporaries that only loops of one width touch. They need no rearranging."""
    widths = defaultdict[int, set[int]](set)
    for step, work in zip(steps, works, strict=True):
        for number in step.reads + step.writes:
            widths[number].add(work.lanes if isinstance(work, Loop) else 0)
    plain = [k for k, b in enumerate(buffers) if b.varying and b.name is None]
    return {k for k in plain if buffers[k].dtype != torch.bool and widths[k] in ({4}, {8}, {16})}


class Sequencer:
    """Runs a recorded step's instructions natively. Building starts at once; ``finish`` waits.

    Attributes:
        cost: Roughly the operations for a particle and step.
    """

    def __init__(self, steps: Sequence[Any], buffers: Sequence[Any], main: torch.dtype) -> None:
        self.steps, self.buffers, self.library = steps, buffers, driver("sequencer")
        built = iter(loops_of([step.work for step in steps if isinstance(step.work, Pass)], main))
        self.works = [next(built) if isinstance(step.work, Pass) else step.work for step in steps]
        self.cost = sum(work.cost for work in self.works if isinstance(work, Routine))

    def finish(self) -> None:
        """Wait for the libraries, and write the instructions out."""
        offsets, totals = _temporaries(self.steps, self.buffers)
        used = {number for step in self.steps for number in step.reads + step.writes}
        named = [number for number in sorted(used) if self.buffers[number].name is not None]
        slots = {number: slot for slot, number in enumerate([*named, *offsets])}
        self.names = [self.buffers[number].name for number in named]
        self.temporaries = array("q")
        for number, offset in offsets.items():
            varying = self.buffers[number].varying
            self.temporaries.extend((0, totals[0], offset, 0) if varying else (0, offset, 0, 0))
        self.code, blocked = array("q"), _blocked(self.steps, self.works, self.buffers)
        for step, work in zip(self.steps, self.works, strict=True):
            self.code.extend(self._encoded(step, work, slots, blocked))
        self.scan = self.library.result()["scan"]
        self.scan.argtypes = [ctypes.c_char_p, ctypes.c_char_p, ctypes.c_int, ctypes.c_int]
        start, length = self.code.buffer_info()
        self.job = start, start + 8 * length, len(slots), *totals, STATEMENTS_PER_THREAD
        del self.steps

    def _encoded(
        self, step: Any, work: Routine | str, slots: dict[int, int], blocked: set[int]
    ) -> list[int]:
        reads = [self.buffers[number] for number in step.reads]
        rows = step.rows or (-1 if step.varying else 1)
        strides = [b.size * b.varying for b in reads]
        if isinstance(work, Routine):
            work.finish()
            header = [0, address_of(work.run), ctypes.addressof(work.plan), work.cost, rows, 0, 0]
            for k, size in enumerate(work.sizes if step.rows else (), step.guarded):
                strides[k] = size * (reads[k].size > size)
        else:
            header = [_WORKS.index(work), 0, 0, 0, rows, reads[0].size, reads[0].dtype.itemsize]
        strides += [-1 if one else 1 for one in step.summed]
        for k, number in enumerate(step.reads + step.writes):
            strides[k] += _BLOCKED * (number in blocked)
        numbers = [slots.get(number, -1) for number in step.reads + step.writes]
        return [
            *header,
            step.guarded,
            len(numbers),
            *(x for pair in zip(numbers, strides, strict=True) for x in pair),
        ]

    def __call__(
        self, known: dict[Any, Place], steps: int, batch: int, count: int, reverse: bool
    ) -> bool:
        """Run so many steps on the buffers at the ``known`` places. Return False on a fault."""
        return self.run(self.table(known := dict(known), count), steps, batch, count, reverse)

    def table(self, known: dict[Any, Place], count: int) -> "array[int]":
        """Return four words for each of ``names``. ``known`` must be kept as long as they are."""
        numbers, places = place_of(torch.arange(count + 1, device="cpu"), 0), array("q")
        known |= {"numbering": numbers, "count": Place(numbers.address + 8 * count, 0, 0, 0, None)}
        for name in self.names:
            places.extend(known[name][:4])
        return places + self.temporaries

    def run(self, table: "array[int]", steps: int, batch: int, count: int, reverse: bool) -> bool:
        """Run so many steps on the buffers that a ``table`` lists. Return False on a fault."""
        job = struct.pack("10q", *self.job, steps, batch, count, reverse)
        threads = min(
            thread_count(), 1 + steps * batch * count * self.cost // STATEMENTS_PER_THREAD
        )
        status = self.scan(job, table.tobytes(), threads, batch >= threads > 1)
        if status & 2:
            raise MemoryError("A compiled step could not allocate its working memory.")
        return not status
