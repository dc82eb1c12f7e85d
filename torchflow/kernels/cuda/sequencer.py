"""Launch a schedule's kernel: how its rows are shared out among blocks, and its working memory."""

from array import array
from collections.abc import Callable, Sequence
from itertools import pairwise
from typing import NamedTuple

import torch
from torch import Tensor

from ...numerics.errors import pass_on_memory_error, warn_of_failure
from .. import faults
from ..schedule import Buffer, Instruction, Place, Schedule, Sequencer, Work
from .machines import Machine
from .phases import Phases, Pool, Who
from .source import MOST_THREADS, Source

_SHARED_BYTES = 48 * 1024  # that a block may have without asking
_LAUNCH = 2_000  # about how many operations a thread does in the time of a launch
_FEWEST_GRAPHED = 8  # steps, which repay capturing their launches


def _ceiling(a: int, b: int) -> int:
    return -(-a // b)


class Grid(NamedTuple):
    """How work is shared out: in ``teams`` of so many ``rows``, with ``blocks`` of ``threads``."""

    teams: int
    rows: int
    blocks: int
    threads: int


class CudaSequencer(Sequencer):
    """Runs a schedule as one CUDA kernel.

    Mostly a block takes a sequence through all its steps, in a single launch. Sequences without
    particles get a thread each. A few sequences of very many particles get many blocks, and then a
    step is a launch for each phase, replayed as a graph.
    """

    captures = True

    def __init__(self, schedule: Schedule, machine: Machine) -> None:
        phases, works = Phases(schedule), schedule.works
        source = Source(schedule, phases)
        self.machine, self.building = machine, machine.build(source.text)
        self.names = [schedule.buffers[number].name for number in source.named]
        self.over_batch, self.bytes = schedule.over_batch, phases.bytes
        self.cost, self.checks = sum(w.cost for w in works), any(w.faults for w in works)
        self.wide = [any(task.who is Who.PARTICLES for task in tasks) for tasks in phases.tasks]

    def finish(self) -> None:
        self.kernel = self.machine.load(self.building.result())

    def groups(self, batch: int) -> int:
        return self.grid(batch, 1).teams

    def grid(self, batch: int, count: int) -> Grid:
        """Return how a batch of sequences with so many particles is laid over the card."""
        processors = self.machine.processors
        if self.over_batch:  # small blocks while that spreads them over more processors
            threads = min(32 * _ceiling(batch, 32 * 4 * processors), MOST_THREADS)
            count = threads * _ceiling(batch, threads * 8 * processors)
            return Grid(_ceiling(batch, count), count, 1, threads)
        threads = min(32 * _ceiling(count, 32), MOST_THREADS)
        turns = _ceiling(count, threads)
        blocks = max(1, min(turns, 2 * processors // batch))
        saved = (turns - _ceiling(turns, blocks)) * self.cost
        return Grid(batch, count, blocks if saved > _LAUNCH * len(self.wide) else 1, threads)

    def run(self, table: "array[int]", steps: int, batch: int, count: int, reverse: bool) -> bool:
        grid, machine = self.grid(batch, count), self.machine
        run = 32 * _ceiling(grid.rows, grid.blocks * grid.threads)
        near = self.bytes[Pool.SEQUENCE] + self.bytes[Pool.WARP] * _ceiling(grid.rows, run)
        sizes, shared, memory = (near, self.bytes[Pool.PARTICLE] * grid.rows), 0, []
        for size in sizes:
            fits = not size or (grid.blocks == 1 and shared + size <= _SHARED_BYTES)
            memory.append(None if fits else machine.workspace(size * grid.teams))
            shared += size * fits
        flag = faults.flag_on(machine.device) if self.checks and not reverse else None
        rows, places = batch * (1 if self.over_batch else count), table.tobytes() or bytes(32)

        def launch(first: int, stop: int, blocks: int, taken: int, clock: Tensor | None) -> None:
            pointers = [0 if t is None else t.data_ptr() for t in (*memory, flag, clock)]
            job = [*pointers[:2], *sizes, *pointers[2:], taken, steps, reverse, grid.rows, rows]
            arguments = array("q", [*job, run, blocks, first, stop]).tobytes() + places
            machine.launch(self.kernel, grid.teams * blocks, grid.threads, shared, arguments)

        if grid.blocks == 1:
            launch(0, len(self.wide), 1, steps, None)
            return flag is None or not faults.found_in(flag)
        clock = torch.zeros((), dtype=torch.int64, device=machine.device)
        cuts = [k for k in range(1, len(self.wide)) if self.wide[k - 1] or self.wide[k]]

        def step() -> None:
            for first, stop in pairwise([0, *cuts, len(self.wide)]):
                launch(first, stop, grid.blocks if self.wide[first] else 1, 1, clock)
            clock.add_(1)

        step()  # the driver may have to allocate for a first launch, which a capture forbids
        again = self._graph(step) if steps >= _FEWEST_GRAPHED and self.captures else step
        for _ in range(steps - 1):
            again()
        return flag is None or not faults.found_in(flag)

    def _graph(self, step: Callable[[], None]) -> Callable[[], None]:
        """Return a step's launches as a graph; or as they are, if they cannot be captured."""
        try:
            return self.machine.graph(step)
        except RuntimeError as error:
            pass_on_memory_error(error)
            self.captures = False
            warn_of_failure(error)
            return step


class CudaLoop:
    """A kernel's work by itself, as a schedule of one instruction over independent rows."""

    def __init__(self, work: Work, machine: Machine) -> None:
        self.sizes = [size for size, _ in work.inputs]
        self.results = [(len(out.values), out.dtype, out.total) for out in work.outputs]
        kinds = [
            (*kind, k not in work.shared) for k, kind in zip(work.reads, work.inputs, strict=True)
        ]
        kinds += [(size, dtype, not total) for size, dtype, total in self.results]
        buffers = [Buffer(*kind, 0, number) for number, kind in enumerate(kinds)]
        numbers, split = list(range(len(kinds))), len(self.sizes)
        totals = [total for _, _, total in self.results]
        step = Instruction(work, numbers[:split], numbers[split:], True, 0, totals)
        schedule = Schedule([step], buffers, None, torch.float32, over_batch=True)
        self.sequencer = CudaSequencer(schedule, machine)

    def finish(self) -> None:
        """Wait until the kernel is built."""
        self.sequencer.finish()

    def __call__(
        self,
        count: int,
        inputs: Sequence[Tensor],
        outputs: Sequence[Tensor | None],
        summed: Sequence[bool],
    ) -> bool:
        """Fill the outputs from ``count`` rows, or with their sum. Return False on a fault."""
        device, places, parts = self.sequencer.machine.device, list[Place](), []
        for tensor, size in zip(inputs, self.sizes, strict=True):
            if tensor.numel() not in (size, size * count) or tensor.device != device:
                raise ValueError(f"A kernel of {count} rows got {tensor.shape} on {tensor.device}.")
            places.append(_rows_of(tensor.contiguous(), size * (tensor.numel() > size)))
        for output, one, (size, dtype, total) in zip(outputs, summed, self.results, strict=True):
            rows = self.sequencer.groups(count) if total else count
            if output is None or (one and rows > 1):
                parts.append(
                    (output, output := torch.empty(rows, size, dtype=dtype, device=device))
                )
            places.append(_rows_of(output, size))
        passed = self.sequencer(dict(enumerate(places)), 1, count, 1, reverse=False)
        for whole, terms in parts:
            if whole is not None:
                torch.sum(terms, 0, out=whole.view(-1))
        return passed


def _rows_of(tensor: Tensor, stride: int) -> Place:
    return Place(tensor.data_ptr(), 0, stride * tensor.itemsize, 0, tensor)
