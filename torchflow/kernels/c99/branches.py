"""Find the work that a pass needs only for entries that are not missing, so that C can skip it.

Eager code masks: it computes everything, and chooses afterwards. That suits SIMD lanes and GPU
threads. One sequence on one core does better to branch, as code written by hand does.
"""

from ..tracing.program import Program
from ..tracing.trace import Pass

Guard = frozenset[int]  # conditions that must all hold


def _tests_presence(program: Program, value: int) -> bool:
    """Return whether a value says that an entry of an input is not NaN."""
    node = program.nodes[max(value, 0)]
    if node.op != "not":
        return False
    test = program.nodes[max(node.operands[0], 0)]
    return test.op == "ne" and test.operands[0] == test.operands[1] < 0


def guards_of(work: Pass) -> dict[int, Guard]:
    """Return, for each node, the conditions without which nothing uses it."""
    program = work.program
    roots = [*work.faults, *(value for output in work.outputs for value in output.values)]
    guards = dict.fromkeys(roots, Guard())
    for value in reversed(work.order):
        node = program.nodes[value]
        if _tests_presence(program, value) or node.op == "call":
            guards[value] = Guard()
        masks = node.op == "where" and _tests_presence(program, node.operands[0])
        for place, operand in enumerate(node.operands):
            needed = guards[value] | {node.operands[0]} if masks and place == 1 else guards[value]
            guards[operand] = guards.get(operand, needed) & needed
    return {value: guards[value] for value in work.order}


def blocks_of(work: Pass, order: list[int]) -> list[tuple[Guard, list[int]]]:
    """Rearrange an order of a pass's nodes into few runs, each of which has one guard."""
    guards, blocks, waiting = guards_of(work), list[tuple[Guard, list[int]]](), dict.fromkeys(order)
    guard = Guard()
    while waiting:
        blocks.append((guard, block := []))
        for value in list(waiting):
            if guards[value] == guard and waiting.keys().isdisjoint(
                work.program.nodes[value].operands
            ):
                block.append(value)
                del waiting[value]
        guard = guards[next(iter(waiting))] if waiting else guard
    return blocks
