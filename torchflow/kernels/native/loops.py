"""A pass of a scalar program as one SIMD loop over rows, run once or until each row is done."""

import ctypes
import os
import sys
from array import array
from collections.abc import Callable, Sequence
from concurrent.futures import Future
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from ..schedule import Repeat
from ..tracing.trace import Pass
from .codegen import TYPES, Source, file_of
from .toolchain import (
    PLAIN_C,
    address_of,
    build,
    threads_flag,
    unload_after,
    vector_bytes,
    vector_maths,
)

STATEMENTS_PER_THREAD = 400_000  # less work than this does not repay waking a thread
_FLAGS = ["-fno-exceptions", *["-fexpensive-optimizations"] * (sys.platform == "linux"), *PLAIN_C]
_HEADERS = "frame.h", "runtime.h", "rejection.h", "binomial.h"
_PROCESS = os.getpid()


_drivers: dict[str, Future[ctypes.CDLL]] = {}


def text_of(*names: str) -> str:
    """Return some of this folder's C++ files, end to end."""
    return "".join(Path(__file__).with_name(name).read_text() for name in names)


def driver(name: str) -> Future[ctypes.CDLL]:
    """Return one of the libraries that do not depend on the model. A failed build is repeated."""
    key = f"{name} {threads_flag()} {vector_bytes()}"
    if key not in _drivers or (_drivers[key].done() and _drivers[key].exception()):
        _drivers[key] = build(text_of("frame.h", f"{name}.cpp"), "-O2", threads_flag())
    return _drivers[key]


def thread_count() -> int:
    """Return torch's number of threads; or 1 after a fork, when OpenMP's would hang."""
    return torch.get_num_threads() if os.getpid() == _PROCESS else 1


class _Library:
    """The code of some passes, which have one main dtype."""

    def __init__(self, sources: Sequence[Source]) -> None:
        self.main = sources[0].main
        self.loaded: ctypes.CDLL | None = None
        self.maths = set().union(*(source.maths for source in sources))
        # Code without loops runs as fast at -Og, and GCC builds that in two thirds of the time.
        level = "-O1" if any(source.has_loops for source in sources) else "-Og"
        self.future = build(file_of(sources, text_of(*_HEADERS)), level, *_FLAGS)

    def address(self, number: int) -> int:
        """Wait for the build, and return where a pass's function is."""
        if self.loaded is None:
            library = self.future.result()
            unload_after(self, library)
            for name, _ in self.maths:
                pointer = ctypes.c_void_p.in_dll(library, f"math_{name}")
                pointer.value = vector_maths()[name][self.main]
            self.loaded = library
        return address_of(self.loaded[f"block{number}"])


def loops_of(passes: Sequence[Pass], main: torch.dtype | None = None) -> list["Loop"]:
    """Start to build passes, as one library."""
    sources = [Source(work, vector_maths(), main) for work in passes]
    if not sources:
        return []
    library = _Library(sources)
    return [Loop(work, sources[k], library, k) for k, work in enumerate(passes)]


class Routine:
    """Native code that works on rows. It can be called once ``finish`` has waited for it.

    Attributes:
        sizes: The entries, for a row, of each input that a call must be given.
        cost: Roughly the operations for a row.
    """

    sizes: list[int]
    cost: int
    plan: Any

    def link(self, run: Any) -> None:
        """Take, from a loaded library, the function that runs this routine's plan."""
        run.argtypes = [ctypes.c_void_p, ctypes.c_char_p, ctypes.c_int64, ctypes.c_int]
        self.run = run

    def finish(self) -> None:
        """Wait for the libraries, and link them."""

    def __call__(
        self,
        count: int,
        inputs: Sequence[Tensor],
        outputs: Sequence[Tensor | None],
        summed: Sequence[bool],
    ) -> bool:
        """Fill the outputs from ``count`` rows, or with their sum. Return False on a fault."""
        inputs, words = [tensor.contiguous() for tensor in inputs], list[int]()
        for tensor, size in zip(inputs, self.sizes, strict=True):
            entries = tensor.numel()
            if (entries != size and entries != size * count) or not tensor.is_cpu:
                raise ValueError(f"A kernel of {count} rows got {tensor.shape} on {tensor.device}.")
            words += tensor.data_ptr(), size if entries > size else 0
        for output, total in zip(outputs, summed, strict=True):
            words += 0 if output is None else output.data_ptr(), -1 if total else 1
        threads = min(thread_count(), 1 + count * self.cost // STATEMENTS_PER_THREAD)
        status = self.run(self.plan, array("q", words).tobytes(), count, threads)
        if status & 2:
            raise MemoryError("A compiled kernel could not allocate its working memory.")
        return not status


class Loop(Routine):
    """One pass of a scalar program, as a native loop over rows."""

    def __init__(self, work: Pass, source: Source, library: _Library, number: int) -> None:
        program, self.library, self.number = work.program, library, number
        self.cost, self.sizes = work.cost, [size for size, _ in work.inputs]
        ports = [
            (program.input_dtypes[k], [program.locate(v)[1] for v in used])
            for k, used in work.reads.items()
        ]
        ports += [(output.dtype, list(range(len(output.values)))) for output in work.outputs]
        table = []
        for (dtype, entries), offsets in zip(ports, source.offsets, strict=True):
            table += [list(TYPES).index(dtype), len(entries)]
            table += [number for pair in zip(entries, offsets, strict=True) for number in pair]
        self.table = (ctypes.c_int32 * len(table))(*table)
        entries_out = sum(len(output.values) for output in work.outputs)
        self.lanes = source.lanes
        self.layout = source.lanes, source.size, len(work.reads), len(work.outputs), entries_out
        self.plan, self.driver = (ctypes.c_int64 * 7)(), driver("driver")

    def finish(self) -> None:
        self.link(self.driver.result()["run"])
        block = self.library.address(self.number)
        self.plan[:] = [block, ctypes.addressof(self.table), *self.layout]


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
