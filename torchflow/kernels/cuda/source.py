"""Print a schedule as one self-contained CUDA kernel.

The kernel runs a range of phases for a range of steps. Given one block for each sequence, it runs
them all, with barriers between. Given several, it is launched once for each phase.
"""

from ..schedule import Schedule
from .functions import Functions, header, indented
from .passes import TYPES
from .phases import Phases, Pool, Task, Who

MOST_THREADS = 256  # of a block
SUPPLIED = "count", "numbering"  # buffers that the kernel makes up itself
_MOST_ACCUMULATED = 128  # sums that a thread keeps over its particles, before its warp adds them
_LIGHT = 2_000  # operations of a function for which half of the registers will do

_OPENING = """\
struct Arguments {{
  Job job;
  Place places[{places}];
}};

KERNEL(Arguments)(const __grid_constant__ Arguments arguments) {{
  const Job& job = arguments.job;
  const I64 b = blockIdx.x / (U32)job.blocks;
  const int block = blockIdx.x % (U32)job.blocks;
  const I64 count = job.rows - b * job.count < job.count ? job.rows - b * job.count : job.count;
  const Team team = {{count, int((count + job.run - 1) / job.run),
                     int((block * blockDim.x + threadIdx.x) / 32), int(threadIdx.x % 32)}};
  const I64 begin = team.warp * job.run, end = begin + job.run < count ? begin + job.run : count;
  SHARED_MEMORY(shared);
  char* const near = job.near ? job.near + b * job.near_bytes : shared;
  char* const spare = shared + (job.near ? 0 : job.near_bytes);
  char* const far = job.far ? job.far + b * job.far_bytes : spare;
  bool fault = false;
  for (I64 taken = job.clock ? *job.clock : 0, stop = taken + job.steps; taken < stop; taken++) {{
    const I64 t = job.reverse ? job.length - 1 - taken : taken;"""

_CLOSING = """\
  }
  if (fault && job.fault) *job.fault = 1;
}
"""

# Lanes beyond the last particle repeat it, so that a warp stays together. They are not `live`.
_OVER_PARTICLES = [
    "for (I64 base = begin; base < end; base += 32) {",
    "  const bool live = base + team.lane < end;",
    "  const I64 i = live ? base + team.lane : end - 1;",
]


def program(light: bool, *parts: str) -> str:
    """Return a whole file. If it is ``light``, two blocks are to fit on a multiprocessor."""
    limits = f"#define MOST_THREADS {MOST_THREADS}\n#define LEAST_BLOCKS {1 + light}\n"
    return "\n".join([limits, header("scalars.cuh"), header("teams.cuh"), *parts])


