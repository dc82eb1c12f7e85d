"""Print groups of a tape's operations as CUDA, and put a launch in the place of each."""

import math
from array import array
from collections import Counter
from collections.abc import Collection, Sequence
from typing import Any

import torch
from torch import Tensor

from ..cuda.functions import Functions, header, indented
from ..cuda.machines import Machine
from ..cuda.passes import TYPES
from ..cuda.source import MOST_THREADS, program
from .groups import Group, Stage, groups_of
from .pieces import Piece, traced
from .tape import Call, Tape, View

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
    runs: list[list[int]] = []  # the size and stride of axes that act as one, from the last
    for size, stride in reversed(list(zip(view.shape, view.stride, strict=True))[:axes]):
        if runs and stride == math.prod(runs[-1]):
            runs[-1][0] *= size
        else:
            runs.append([size, stride])
    terms, inner = [str(view.offset)] * bool(view.offset), 1
    for run in runs:
        index = "i" + f" / {inner}" * (inner > 1) + f" % {run[0]}" * (run is not runs[-1])
        terms += [index + f" * {run[1]}" * (run[1] > 1)] * bool(run[1])
        inner *= run[0]
    return " + ".join(terms) or "0"


class Launch:
    """Stands for a group's operations. It takes the blocks that they need, and returns new ones."""

    def __init__(self, fusion: "Fusion", sizes: tuple[int, int], made: list[Tensor]) -> None:
        self.fusion, self.number, self.sizes = fusion, len(fusion.launches), sizes
        self.made = [(block.shape, block.stride(), block.dtype) for block in made]

    def __call__(self, *blocks: Tensor) -> list[Tensor]:
        fusion, device = self.fusion, self.fusion.machine.device
        made = [torch.empty_strided(*layout, dtype=t, device=device) for *layout, t in self.made]
        words = array("q", [self.number, *[block.data_ptr() for block in (*blocks, *made)]])
        arguments = words.tobytes().ljust(8 * (2 + fusion.most_blocks), b"\0")
        fusion.machine.launch(fusion.kernel, *self.sizes, 0, arguments)
        return made


class Fusion:
    """One kernel, which does any one of a tape's groups. Block k is called xk in it.

    Args:
        tape: The tape.
        intact: The block of a flag, which the kernel clears if torch might raise an error.
        machine: What is to run the kernel.
    """

    kernel: Any

    def __init__(self, tape: Tape, intact: int, machine: Machine) -> None:
        self.tape, self.intact, self.machine = tape, intact, machine
        self.functions, self.lines, self.launches = Functions(), list[str](), list[Launch]()
        self.most_blocks = 1

    def fused(self, calls: Sequence[Call], kept: Collection[int]) -> list[Call]:
        """Return fewer calls, which fill the blocks to be ``kept`` as these do."""
        groups = groups_of(calls, self.tape, self.machine.device)
        users = Counter(kept)  # the caller is one more user of these
        for group in groups:
            for stage in [[piece.call for piece in s] for s in group.stages] or [[*group.calls]]:
                users.update({block for call in stage for block in call.reads + call.writes})
        made = {block for call in calls for block in call.results}
        self.in_registers = {block for block in users if users[block] == 1 and block in made}
        return [self._launch(group) if group.calls[1:] else group.calls[0] for group in groups]

    def build(self) -> None:
        """Compile the kernel, once all calls have been ``fused``."""
        if not self.launches:
            return
        cases = [
            f"case {k}: fault = group{k}(arguments); break;" for k in range(len(self.launches))
        ]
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

    def _launch(self, group: Group) -> Call:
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
        self.launches.append(launch := Launch(self, sizes, [self.tape.blocks[k] for k in made]))
        changed = [k for k in given if any(k in call.writes for call in group.calls)]
        reads = [self.intact, *given]
        return Call(launch, [*map(self.tape.whole, reads)], {}, [*made], reads, made + changed)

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
        self.lines.append(f"SEPARATE bool group{len(self.launches)}(const Arguments& arguments) {{")
        self.lines += [*indented([*pointers, *opening, *body, "return fault;"]), "}", ""]

    def _type(self, block: int) -> str:
        return TYPES[self.tape.blocks[block].dtype]

    def _entry(self, view: View, axes: int) -> str:
        self.used[view.block] = None
        return f"x{view.block}[{_place(view, axes)}]"

    def _entries(self, stage: Stage) -> list[str]:
        """Return the loop for pieces that go entry by entry."""
        axes, each = len(stage[0].sizes), math.prod(stage[0].shape) // self.rows
        writes = {repr(v): v for p in stage for v in p.writes if v.block not in self.in_registers}
        reads, work = traced(stage, [*writes.values()], self.tape)
        body = [f"const U32 i = row * {each} + j;"]
        for k, view in enumerate(reads):  # all are read before any is written
            body.append(f"const {self._type(view.block)} a{k} = {self._entry(view, axes)};")
        pointers = [f"&a{k}" for k in range(len(reads))]
        pointers += [f"&{self._entry(view, axes)}" for view in writes.values()]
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
