"""A step's instructions as native code, run for many steps and sequences in one call."""

import ctypes
import struct
from array import array
from collections import defaultdict
from collections.abc import Hashable, Sequence
from typing import Any

import torch

from ..tracing.trace import Pass
from .loops import STATEMENTS_PER_THREAD, Routine, address_of, driver, loops_of

_WORKS = ["loop", "peak", "search", "take", "spread"]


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
    return offsets, totals


class Sequencer:
    """Building starts when it is made, and ``finish`` waits for it.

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
            self.temporaries.extend((0, totals[0], offset) if varying else (0, offset, 0))
        self.code = array("q")
        for step, work in zip(self.steps, self.works, strict=True):
            self.code.extend(self._encoded(step, work, slots))
        self.scan = self.library.result()["scan"]
        self.scan.argtypes = [ctypes.c_char_p, ctypes.c_char_p, ctypes.c_int, ctypes.c_int]
        start, length = self.code.buffer_info()
        self.job = start, start + 8 * length, len(slots), *totals, STATEMENTS_PER_THREAD
        del self.steps

    def _encoded(self, step: Any, work: Routine | str, slots: dict[int, int]) -> list[int]:
        reads = [self.buffers[number] for number in step.reads]
        if isinstance(work, Routine):
            work.finish()
            header = [0, address_of(work.run), ctypes.addressof(work.plan), work.cost]
            header += step.varying, 0, 0
        else:
            header = [_WORKS.index(work), 0, 0, 0, True, reads[0].size, reads[0].dtype.itemsize]
        strides = [b.size * b.varying for b in reads] + [-1 if one else 1 for one in step.summed]
        numbers = [slots.get(number, -1) for number in step.reads + step.writes]
        return [
            *header,
            step.guarded,
            len(numbers),
            *(x for pair in zip(numbers, strides, strict=True) for x in pair),
        ]

    def __call__(
        self, arrays: dict[Hashable, Any], steps: int, batch: int, count: int, reverse: bool
    ) -> bool:
        """Return False on a fault.

        An array has the leading axes ``(T, B)``, of length 1 where shared. Or it is a tensor with
        three numbers of entries: before the first, between steps, and between sequences.
        """
        numbers = torch.arange(count + 1, device="cpu")
        arrays, places = (
            arrays | {"numbering": (numbers, 0, 0, 0), "count": (numbers, count, 0, 0)},
            array("q"),
        )
        for name in self.names:
            if isinstance(found := arrays[name], torch.Tensor):
                (length, width), strides = found.shape[:2], found.stride()
                found = found, 0, strides[0] * (length > 1), strides[1] * (width > 1)
            size = found[0].element_size()
            places.extend((found[0].data_ptr() + size * found[1], size * found[2], size * found[3]))
        job = struct.pack("10q", *self.job, steps, batch, count, reverse)
        threads = min(
            torch.get_num_threads(), 1 + steps * batch * count * self.cost // STATEMENTS_PER_THREAD
        )
        status = self.scan(
            job, (places + self.temporaries).tobytes(), threads, batch >= threads > 1
        )
        if status & 2:
            raise MemoryError("A compiled step could not allocate its working memory.")
        return not status
