"""Write schedules as C99 functions that work in memory which their caller provides."""

from collections import Counter
from collections.abc import Callable, Hashable
from pathlib import Path

import torch

from ..cuda.passes import TYPES
from ..schedule import Instruction, Repeat, Schedule, Work, lay_out
from ..tracing.trace import Pass
from .passes import Function

_HERE = Path(__file__).parent
_SEARCH = """\
/* Find the first particle whose running total of weight passes each position. */
static void search(const F64 *weights, const F64 *positions, I64 *found, F64 *totals,
                   int count, int rows) {
  F64 total = 0;
  EACH(i, count) totals[i] = total += weights[i];
  EACH(i, rows) {
    const F64 target = fmin(positions[i], 1 - 0x1p-52) * total;
    int at = 0;
    for (int span = count; span > 1; span -= span / 2)
      at += totals[at + span / 2 - 1] <= target ? span / 2 : 0;
    found[i] = at;
  }
}
"""
_FOR_COUNTS = """\
#define INLINE static inline
#define SEPARATE static
#define LIBM(f) f
#define vexp exp
#define vlog1p log1p
#define vfloor floor
#define vbinomial binomial_F64
#define __longlong_as_double(bits) ((F64)NAN)
static inline I64 bits_of(F64 x) { I64 bits; memcpy(&bits, &x, 8); return bits; }
#define __double_as_longlong bits_of
"""


