"""A step's instructions as native code, run for many steps and sequences in one call."""

import ctypes
import struct
from array import array
from collections import defaultdict
from collections.abc import Callable, Sequence
from typing import Any

import torch

from ..schedule import Place, Schedule, Sequencer, Work, lay_out, place_of
from ..tracing.trace import Pass
from .loops import STATEMENTS_PER_THREAD, Loop, Routine, driver, loops_of, thread_count
from .toolchain import address_of

_BLOCKED = 1 << 40
_WORKS = ["loop", "peak", "search", "take", "spread"]


def _blocked(steps: Sequence[Any], works: Sequence[Any], buffers: Sequence[Any]) -> set[int]:
    """Return the temporaries that only loops of one width touch. They need no rearranging."""
    widths = defaultdict[int, set[int]](set)
    for step, work in zip(steps, works, strict=True):
        for number in step.reads + step.writes:
            widths[number].add(work.lanes if isinstance(work, Loop) else 0)
    plain = [k for k, b in enumerate(buffers) if b.varying and b.name is None]
    return {k for k in plain if buffers[k].dtype != torch.bool and widths[k] in ({4}, {8}, {16})}


class NativeSequencer(Sequencer):
    """Runs a schedule on a CPU: SIMD loops, called in turn by ``sequencer.cpp``.

    Args:
        schedule: The step.
        loop_of: Returns the loop for a kernel's work, which many steps may share.
    """

    def __init__(self, schedule: Schedule, loop_of: Callable[[Work], Any]) -> None:
        self.schedule, self.buffers, self.library = schedule, schedule.buffers, driver("sequencer")
        own = [w for w in schedule.works if isinstance(w, Pass) and w.program is schedule.program]
        built: dict[Any, Loop] = dict(zip(own, loops_of(own, schedule.main), strict=True))
        self.works = [
            step.work if isinstance(step.work, str) else built.get(step.work) or loop_of(step.work)
            for step in schedule.instructions
        ]
        self.cost, self.over_batch = sum(work.cost for work in schedule.works), schedule.over_batch

    def finish(self) -> None:
        steps, named = self.schedule.instructions, self.schedule.named
        needs = {
            number: (buffer.varying, buffer.size * buffer.dtype.itemsize)
            for number, buffer in enumerate(self.buffers)
            if buffer.name is None
        }
        offsets, totals = lay_out([(step.reads, step.writes) for step in steps], needs)
        shared_bytes = -(-totals[False] // 64) * 64
        slots = {number: slot for slot, number in enumerate([*named, *offsets])}
        self.names = [self.buffers[number].name for number in named]
        self.temporaries = array("q")
        for number, offset in offsets.items():
            varying = self.buffers[number].varying
            self.temporaries.extend((0, shared_bytes, offset, 0) if varying else (0, offset, 0, 0))
        self.code, blocked = array("q"), _blocked(steps, self.works, self.buffers)
        for step, work in zip(steps, self.works, strict=True):
            self.code.extend(self._encoded(step, work, slots, blocked))
        self.scan = self.library.result()["scan"]
        self.scan.argtypes = [ctypes.c_char_p, ctypes.c_char_p, ctypes.c_int, ctypes.c_int]
        start, length = self.code.buffer_info()
        sizes = len(slots), shared_bytes, totals[True], STATEMENTS_PER_THREAD
        self.job = start, start + 8 * length, *sizes
        del self.schedule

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

    def groups(self, batch: int) -> int:
        return 1 if self.over_batch else batch

    def table(self, known: dict[Any, Place], batch: int, count: int) -> "array[int]":
        rows = batch if self.over_batch else count
        numbers = place_of(torch.arange(rows + 1, device="cpu"), 0)
        known |= {"numbering": numbers, "count": Place(numbers.address + 8 * rows, 0, 0, 0, None)}
        return super().table(known, batch, count) + self.temporaries

    def run(self, table: "array[int]", steps: int, batch: int, count: int, reverse: bool) -> bool:
        batch, count = (1, batch) if self.over_batch else (batch, count)
        job = struct.pack("10q", *self.job, steps, batch, count, reverse)
        threads = min(
            thread_count(), 1 + steps * batch * count * self.cost // STATEMENTS_PER_THREAD
        )
        status = self.scan(job, table.tobytes(), threads, batch >= threads > 1)
        if status & 2:
            raise MemoryError("A compiled step could not allocate its working memory.")
        return not status
