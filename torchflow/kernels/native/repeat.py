"""A ``Repeat`` as native code, which calls the loops of its passes on the rows that are left."""

import ctypes
from array import array
from collections.abc import Callable
from typing import Any

from ..schedule import Repeat
from .loops import STATEMENTS_PER_THREAD, Routine, driver
from .toolchain import address_of


class RepeatedLoop(Routine):
    """Repeats a pass on each row until it is done. For a gradient it first goes forward.

    Args:
        work: What to repeat.
        loop_of: Returns a pass's finished loop.
    """

    def __init__(self, work: Repeat, loop_of: Callable[[Any], Any]) -> None:
        library, carried, kinds, offset = driver("repeat"), work.carried, list[int](), 0
        for number, (size, dtype) in enumerate(work.arguments):
            kinds += size, dtype.itemsize, offset
            offset += -(-size * dtype.itemsize // 8) * 8 if number < carried.stop else 0
        passes = work.forward, work.backward or work.forward
        self.loops = [loop_of(each) for each in passes]
        self.cost, self.sizes = work.cost, [size for size, _ in work.inputs]
        lists = kinds, *(each.reads for each in passes), work.seeded, work.reached
        self.lists = [array("q", numbers) for numbers in lists]
        table, *others = (numbers.buffer_info() for numbers in self.lists)
        words = [address_of(self.loops[0].run), *(ctypes.addressof(x.plan) for x in self.loops)]
        words += table[0], carried.start, carried.stop, len(work.arguments), offset
        words += [1 + STATEMENTS_PER_THREAD // work.forward.cost, *sum(others, ())]
        self.plan = (ctypes.c_int64 * len(words))(*words)
        self.link(library.result()["backward" if work.backward else "forward"])
