"""A compiled step as plain data: what a back end is given to render. It knows no device."""

from abc import ABC, abstractmethod
from array import array
from collections import defaultdict
from collections.abc import Hashable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .tracing.program import Program
from .tracing.trace import Output, Pass

_USUAL_ROUNDS = 10


@dataclass(frozen=True, eq=False)
class Repeat:
    """A pass that each row runs on its own results until it is done; or the gradient of that.

    Attributes:
        forward: Returns whether the row is to go on, and then new values for the ``carried``.
        backward: The gradient of one round, if this is the gradient of them all.
        arguments: The size and dtype of each. Those after the carried are shared by all rows.
        carried: The numbers of the arguments that change from round to round.
        seeded: The carried arguments whose last values have a gradient.
        reached: The arguments whose gradients ``backward`` writes.
    """

    forward: Pass
    backward: Pass | None
    arguments: list[tuple[int, torch.dtype]]
    carried: range
    seeded: list[int]
    reached: list[int]

    @property
    def inputs(self) -> list[tuple[int, torch.dtype]]:
        """The size and dtype of all that it reads: the arguments, and then any seeds."""
        return self.arguments + [self.arguments[k] for k in self.seeded if self.backward]

    @property
    def reads(self) -> range:
        """The numbers of its ``inputs``."""
        return range(len(self.inputs))

    @property
    def shared(self) -> range:
        """The inputs that are the same for all rows."""
        return range(self.carried.stop, len(self.arguments))

    @property
    def outputs(self) -> list[Output]:
        """What it writes: the last values of the carried arguments, or else the gradients."""
        return self.backward.outputs if self.backward else self.forward.outputs[1:]

    @property
    def faults(self) -> Sequence[int]:
        """The conditions under which torch might raise an error."""
        return () if self.backward else self.forward.faults

    @property
    def cost(self) -> int:
        """Roughly the operations for a row."""
        return _USUAL_ROUNDS * (self.forward.cost + (self.backward.cost if self.backward else 0))


Work = Pass | Repeat  # what treats each row alike


class Buffer(NamedTuple):
    """Memory in a compiled step: ``size`` numbers for each particle, or for the sequence.

    Attributes:
        level: How many instructions must run one after another before it is known.
        name: What the caller knows it by; None if it lasts only for the step. The back end itself
            supplies "count", the number of particles, and "numbering", each one's index.
    """

    size: int
    dtype: torch.dtype
    varying: bool
    level: int
    name: Hashable = None


@dataclass
class Instruction:
    """One piece of a compiled step: ``Work`` on each row, or a place where particles meet.

    Those places are "peak", "search", "take" and "spread", as ``numerics.collectives`` has them.

    Attributes:
        reads: The numbers of the buffers that it reads; ``writes`` likewise.
        varying: Whether it is done for each particle, and not once for the sequence.
        summed: For each write, whether it is one result for all the rows.
        guarded: Whether the first read is not the work's, but skips the work when it is zero.
        rows: If set, it works on so many rows, which lie end to end in buffers of the sequence.
    """

    work: Work | str
    reads: list[int]
    writes: list[int]
    varying: bool
    level: int
    summed: list[bool]
    guarded: bool = False
    rows: int = 0


@dataclass(frozen=True)
class Schedule:
    """The instructions of one step, in an order in which they can run.

    Attributes:
        program: That of the passes which are the step's own, and not a kernel's.
        main: The dtype of most of the arithmetic.
        over_batch: Whether the rows are independent sequences, and not one sequence's particles.
            Sums are then over groups of sequences, which the back end chooses.
    """

    instructions: list[Instruction]
    buffers: list[Buffer]
    program: Program | None
    main: torch.dtype
    over_batch: bool

    @property
    def works(self) -> list[Work]:
        """The work of each instruction that treats rows alike."""
        return [step.work for step in self.instructions if not isinstance(step.work, str)]

    @property
    def named(self) -> list[int]:
        """The numbers of the caller's buffers that are used."""
        used = {number for step in self.instructions for number in step.reads + step.writes}
        return [number for number in sorted(used) if self.buffers[number].name is not None]


def lay_out(
    stages: Sequence[tuple[Iterable[int], Iterable[int]]],
    needs: Mapping[int, tuple[Hashable, int]],
) -> tuple[dict[int, int], dict[Hashable, int]]:
    """Give temporary buffers places in pools of memory, which are used again once nothing reads.

    Args:
        stages: The buffers that are read, and those that are written, at each stage in turn.
        needs: The pool and the bytes of each temporary.

    Returns:
        The offset of each temporary that is read at all, and the bytes of each pool.
    """
    last = {number: place for place, (reads, _) in enumerate(stages) for number in reads}
    kinds = {number: (pool, -(-size // 8) * 8) for number, (pool, size) in needs.items()}
    offsets, totals = dict[int, int](), defaultdict[Hashable, int](int)
    free = defaultdict[Any, list[int]](list)
    for place, (reads, writes) in enumerate(stages):
        for number in writes:
            if number in kinds and number in last and number not in offsets:
                pool, size = kind = kinds[number]
                if not free[kind]:
                    free[kind].append(totals[pool])
                    totals[pool] += size
                offsets[number] = free[kind].pop()
        for number in sorted(offsets.keys() & reads):
            if last[number] == place:
                free[kinds[number]].append(offsets[number])
    return offsets, totals


class Place(NamedTuple):
    """Where a named buffer's numbers are, and the tensor that owns them.

    At step t of sequence b they are at ``address + (t & mask) * per_step + b * per_sequence``. So
    with a mask of 1 the steps take turns in two places.
    """

    address: int
    per_step: int
    per_sequence: int
    mask: int
    owner: Any


def place_of(tensor: Tensor, axes: int) -> Place:
    """Return the place of a contiguous tensor led by the last ``axes`` of ``(T or 1, B or 1)``."""
    per_step = per_sequence = 0
    if axes and (shape := tensor.shape)[axes - 1] > 1:
        per_sequence = tensor.stride(axes - 1) * tensor.itemsize
    if axes == 2 and shape[0] > 1:
        per_step = tensor.stride(0) * tensor.itemsize
    return Place(tensor.data_ptr(), per_step, per_sequence, -1, tensor)


class Sequencer(ABC):
    """A schedule as a back end's code, which runs it for many steps and sequences in one call.

    Building starts when it is made.

    Attributes:
        names: Those of the buffers that a ``table`` begins with.
    """

    names: list[Hashable]

    @abstractmethod
    def finish(self) -> None:
        """Wait until the code is built."""

    @abstractmethod
    def groups(self, batch: int) -> int:
        """Return how many separate sums a batch has: one a sequence, unless those are the rows."""

    @abstractmethod
    def run(self, table: "array[int]", steps: int, batch: int, count: int, reverse: bool) -> bool:
        """Run so many steps on the buffers that a ``table`` lists. Return False on a fault."""

    def table(self, known: dict[Any, Place], batch: int, count: int) -> "array[int]":
        """Return four words for each of ``names``. ``known`` must be kept as long as they are."""
        return array("q", [word for name in self.names for word in known[name][:4]])

    def __call__(
        self, known: dict[Any, Place], steps: int, batch: int, count: int, reverse: bool
    ) -> bool:
        """Run so many steps on the buffers at the ``known`` places. Return False on a fault."""
        table = self.table(known := dict(known), batch, count)
        return self.run(table, steps, batch, count, reverse)
