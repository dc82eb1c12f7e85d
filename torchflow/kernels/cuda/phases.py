"""Cut a schedule into phases, between which the threads of a sequence wait for each other.

A thread keeps its particles for the whole step. So it needs a barrier only to read what another
thread wrote, and each task goes into the first phase that allows.
"""

from dataclasses import dataclass, field
from enum import Enum

import torch

from ..schedule import Buffer, Instruction, Schedule, lay_out
from ..tracing.program import Unsupported


class Who(Enum):
    """Which of a sequence's threads do a task."""

    PARTICLES = "each thread, for its own particles"
    BLOCK = "the first block"
    THREAD = "the first thread"


class Pool(Enum):
    """What a temporary buffer has one copy for."""

    SEQUENCE = "sequence"
    WARP = "warp"
    PARTICLE = "particle"


@dataclass
class Task:
    """A part of an instruction that needs no barrier within it.

    Attributes:
        kind: What it does. ``source.py`` has a method of this name to print it.
        across: Those of its reads in which a thread looks beyond its own particles.
        guard: The buffer that skips it when it is zero, if there is one.
    """

    kind: str
    who: Who
    step: Instruction
    reads: list[int]
    writes: list[int]
    across: list[int] = field(default_factory=list)
    guard: int | None = None

    @property
    def needs(self) -> list[int]:
        """Every buffer that must be ready before it starts."""
        return self.reads if self.guard is None else [*self.reads, self.guard]


class Phases:
    """A schedule's tasks, phase by phase, and where its temporary buffers lie.

    Attributes:
        buffers: The schedule's, and then those that hold the warps' partial results.
        tasks: Those of each phase, in order.
        pools: The pool of each temporary that is kept in memory. The others are local variables.
        offsets: The place of each in its pool, in bytes for one sequence, warp or particle.
        bytes: The size of each pool, likewise.
    """

    def __init__(self, schedule: Schedule) -> None:
        self.buffers, self.partials = list(schedule.buffers), set[int]()
        self.tasks: list[list[Task]] = [[]]
        made: dict[int, tuple[int, Task]] = {}
        in_memory = set[int]()
        for task in (task for step in schedule.instructions for task in self._split(step)):
            sources = {number: made[number] for number in task.needs if number in made}
            waits = {k: not self._is_own(k, maker, task) for k, (_, maker) in sources.items()}
            phase = max([sources[k][0] + waits[k] for k in sources], default=0)
            in_memory.update(k for k in sources if sources[k][0] < phase)
            in_memory.update(task.writes if task.kind == "spread" else ())
            self.tasks += [[] for _ in range(len(self.tasks), phase + 1)]
            self.tasks[phase].append(task)
            made |= dict.fromkeys(task.writes, (phase, task))
        self.pools = {
            k: self._pool(k)
            for k in made
            if self.buffers[k].name is None and (k in in_memory or not self.buffers[k].varying)
        }
        stages = [
            ({k for t in tasks for k in t.needs}, [k for t in tasks for k in t.writes])
            for tasks in self.tasks
        ]
        stages = [(reads.union(writes), writes) for reads, writes in stages]
        sizes = {k: self.buffers[k].size * self.buffers[k].dtype.itemsize for k in self.pools}
        self.offsets, self.bytes = lay_out(stages, {k: (self.pools[k], sizes[k]) for k in sizes})

    def _pool(self, number: int) -> Pool:
        if number in self.partials:
            return Pool.WARP
        return Pool.PARTICLE if self.buffers[number].varying else Pool.SEQUENCE

    def _is_own(self, number: int, maker: Task, reader: Task) -> bool:
        """Return whether each thread reads only what it wrote itself."""
        if maker.who is not reader.who or maker.who is Who.BLOCK or maker.kind == "spread":
            return False
        return maker.who is Who.THREAD or number not in reader.across

    def _new(self, size: int, dtype: torch.dtype, pool: Pool) -> int:
        self.buffers.append(Buffer(size, dtype, pool is Pool.PARTICLE, 0))
        self.partials.update([len(self.buffers) - 1] * (pool is Pool.WARP))
        return len(self.buffers) - 1

    def _partial(self, number: int) -> int:
        return self._new(self.buffers[number].size, self.buffers[number].dtype, Pool.WARP)

    def _split(self, step: Instruction) -> list[Task]:
        """Return an instruction's tasks. A sum, say, is the warps' partial sums and then theirs."""
        reads, writes, tasks = step.reads[step.guarded :], step.writes, list[Task]()
        each, rows = Who.PARTICLES, Who.BLOCK if step.rows else Who.PARTICLES

        def add(kind: str, who: Who, reads: list[int], writes: list[int], across: int = 0) -> None:
            guard = step.reads[0] if step.guarded else None
            tasks.append(Task(kind, who, step, reads, writes, reads[:across], guard))

        if step.work == "peak":
            add("partial_peak", each, reads, partial := [self._partial(writes[0])])
            add("whole_peak", Who.BLOCK, partial, writes)
        elif step.work == "search":
            pools = Pool.PARTICLE, Pool.WARP, Pool.WARP
            totals, runs, ends = (self._new(1, torch.int64, pool) for pool in pools)
            add("running_total", each, reads[:1], [totals, runs])
            add("run_ends", Who.BLOCK, [runs], [ends])
            add("search", rows, [totals, ends, reads[1]], writes, across=2)
        elif step.work == "take":
            add("take", rows, reads, writes, across=1)
        elif step.work == "spread":
            if step.rows:
                raise Unsupported("it differentiates a choice of a few particles")
            add("clear", each, [], writes)
            add("spread", each, [*writes, *reads], writes, across=1)
        elif step.varying:
            sums = {k: self._partial(k) for k, one in zip(writes, step.summed, strict=True) if one}
            add("work", each, reads, [sums.get(number, number) for number in writes])
            for number, partial_sums in sums.items():
                add("whole_sums", Who.BLOCK, [partial_sums], [number])
        else:
            side_by_side = step.rows and not any(step.summed)
            add("shared_work", Who.BLOCK if side_by_side else Who.THREAD, reads, writes)
        return tasks
