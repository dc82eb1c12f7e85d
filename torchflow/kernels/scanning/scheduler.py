"""Gather what a step does, as it is recorded, into a schedule.

Each input of the scalar program is a buffer. The arithmetic between the places where particles meet
becomes passes, which compute what the next such place needs from the buffers that there are so far.
"""

from collections import defaultdict
from collections.abc import Callable, Collection, Hashable, Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import torch

from ..schedule import Buffer, Instruction
from ..tracing.program import Program
from ..tracing.trace import Output, Pass

_MOVE = 4  # the cost of a particle's value going into or out of a pass, in additions
_CHEAP = frozenset("add sub mul neg fma fnma abs where cast and or not lt le eq ne".split())
_COSTLY = 12  # any other operation
_LEAST_HOISTED = 200  # operations on what particles share, which repay a pass of their own


def reached(program: Program, roots: Iterable[int], stops: Collection[int]) -> set[int]:
    """Return the values that the roots need, without looking behind any of the ``stops``."""
    found, pending = set[int](), list(roots)
    while pending:
        if (value := pending.pop()) not in found:
            found.add(value)
            pending += () if value < 0 or value in stops else program.nodes[value].operands
    return found


def worth_reading(
    program: Program,
    roots: list[int],
    computed: Collection[int],
    stored: Collection[int],
    varies: Callable[[int], bool],
) -> set[int]:
    """Return the values that a pass should read from earlier ones. There may be none.

    Each pass starts from buffers, so without this a particle's weight would be worked out anew for
    its peak, its sum, its moments and its gradient.

    Args:
        program: The scalar program.
        roots: What the pass must compute.
        computed: The values for each particle that earlier passes have at hand.
        stored: Those of them that are written to a buffer already.
        varies: Whether a value differs between particles. The others cost next to nothing.
    """

    def cost(value: int, stops: Collection[int]) -> int:
        if value < 0 or value in stops:
            return _MOVE * (1 + (value >= 0 and value not in stored))
        return 1 if program.nodes[value].op in _CHEAP else _COSTLY

    def total(stops: Collection[int]) -> int:
        return sum(cost(v, stops) for v in reached(program, roots, stops) if varies(v))

    best = min((), stored, computed, key=total)
    return reached(program, roots, best).intersection(best)


def rewritten(program: Program, roots: list[int], instead: Mapping[int, int]) -> list[int]:
    """Return values that equal the roots, but are made from others ``instead`` of some nodes."""
    new = dict(instead)
    for value in sorted(reached(program, roots, instead)):
        if value >= 0 and value not in new:
            new[value] = program.with_operands(value, new)
    return [new.get(value, value) for value in roots]


class Order(NamedTuple):
    """Values that a pass is to write to a buffer, for each particle or as their sum."""

    values: tuple[int, ...]
    buffer: int
    varying: bool
    summed: bool


