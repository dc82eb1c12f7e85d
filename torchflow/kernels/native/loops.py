"""A pass of a scalar program as one SIMD loop over rows."""

import ctypes
import struct
import sys
from collections.abc import Sequence
from concurrent.futures import Future
from functools import cache
from pathlib import Path

import torch
from torch import Tensor

from ..tracing.trace import Pass
from .codegen import TYPES, Source
from .toolchain import build, unload_after, vector_maths

_STATEMENTS_PER_THREAD = 400_000  # less work than this does not repay waking a thread
_OPTIMISE = ["-O1", "-fexpensive-optimizations"] if sys.platform == "linux" else ["-O1"]
_THREADS = "-fopenmp" if sys.platform == "linux" else "-pthread"


@cache
def _driver(threads: str) -> Future[ctypes.CDLL]:
    return build(Path(__file__).with_name("driver.cpp").read_text(), "-O2", threads)


class Loop:
    """Building starts when it is made, and ``finish`` waits for it.

    Attributes:
        reads: The numbers of the inputs that a call must be given, in order.
    """

    def __init__(self, work: Pass) -> None:
        source, program = Source(work, vector_maths()), work.program
        self.reads, self.cost, self.main = list(work.reads), len(work.order) + 50, source.main
        self.sizes = [program.input_starts[k + 1] - program.input_starts[k] for k in self.reads]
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
        self.layout = source.lanes, source.size, len(self.reads), len(work.outputs), entries_out
        self.maths, self.pack = source.maths, struct.Struct(f"{2 * len(ports)}q").pack
        self.library = build(
            source.text(Path(__file__).with_name("runtime.h").read_text()), *_OPTIMISE
        )
        self.driver = _driver(_THREADS)

    def finish(self) -> None:
        """Wait for the libraries, and link them."""
        if self.driver.exception():
            _driver.cache_clear()
        library, self.run = self.library.result(), self.driver.result()["run"]
        self.run.argtypes = [ctypes.c_char_p, ctypes.c_char_p, ctypes.c_int64, ctypes.c_int]
        unload_after(self, library)
        for name, _ in self.maths:
            ctypes.c_void_p.in_dll(library, f"math_{name}").value = vector_maths()[name][self.main]
        block = ctypes.cast(library["block"], ctypes.c_void_p).value
        self.plan = struct.pack("7q", block, ctypes.addressof(self.table), *self.layout)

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
        threads = min(torch.get_num_threads(), 1 + count * self.cost // _STATEMENTS_PER_THREAD)
        status = self.run(self.plan, self.pack(*words), count, threads)
        if status & 2:
            raise MemoryError("A compiled kernel could not allocate its working memory.")
        return not status
