"""Let a pass read what an earlier pass has computed, where that is cheaper than computing it again.

Each pass starts from buffers, so without this a particle's weight would be worked out anew for its
peak, its sum, its moments and its gradient.
"""

from collections.abc import Callable, Collection, Iterable, Mapping

from ..tracing.program import Program

_MOVE = 4  # the cost of a particle's value going into or out of a pass, in additions
_CHEAP = frozenset("add sub mul neg fma fnma abs where cast and or not lt le eq ne".split())
_COSTLY = 12  # any other operation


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