class Scheduler:
    """Gathers buffers, orders and instructions while a step is recorded."""

    def __init__(self, program: Program, over_batch: bool) -> None:
        self.program, self.over_batch = program, over_batch
        self.buffers: list[Buffer] = []
        self.orders: dict[int, Order] = {}
        self.instructions: list[Instruction] = []
        self.guard: int | None = None  # for the instructions that are added meanwhile
        self._traits: list[tuple[int, bool]] = []  # of each node

    def add(self, buffer: Buffer) -> int:
        """Return the number of a new buffer."""
        self.program.add_input(buffer.size, buffer.dtype)
        self.buffers.append(buffer)
        return len(self.buffers) - 1

    def values_in(self, number: int) -> range:
        """Return the program's values for a buffer's entries."""
        start = -1 - self.program.input_starts[number]
        return range(start, start - self.buffers[number].size, -1)

    def traits(self, values: Iterable[int]) -> tuple[int, bool]:
        """Return the highest level that the values depend on, and whether any varies."""
        for node in self.program.nodes[len(self._traits) :]:
            self._traits.append(self._combined(node.operands))
        return self._combined(values)

    def _combined(self, values: Iterable[int]) -> tuple[int, bool]:
        level, varying = 0, False
        for value in values:
            buffer = self.buffers[self.program.locate(value)[0]] if value < 0 else None
            own = (buffer.level, buffer.varying) if buffer else self._traits[value]
            level, varying = max(level, own[0]), varying or own[1]
        return level, varying

    def write(
        self,
        values: Sequence[int],
        dtype: torch.dtype,
        varying: bool = False,
        summed: bool = False,
        name: Hashable = None,
    ) -> int:
        """Return a buffer that holds the values, or their sums over the particles."""
        level, varies = self.traits(values[:1] if (whole := self._whole(values)) else values)
        varying |= varies or summed
        if whole and name is None and not summed and varying == varies:
            return whole[0]
        order = Order(tuple(values), len(self.buffers), varying, summed)
        for old in self.orders.values() if name is None else ():
            buffer = self.buffers[old.buffer]
            fits = buffer.dtype == dtype and buffer.name is None
            if fits and old == order._replace(buffer=old.buffer):
                return old.buffer
        self.orders[order.buffer] = order
        return self.add(Buffer(len(values), dtype, varying and not summed, level + summed, name))

    def _whole(self, values: Sequence[int]) -> tuple[int, ...]:
        number = self.program.locate(values[0])[0] if values and values[0] < 0 else None
        same = number is not None and list(self.values_in(number)) == list(values)
        return (number,) if same and number is not None else ()

    def do(
        self, work: Any, reads: list[int], results: Sequence[tuple[int, torch.dtype, bool]]
    ) -> Instruction:
        """Add an instruction whose results have these sizes and dtypes, and are combined or not."""
        reads = reads if self.guard is None else [self.guard, *reads]
        level = max([self.buffers[number].level for number in reads], default=0)
        varying = any(self.buffers[number].varying for number in reads)
        writes = [self.add(Buffer(n, t, varying and not one, level + 1)) for n, t, one in results]
        summed, guarded = [one for _, _, one in results], self.guard is not None
        self.instructions.append(Instruction(work, reads, writes, varying, level, summed, guarded))
        return self.instructions[-1]

    def for_buffers(self, wanted: Iterable[int], faults: Iterable[int] = ()) -> list[Instruction]:
        """Return what it takes to fill some buffers and look for faults."""
        faults = sorted(faults)
        makers = {number: step for step in self.instructions for number in step.writes}
        needed, pending = set[int](), [*wanted, *self._read_by(faults)]
        while pending:
            if (number := pending.pop()) not in needed:
                needed.add(number)
                order, maker = self.orders.get(number), makers.get(number)
                pending += self._read_by(order.values) if order else maker.reads if maker else []
        groups: dict[tuple[int, bool], tuple[list[Order], list[int]]] = defaultdict(
            lambda: ([], [])
        )
        for order in self.orders.values():
            if order.buffer in needed:
                groups[self.traits(order.values)[0], order.varying][0].append(order)
        for fault in faults:
            groups[self.traits([fault])][1].append(fault)
        steps = []
        self._reuse([(level, *groups[level, each]) for level, each in sorted(groups) if each])
        for (level, varying), (orders, checked) in groups.items():
            steps += self._passes(level, varying, orders, checked)
        steps += [step for step in self.instructions if needed.intersection(step.writes)]
        return sorted(steps, key=lambda step: step.level)  # it is stable, so passes come first

    def _passes(
        self, level: int, varying: bool, orders: list[Order], checked: list[int]
    ) -> list[Instruction]:
        """Return the pass for some orders, after one for any long work that its rows all share."""
        outputs = [Output(list(o.values), (), self.buffers[o.buffer].dtype) for o in orders]
        work, writes = Pass(self.program, outputs, checked), [order.buffer for order in orders]
        work.shared = [k for k in work.reads if varying and not self.buffers[k].varying]
        steady = work.steady() if varying and not self.over_batch else set()
        roots = [*checked, *(value for order in orders for value in order.values)]
        handed = sorted(reached(self.program, roots, steady) & steady)
        if len(steady) < _LEAST_HOISTED + len(handed):
            summed = [order.summed for order in orders]
            return [Instruction(work, list(work.reads), writes, varying, level, summed)]
        first, instead = [], dict[int, int]()
        for dtype in dict.fromkeys(self.program.nodes[value].result_dtype for value in handed):
            values = [value for value in handed if self.program.nodes[value].result_dtype == dtype]
            number = self.add(Buffer(len(values), dtype, False, level))
            first.append(Order(tuple(values), number, False, False))
            instead.update(zip(values, self.values_in(number), strict=True))
        self._rewrite(orders, checked, instead)
        return self._passes(level, False, first, []) + self._passes(level, True, orders, checked)

    def _rewrite(self, orders: list[Order], checked: list[int], instead: dict[int, int]) -> None:
        """Have a pass's orders and faults made from other values ``instead`` of some nodes."""
        checked[:] = rewritten(self.program, checked, instead)
        orders[:] = [
            order._replace(values=tuple(rewritten(self.program, list(order.values), instead)))
            for order in orders
        ]

    def _reuse(self, passes: list[tuple[int, list[Order], list[int]]]) -> None:
        """Change the orders and faults of passes over particles, so that they hand values on."""
        program, makers, stored = self.program, dict[int, int](), dict[int, int]()

        def varies(value: int) -> bool:
            return self.traits([value])[1]

        plans = []
        for place, (_, orders, checked) in enumerate(passes):
            roots = [*checked, *(value for order in orders for value in order.values)]
            read = worth_reading(program, roots, makers, stored, varies)
            for value in sorted(read - stored.keys()):
                buffer = Buffer(
                    1, program.nodes[value].result_dtype, True, passes[makers[value]][0]
                )
                stored[value] = self.values_in(number := self.add(buffer))[0]
                passes[makers[value]][1].append(Order((value,), number, True, False))
            for value in reached(program, roots, read):
                if value >= 0 and varies(value) and program.nodes[value].op != "call":
                    makers.setdefault(value, place)
            plans.append({value: stored[value] for value in read})
        for (_, orders, checked), instead in zip(passes, plans, strict=True):
            self._rewrite(orders, checked, instead)

    def _read_by(self, values: Sequence[int]) -> list[int]:
        return list(Pass(self.program, [], values).reads)