class Source:
    """The CUDA of a schedule.

    Attributes:
        text: The file.
        named: The buffers whose places the kernel is given, in order.
    """

    def __init__(self, schedule: Schedule, phases: Phases) -> None:
        self.phases, self.buffers, self.over_batch = phases, phases.buffers, schedule.over_batch
        self.named = [k for k in schedule.named if self.buffers[k].name not in SUPPLIED]
        self.functions, lines = Functions(), [_OPENING.format(places=len(self.named) or 1)]
        for number, tasks in enumerate(phases.tasks):
            body = [*self._phase(tasks), "__syncthreads();"]
            opening = f"if (job.first <= {number} && {number} < job.stop) {{"
            lines += indented([opening, *indented(body), "}"], 2)
        light = max(work.cost for work in schedule.works) < _LIGHT
        self.text = program(light, self.functions.text(), *lines, _CLOSING)

    def _phase(self, tasks: list[Task]) -> list[str]:
        self.before, self.after, self.accumulated, self.turn = list[str](), list[str](), 0, 0
        used = sorted({number for task in tasks for number in task.needs + task.writes})
        lines = [line for number in used if (line := self._pointer(number))]
        code = {who: self._printed([task for task in tasks if task.who is who]) for who in Who}
        if code[Who.PARTICLES]:
            local = [self._array(f"x{k}", k) for k in used if self._is_local(k)]
            loop = [*_OVER_PARTICLES, *indented(local + code[Who.PARTICLES]), "}"]
            lines += ["if (begin < end) {", *indented(self.before + loop + self.after), "}"]
        for who, condition in (Who.BLOCK, "!block"), (Who.THREAD, "!block && !threadIdx.x"):
            lines += [f"if ({condition}) {{", *indented(code[who]), "}"] if code[who] else []
        return lines

    def _printed(self, tasks: list[Task]) -> list[str]:
        lines = []
        for task in tasks:
            guard = "" if task.guard is None else f"if (*x{task.guard} != 0) "
            lines.append(f"{guard}{{ {getattr(self, f'_{task.kind}')(task)} }}")
        return lines

    # Buffer k is called xk.

    def _is_local(self, number: int) -> bool:
        return self.buffers[number].name is None and number not in self.phases.pools

    def _array(self, name: str, number: int, start: str = "", size: int | None = None) -> str:
        buffer = self.buffers[number]
        return (
            f"{TYPES[buffer.dtype]} {name}[{(buffer.size if size is None else size) or 1}]{start};"
        )

    def _pointer(self, number: int) -> str | None:
        """Return the line that finds a buffer, unless it is a local variable."""
        buffer, pool = self.buffers[number], self.phases.pools.get(number)
        if pool:
            offset = self.phases.offsets[number]
            start = {
                Pool.SEQUENCE: f"near + {offset}",
                Pool.WARP: f"near + {self.phases.bytes[Pool.SEQUENCE]} + {offset}LL * team.warps",
                Pool.PARTICLE: f"far + {offset} * count",
            }[pool]
        elif number in self.named:
            place = f"arguments.places[{self.named.index(number)}]"
            sequence = "b * job.count" if self.over_batch and buffer.varying else "b"
            start = f"{place}.data + (t & {place}.mask) * {place}.per_step"
            start += f" + {sequence} * {place}.per_sequence"
        else:
            return None
        return f"{TYPES[buffer.dtype]}* const x{number} = ({TYPES[buffer.dtype]}*)({start});"

    def _row(self, number: int, row: str = "i") -> str:
        """Return a pointer to a buffer's numbers for a particle."""
        buffer = self.buffers[number]
        if buffer.name in SUPPLIED:
            return "&count" if buffer.name == "count" else f"&{row}"
        if not buffer.varying or self._is_local(number):
            return f"x{number}"
        if self.over_batch and number in self.named:
            stride = f"arguments.places[{self.named.index(number)}].per_sequence"
            return f"({TYPES[buffer.dtype]}*)((char*)x{number} + {row} * {stride})"
        return f"(x{number} + {row} * {buffer.size})"

    # The kinds of task

    def _work(self, task: Task) -> str:
        work, before, after, pointers = task.step.work, "", "", []
        assert not isinstance(work, str)
        for number, output in zip(task.writes, work.outputs, strict=True):
            size, summed = self.buffers[number].size, number in self.phases.partials
            if size and not summed:
                pointers.append(self._row(number))
                continue
            before += f"{TYPES[output.dtype]} own{number}[{len(output.values) or 1}]; "
            pointers.append(f"own{number}")
            after += f" {self._summed(number, size)}" if size else ""
        call = self.functions.call(work, [*map(self._row, task.reads), *pointers])
        return f"{before}fault |= {call};{after}"

    def _summed(self, number: int, size: int) -> str:
        """Return what adds one particle's terms to its warp's partial sums."""
        if self.accumulated + size > _MOST_ACCUMULATED:
            return f"partial_sums(team, own{number}, {size}, x{number}, live, base == begin);"
        self.accumulated += size
        self.before.append(self._array(f"sum{number}", number, " = {}"))
        self.after.append(
            f"{{ {self._array('own', number)} copy(own, sum{number}, {size});"  # to keep registers
            f" partial_sums(team, own, {size}, x{number}, true, true); }}"
        )
        return f"if (live) add(sum{number}, own{number}, {size});"

    def _whole_sums(self, task: Task) -> str:
        (partials,), (sums,), self.turn = task.reads, task.writes, self.turn + 1
        return f"whole_sums(team, x{partials}, {self.buffers[sums].size}, x{sums}, {self.turn});"

    def _shared_work(self, task: Task) -> str:
        """Return work that is done once for the sequence, or for each of a few rows."""
        step, work, start, before, after = task.step, task.step.work, "", "", ""
        assert not isinstance(work, str)
        pointers = [
            f"x{k} + i * {size}" if step.rows and self.buffers[k].size > size else self._row(k)
            for k, (size, _) in zip(task.reads, work.inputs, strict=True)
        ]
        for number, output, summed in zip(task.writes, work.outputs, step.summed, strict=True):
            size, wanted = len(output.values), self.buffers[number].size
            if wanted and not (summed and step.rows):
                pointers.append(f"x{number} + i * {size}" if step.rows else f"x{number}")
                continue
            before += f"{TYPES[output.dtype]} own{number}[{size or 1}]; "
            pointers.append(f"own{number}")
            start += f"clear(x{number}, {size}); " if wanted else ""
            after += f" add(x{number}, own{number}, {size});" if wanted else ""
        call = f"{before}fault |= {self.functions.call(work, pointers)};{after}"
        return start + self._for_rows(task, call)

    def _for_rows(self, task: Task, code: str) -> str:
        """Return code for the row i as a loop, if the task has a few rows of its own."""
        if not task.step.rows:
            return code
        first, stride = ("threadIdx.x", "blockDim.x") if task.who is Who.BLOCK else (0, 1)
        return f"for (I64 i = {first}; i < {task.step.rows}; i += {stride}) {{ {code} }}"

    def _own_row(self, task: Task, number: int) -> str:
        rows = task.step.rows
        return (
            f"(x{number} + i * {self.buffers[number].size // rows})" if rows else self._row(number)
        )

    def _partial_peak(self, task: Task) -> str:
        (values,), (partials,) = task.reads, task.writes
        best, value = f"best{partials}", f"*{self._row(values)}"
        self.before.append(f"{TYPES[self.buffers[values].dtype]} {best} = 0;")
        self.after.append(f"partial_peak(team, {best}, x{partials});")
        return f"{best} = base == begin ? {value} : greater({best}, {value});"

    def _whole_peak(self, task: Task) -> str:
        return f"whole_peak(team, x{task.reads[0]}, x{task.writes[0]});"

    def _running_total(self, task: Task) -> str:
        weight, (totals, runs) = f"*{self._row(task.reads[0])}", task.writes
        self.before.append(f"I64 carried{runs} = 0;")
        self.after.append(f"if (!team.lane) x{runs}[team.warp] = carried{runs};")
        return f"x{totals}[i] = running_total(team, {weight}, live, carried{runs});"

    def _run_ends(self, task: Task) -> str:
        return f"run_ends(team, x{task.reads[0]}, x{task.writes[0]});"

    def _search(self, task: Task) -> str:
        totals, ends, position = task.reads
        found = f"search(team, job.run, x{totals}, x{ends}, *{self._own_row(task, position)})"
        return self._for_rows(task, f"*{self._own_row(task, task.writes[0])} = {found};")

    def _take(self, task: Task) -> str:
        (values, indices), to = task.reads, self._own_row(task, task.writes[0])
        source = f"const I64 j = in_range(team, *{self._own_row(task, indices)});"
        copying = f"copy({to}, {self._row(values, 'j')}, {self.buffers[values].size});"
        return self._for_rows(task, f"{source} {copying}")

    def _clear(self, task: Task) -> str:
        return f"clear({self._row(task.writes[0])}, {self.buffers[task.writes[0]].size});"

    def _spread(self, task: Task) -> str:
        sums, values, indices = task.reads
        arguments = f"{self._row(values)}, *{self._row(indices)}, x{sums}"
        return f"spread(team, {arguments}, {self.buffers[sums].size}, live);"