class Source:
    """Gathers the functions of some schedules, for so many particles.

    Attributes:
        pools: How many entries of each type the temporaries need, in the arrays ``work->ofT``.
    """

    def __init__(self, count: int) -> None:
        self.count, self.pools = count, Counter[str]()
        self.helpers, self.functions = dict[str, None](), dict[str, str]()

    def text(self) -> str:
        """Return all that the statements so far call."""
        passes = [f"static int {name}{text}" for text, name in self.functions.items()]
        return "\n".join([(_HERE / "runtime.h").read_text(), *self.helpers, *passes])

    def statements(self, schedule: Schedule, pointer: Callable[[Hashable], str]) -> list[str]:
        """Return a step's lines, which set ``fault``, given the pointer to each named buffer."""
        self.schedule, buffers, steps = schedule, schedule.buffers, schedule.instructions
        used = {number for step in steps for number in step.reads + step.writes}
        needs = {
            k: (TYPES[buffers[k].dtype], self._entries(k)) for k in used if buffers[k].name is None
        }
        offsets, totals = lay_out(
            [(step.reads + step.writes, step.writes) for step in steps], needs
        )
        self.pools |= Counter({str(kind): total for kind, total in totals.items()})
        self.places = {k: f"(work->of{needs[k][0]} + {offset})" for k, offset in offsets.items()}
        self.places |= {
            k: pointer(name)
            for k in schedule.named
            if (name := buffers[k].name) not in ("count", "numbering")
        }
        return [line for step in steps for line in self._instruction(step)]

    def _entries(self, number: int) -> int:
        buffer = self.schedule.buffers[number]
        return max(1, buffer.size * (self.count if buffer.varying else 1))

    def _function(self, work: Pass) -> str:
        made = Function(work)
        if "binomial_F64" in made.text:
            parts = (
                _HERE.with_name("native") / "rejection.h",
                _HERE.with_name("cuda") / "binomial.cuh",
            )
            self.helpers[_FOR_COUNTS + "".join(part.read_text() for part in parts)] = None
        self.helpers |= made.routines
        return self.functions.setdefault(made.text, f"pass{len(self.functions)}")

    def _instruction(self, step: Instruction) -> list[str]:
        reads = step.reads[step.guarded :]
        if isinstance(step.work, str):
            lines = self._across(step, *(self.places[k] for k in reads + step.writes))
        else:
            lines = self._rows(step, step.work, reads)
        opening = f"if (*{self.places[step.reads[0]]} != 0) {{" if step.guarded else "{"
        return [opening, *(f"  {line}" for line in lines), "}"]

    def _across(self, step: Instruction, *ports: str) -> list[str]:
        """Return the lines for a place where particles meet."""
        count, rows, size = (
            self.count,
            step.rows or self.count,
            self.schedule.buffers[step.reads[step.guarded]].size,
        )
        if step.work == "peak":
            values, top = ports
            return [
                f"*{top} = *{values};",
                f"EACH(i, {count}) if ({values}[i] > *{top} || isnan({values}[i]))",
                f"  *{top} = {values}[i];",
            ]
        if step.work == "search":
            self.helpers[_SEARCH], self.pools["totals"] = None, count
            return [f"search({', '.join(ports)}, work->oftotals, {count}, {rows});"]
        values, index, found = ports
        if step.work == "take":
            return [
                f"EACH(i, {rows}) EACH(k, {size})",
                f"  {found}[i * {size} + k] = {values}[{index}[i] * {size} + k];",
            ]
        return [
            f"EACH(k, {count * size}) {found}[k] = 0;",
            f"EACH(i, {count}) EACH(k, {size})",
            f"  {found}[{index}[i] * {size} + k] += {values}[i * {size} + k];",
        ]

    def _rows(self, step: Instruction, work: Work, reads: list[int]) -> list[str]:
        """Return the loop that does some work on each row."""
        buffers, rows = self.schedule.buffers, step.rows or (self.count if step.varying else 1)
        before, inside, after, inputs, outputs = [], [], [], [], []
        for number, (size, _) in zip(reads, work.inputs, strict=True):
            buffer = buffers[number]
            if buffer.name in ("count", "numbering"):
                inside.append(
                    f"const I64 {buffer.name} = {self.count if buffer.name == 'count' else 'i'};"
                )
                inputs.append(f"&{buffer.name}")
            else:
                own = buffer.varying or buffer.size > size
                inputs.append(self.places[number] + f" + i * {size}" * own)
        for k, (number, output, summed) in enumerate(
            zip(step.writes, work.outputs, step.summed, strict=True)
        ):
            size, kind, place = len(output.values), TYPES[output.dtype], self.places[number]
            if summed and rows > 1 and size:
                before.append(
                    f"{'F64' if output.dtype.is_floating_point else 'I64'} sum{k}[{size}] = {{0}};"
                )
                inside.append(f"{kind} term{k}[{size}];")
                outputs.append(f"term{k}")
                after.append(
                    (
                        f"EACH(k, {size}) sum{k}[k] += term{k}[k];",
                        f"EACH(k, {size}) {place}[k] = ({kind})sum{k}[k];",
                    )
                )
            else:
                own = buffers[number].varying or buffers[number].size > size
                outputs.append(place + f" + i * {size}" * own)
        if isinstance(work, Repeat):
            inside += self._repeated(work, inputs, outputs)
        else:
            inside.append(f"fault |= {self._function(work)}({', '.join(inputs + outputs)});")
        loop = [
            f"EACH(i, {rows}) {{",
            *(f"  {line}" for line in inside + [a for a, _ in after]),
            "}",
        ]
        return [*before, *loop, *(b for _, b in after)]

    def _repeated(self, work: Repeat, inputs: list[str], outputs: list[str]) -> list[str]:
        """Return the lines that run a pass on its own results, until the row is done."""
        lines, copies = ["bool going = true;"], []
        for k, place in zip(work.carried, outputs, strict=True):
            size, kind = work.arguments[k][0], TYPES[work.arguments[k][1]]
            lines.append(
                f"{kind} now{k}[{max(size, 1)}]; "
                f"memcpy({place}, {inputs[k]}, {size} * sizeof({kind}));"
            )
            copies.append(f"  memcpy(now{k}, {place}, {size} * sizeof({kind}));")
        given = [f"now{k}" if k in work.carried else inputs[k] for k in work.forward.reads]
        call = (
            f"  fault |= {self._function(work.forward)}({', '.join([*given, '&going', *outputs])});"
        )
        return [*lines, "while (going && !fault) {", *copies, call, "}"]


def dtype_of(kind: str) -> torch.dtype:
    """Return the dtype of one of the ``pools``. That of running totals is float64."""
    return {name: dtype for dtype, name in TYPES.items()}.get(kind, torch.float64)
