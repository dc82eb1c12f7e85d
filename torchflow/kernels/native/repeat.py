"""A stage's loops, run on each row until it is done, as routines that are called as a loop is."""

import ctypes
from array import array
from typing import Any

from .loops import STATEMENTS_PER_THREAD, Routine, driver
from .toolchain import address_of

_USUAL_ROUNDS = 10


class Repeat(Routine):
    """Repeats a stage on each row until it is done. To go ``backward`` it first goes forward.

    Args:
        stage: It returns which rows are to go on, and then its last ``carried`` row arguments.
    """

    def __init__(self, stage: Any, carried: int, backward: bool) -> None:
        first, kinds, offset = stage.rows - carried, list[int](), 0
        for number, (size, dtype) in enumerate(stage.kinds):
            kinds += size, dtype.itemsize, offset
            offset += -(-size * dtype.itemsize // 8) * 8 if number < stage.rows else 0
        seeded = [first + output - 1 for output in stage.seeded]
        self.loops = stage.loops if backward else [stage.forward]
        self.cost = _USUAL_ROUNDS * sum(loop.cost for loop in self.loops)
        self.sizes = kinds[::3] + [kinds[3 * number] for number in seeded] * backward
        self.reads = list(range(len(self.sizes)))
        lists = kinds, stage.forward.reads, self.loops[-1].reads, seeded, stage.reached
        self.lists = [array("q", numbers) for numbers in lists]
        table, *others = (numbers.buffer_info() for numbers in self.lists)
        words = [address_of(stage.forward.run)]
        words += [ctypes.addressof(self.loops[k].plan) for k in (0, -1)]
        words += table[0], first, stage.rows, stage.arguments, offset
        words += [1 + STATEMENTS_PER_THREAD // stage.forward.cost, *sum(others, ())]
        self.plan = (ctypes.c_int64 * len(words))(*words)
        self.link(driver("repeat").result()["backward" if backward else "forward"])
