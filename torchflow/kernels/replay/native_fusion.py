"""Groups of a tape's operations as SIMD loops, which ``native/fused.cpp`` runs in turn."""

import ctypes
import math
from array import array
from collections.abc import Callable, Sequence
from typing import Any

import torch

from ...numerics.tensors import span_of
from ..native.loops import driver, loops_of
from ..native.toolchain import address_of
from ..tracing.trace import Pass
from .fusion import Fusion, runs_of
from .groups import Group, Stage
from .pieces import Piece, traced
from .tape import Tape, View

_MOST_ENTRIES = 2**16  # of an operation. torch gives larger ones several threads.
_LONGEST_SUM = 128
_END, _COPY, _SUM, _LOOP = range(4)


class _Code:
    """A group's instructions, whose words ``fused.cpp`` describes."""

    def __init__(self) -> None:
        self.words, self.scratch = list[Any](), 0

    def room(self, size: int) -> tuple[int, int]:
        """Return the place of so many bytes of scratch."""
        start, self.scratch = self.scratch, self.scratch + -(-size // 64) * 64
        return -1, start

    def link(self, loops: dict[Pass, Any]) -> None:
        """Put each pass's loop in its place. The library is then kept by those."""
        words, self.loops = list[int](), loops
        for word in [self.scratch, *self.words, _END]:
            loop = loops[word] if isinstance(word, Pass) else None
            words += [address_of(loop.run), ctypes.addressof(loop.plan)] if loop else [word]
        self.linked, self.run = array("q", words), driver("fused").result()["run"]
        self.run.argtypes = [ctypes.c_void_p, ctypes.c_char_p]
        self.address, self.words = self.linked.buffer_info()[0], []

    def __call__(self, addresses: list[int]) -> None:
        if self.run(self.address, array("q", addresses).tobytes()):
            raise MemoryError("A compiled kernel could not allocate its working memory.")


class NativeFusion(Fusion):
    """Each stage is a loop over contiguous entries. Operands that are not so are copied."""

    def __init__(self, tape: Tape, intact: int, main: torch.dtype) -> None:
        super().__init__(tape, intact, torch.device("cpu"))
        self.main, self.codes, self.passes = main, list[_Code](), list[Pass]()

    def suits(self, group: Group, pieces: Sequence[Piece]) -> bool:
        def serves(piece: Piece) -> bool:
            kinds = {self.tape.blocks[view.block].dtype for view in piece.reads + piece.writes}
            short = (
                piece.length <= _LONGEST_SUM and piece.reads[0].stride[-1:] == (1,)
                if piece.routine
                else False
            )
            return not piece.routine or (
                piece.routine == ("sum",) and kinds == {self.main} and short
            )

        return all(serves(p) and math.prod(p.shape) * p.length <= _MOST_ENTRIES for p in pieces)

    def build(self) -> None:
        driver("fused")
        loops = dict(zip(self.passes, loops_of(self.passes, self.main), strict=True))
        for loop in loops.values():
            loop.finish()
        for code in self.codes:
            code.link(loops)

    def _write(self, group: Group) -> tuple[list[int], list[int], Callable[[list[int]], None]]:
        self.code, blocks = _Code(), self.tape.blocks
        new = {block for call in group.calls for block in call.results}
        used = dict.fromkeys(k for call in group.calls for k in call.reads + call.writes)
        given = [k for k in used if k not in new]
        made = [k for k in used if k in new and k not in self.within_groups]
        self.places = {k: (slot, 0) for slot, k in enumerate(given + made, 1)}
        for k in used.keys() - self.places.keys() - self.in_registers:
            size = span_of(blocks[k].shape, blocks[k].stride())
            self.places[k] = self.code.room(size * blocks[k].itemsize)
        for stage in group.stages:
            self._sum(stage[0]) if stage[0].routine else self._entries(stage)
        self.codes.append(self.code)
        return given, made, self.code

    def _place(self, view: View) -> tuple[int, int]:
        slot, start = self.places[view.block]
        return slot, start + view.offset * self.tape.blocks[view.block].itemsize

    def _move(
        self, kind: int, like: View, *ends: tuple[tuple[int, int], Sequence[int]]
    ) -> list[int]:
        """Return an instruction that goes over a view's shape, to one place from another."""
        places, strides = zip(*ends, strict=True)
        runs = runs_of(like.shape[: len(like.shape) - (kind == _SUM)], *strides) or [[1, 0, 0]]
        size, length = self.tape.blocks[like.block].itemsize, math.prod(like.shape[-1:])
        return [kind, size, length, *places[0], *places[1], len(runs), *sum(runs[::-1], [])]

    def _sum(self, piece: Piece) -> None:
        ends = [(self._place(view), view.stride) for view in piece.writes + piece.reads]
        if piece.writes[0].block not in self.in_registers:
            self.code.words += self._move(_SUM, piece.reads[0], *ends)

    def _entries(self, stage: Stage) -> None:
        writes, shape = self._written(stage), stage[0].sizes
        reads, work = traced(stage, writes, self.tape)
        numbers = [
            work.program.locate(v)[0] if (v := o.values[0]) < 0 else None for o in work.outputs
        ]
        sources = dict(zip(work.reads, reads, strict=True))
        both = {view.block for view in writes} & {view.block for view in reads}
        plain = [
            k
            for k, n in enumerate(numbers)
            if n is not None and not {sources[n].block, writes[k].block} & both
        ]
        if plain:  # these are only copied, which needs no loop
            for k in plain:
                ends = [(self._place(v), v.stride) for v in (writes[k], sources[numbers[k] or 0])]
                self.code.words += self._move(_COPY, writes[k], *ends)
            writes = [view for k, view in enumerate(writes) if k not in plain]
            reads, work = traced(stage, writes, self.tape)
        if not (writes or work.faults):
            return
        even = [math.prod(shape[axis + 1 :]) for axis in range(len(shape))]
        ports, after = list[int](), list[int]()
        for k, view in enumerate(reads + writes):
            place, written, stride = self._place(view), k >= len(reads), int(any(view.stride))
            if stride and [*view.stride] != even:
                own, size = (place, view.stride), self.tape.blocks[view.block].itemsize
                place = self.code.room(math.prod(shape) * size)
                if written:
                    after += self._move(_COPY, view, own, (place, even))
                else:
                    self.code.words += self._move(_COPY, view, (place, even), own)
            ports += *place, 1 if written else stride
        self.passes.append(work)
        self.code.words += [_LOOP, work, math.prod(shape), len(ports) // 3, *ports, *after]
