"""Find the work that a pass needs only for entries that are not missing, so that C can skip it.

Eager code masks: it computes everything, and chooses afterwards. That suits SIMD lanes and GPU
threads. One sequence on one core does better to branch, as code written by hand does.
"""

from collections import Counter, defaultdict
from collections.abc import Collection

from ..tracing.program import Node, Program
from ..tracing.trace import Pass

Guard = frozenset[int]  # conditions that must all hold
Nodes = dict[int, Node]

_FEWEST = 12  # operations that repay a branch


def _tests_presence(program: Program, value: int) -> bool:
    """Return whether a value says that an entry of an input is not NaN."""
    negated = program.made_by("not", value)
    compared = negated and program.made_by("ne", negated[0])
    return bool(compared) and compared[0] == compared[1] < 0


def _guarded(work: Pass, conditions: Collection[int]) -> dict[int, tuple[Guard, Node]]:
    """Return for each node the conditions without which nothing uses it, and itself given those."""
    program, found = work.program, dict[int, tuple[Guard, Node]]()
    roots = [*conditions, *work.faults, *(v for output in work.outputs for v in output.values)]
    guards = dict.fromkeys(roots, Guard())

    def unmasked(value: int, guard: Guard) -> int:
        while (choice := program.made_by("where", value)) and choice[0] in guard:
            value = choice[1]
        return value

    for value in reversed(work.order):
        if value in guards:
            node = program.nodes[value]
            guard = Guard() if node.op == "call" else guards[value]  # its results lie in an array
            needs = [guard] * len(node.operands)
            if node.op == "where" and node.operands[0] in conditions:
                needs[1] = guard | {node.operands[0]}
            operands = tuple(map(unmasked, node.operands, needs))
            for operand, need in zip(operands, needs, strict=True):
                guards[operand] = guards.get(operand, need) & need
            found[value] = guard, node._replace(operands=operands)
    return found


def blocks_of(work: Pass, order: list[int]) -> list[tuple[Guard, Nodes]]:
    """Rearrange an order of a pass's nodes into few blocks, each of which has one guard."""
    tests = {value for value in order if _tests_presence(work.program, value)}
    sizes = Counter(test for guard, _ in _guarded(work, tests).values() for test in guard)
    found = _guarded(work, {test for test in tests if sizes[test] >= _FEWEST})
    waiting = defaultdict[Guard, Nodes](dict)
    for value in filter(found.__contains__, order):
        waiting[found[value][0]][value] = found[value][1]
    blocks, undone = list[tuple[Guard, Nodes]](), set(found)

    def ready(guard: Guard) -> Nodes:
        block = Nodes()
        for value, node in waiting[guard].items():
            if all(operand in block or operand not in undone for operand in node.operands):
                block[value] = node
        return block

    while undone:
        guard, block = Guard(), ready(Guard())
        if not block:  # of the guards, take the one that can most nearly be finished
            options = [(guard, ready(guard)) for guard in waiting if waiting[guard]]
            guard, block = max(options, key=lambda pair: len(pair[1]) / len(waiting[pair[0]]))
        blocks.append((guard, block))
        undone -= block.keys()
        waiting[guard] = {k: node for k, node in waiting[guard].items() if k not in block}
    return blocks
