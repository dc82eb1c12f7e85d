"""Print groups of a tape's operations as CUDA."""

import math
from array import array
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

from ..cuda.functions import Functions, header, indented
from ..cuda.machines import Machine
from ..cuda.passes import TYPES
from ..cuda.source import MOST_THREADS, program
from .fusion import Fusion, runs_of
from .groups import Group, Stage
from .pieces import Piece, traced
from .tape import Tape, View

_MOST_FOR_A_BLOCK = 2048  # entries of a stage, unless there are
_MANY_ROWS = 256  # to fill the card
_ROWS_FOR_WARPS = 4096  # with so many, a warp for each fills the card

_KERNEL = """\
KERNEL(Arguments)(const __grid_constant__ Arguments arguments) {{
  bool fault = false;
  switch (arguments.group) {{
{cases}
  }}
  if (fault) *arguments.intact = false;
}}
"""


def _power_of_two(least: int) -> int:
    return 1 << (least - 1).bit_length()


def _place(view: View, axes: int) -> str:
    """Return the index in its block of entry i of a view's leading axes."""
    runs = runs_of(view.shape[:axes], view.stride[:axes])
    terms, inner = [str(view.offset)] * bool(view.offset), 1
    for run in runs:
        index = "i" + f" / {inner}" * (inner > 1) + f" % {run[0]}" * (run is not runs[-1])
        terms += [index + f" * {run[1]}" * (run[1] > 1)] * bool(run[1])
        inner *= run[0]
    return " + ".join(terms) or "0"


class CudaFusion(Fusion):
    """One kernel, which does any one of a tape's groups. Block k is called xk in it."""

    kernel: Any

    def __init__(self, tape: Tape, intact: int, machine: Machine) -> None:
        super().__init__(tape, intact, machine.device)
        self.machine, self.functions, self.lines = machine, Functions(), list[str]()
        self.launches, self.most_blocks = 0, 1

    def suits(self, group: Group, pieces: Sequence[Piece]) -> bool:
        return group.rows >= _MANY_ROWS or group.row_size <= _MOST_FOR_A_BLOCK

    def _run(self, number: int, sizes: tuple[int, int], addresses: list[int]) -> None:
        arguments = array("q", [number, *addresses]).tobytes()
        self.machine.launch(
            self.kernel, *sizes, 0, arguments.ljust(8 * (2 + self.most_blocks), b"\0")
        )

    def build(self) -> None:
        if not self.launches:
            return
        cases = [f"case {k}: fault = group{k}(arguments); break;" for k in range(self.launches)]
        source = program(
            True,
            header("lines.cuh"),
            f"struct Arguments {{ I64 group; bool* intact; char* blocks[{self.most_blocks}]; }};\n",
            self.functions.text(),
            *self.lines,
            _KERNEL.format(cases="\n".join(indented(cases, 2))),
        )
        self.kernel = self.machine.load(self.machine.build(source).result())
        del self.tape, self.functions, self.lines  # the examples may be large

    def _write(self, group: Group) -> tuple[list[int], list[int], Callable[[list[int]], None]]:
        self.rows, self.used = group.rows, dict[int, None]()
        most = MOST_THREADS if group.rows < _ROWS_FOR_WARPS else 32
        self.team = min(_power_of_two(group.row_size), most)
        body, unsettled = list[str](), list[Piece]()
        for stage in group.stages:
            if any(piece.clashes(other) for piece in stage for other in unsettled):
                body, unsettled = [*body, "__syncthreads();"], []
            body += self._lines(stage[0]) if stage[0].routine else self._entries(stage)
            unsettled += stage
        new = {block for call in group.calls for block in call.results}
        given, made = ([k for k in self.used if (k in new) == side] for side in (False, True))
        self._define(given + made, body)
        threads = min(32 * math.ceil(group.rows * self.team / 32), MOST_THREADS)
        sizes = math.ceil(group.rows * self.team / threads), threads
        self.launches += 1
        return given, made, partial(self._run, self.launches - 1, sizes)

    def _define(self, blocks: list[int], body: list[str]) -> None:
        self.most_blocks = max(self.most_blocks, len(blocks))
        pointers = [
            f"{self._type(k)}* const x{k} = ({self._type(k)}*)arguments.blocks[{place}];"
            for place, k in enumerate(blocks)
        ]
        opening = [
            f"const U32 row = blockIdx.x * (blockDim.x / {self.team}) + threadIdx.x / {self.team};",
            f"const int member = threadIdx.x % {self.team};",
            "bool fault = false;",
        ]
        self.lines.append(f"SEPARATE bool group{self.launches}(const Arguments& arguments) {{")
        self.lines += [*indented([*pointers, *opening, *body, "return fault;"]), "}", ""]

    def _type(self, block: int) -> str:
        return TYPES[self.tape.blocks[block].dtype]

    def _entry(self, view: View, axes: int) -> str:
        self.used[view.block] = None
        return f"x{view.block}[{_place(view, axes)}]"

    def _entries(self, stage: Stage) -> list[str]:
        """Return the loop for pieces that go entry by entry."""
        axes, each = len(stage[0].sizes), math.prod(stage[0].shape) // self.rows
        reads, work = traced(stage, writes := self._written(stage), self.tape)
        body = [f"const U32 i = row * {each} + j;"]
        for k, view in enumerate(reads):  # all are read before any is written
            body.append(f"const {self._type(view.block)} a{k} = {self._entry(view, axes)};")
        pointers = [f"&a{k}" for k in range(len(reads))]
        pointers += [f"&{self._entry(view, axes)}" for view in writes]
        body.append(f"fault |= {self.functions.call(work, pointers)};")
        loop = f"for (U32 j = member; row < {self.rows} && j < {each}; j += {self.team}) {{"
        return [loop, *indented(body), "}"]

    def _lines(self, piece: Piece) -> list[str]:
        """Return the loop for a piece that works along an axis."""
        each, (name, *options) = math.prod(piece.shape) // self.rows, piece.routine
        width = min(_power_of_two(piece.length), self.team, 32)
        operands = [
            f"Line<{self._type(view.block)}>{{&{self._entry(view, -1)}, {view.stride[-1]}, "
            f"live ? {view.shape[-1]} : 0}}"
            for view in piece.writes + [v for v in piece.reads if v is not piece.writes[0]]
        ]
        arguments = ", ".join([f"Lanes{{{width}, member % {width}}}", *operands, *options])
        return [
            f"for (U32 first = 0; first < {each}; first += {self.team // width}) {{",
            f"  const U32 j = first + member / {width};",
            f"  const bool live = row < {self.rows} && j < {each};",
            f"  const U32 i = live ? row * {each} + j : 0;",
            f"  fault |= {name}_along({arguments});",
            "}",
        ]
