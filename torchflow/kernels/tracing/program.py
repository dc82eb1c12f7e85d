"""A straight-line program over scalars, simplified as it is built.

A value is an integer. Non-negative ones number the program's nodes; negative ones number the
entries of its inputs, so that a large map costs nothing until it is read.
"""

import bisect
import math
from collections.abc import Sequence
from dataclasses import dataclass, field

ZERO, ONE = 0, 1
MAX_NODES = 120_000


class Unsupported(Exception):
    """The kernel uses an operation that the native back end lacks."""


class TooLarge(Exception):
    """The kernel has too many operations to unroll."""


@dataclass(frozen=True)
class Node:
    """A C++ expression, or a call of a matrix routine that yields ``results`` values."""

    code: str
    operands: tuple[int, ...] = ()
    results: int = 0


@dataclass
class Program:
    """Nodes in order of evaluation. Equal nodes are stored once."""

    nodes: list[Node] = field(default_factory=list)
    constants: dict[int, float] = field(default_factory=dict)
    input_starts: list[int] = field(default_factory=lambda: [0])
    _known: dict[Node, int] = field(default_factory=dict)

    def __post_init__(self) -> None:
        self.constant(0.0)
        self.constant(1.0)

    def add_input(self, size: int) -> int:
        """Reserve ``size`` entries. Entry ``i`` is the returned value minus ``i``."""
        self.input_starts.append(self.input_starts[-1] + size)
        return -1 - self.input_starts[-2]

    def locate(self, value: int) -> tuple[int, int]:
        """Return which input, and which entry of it, a negative value stands for."""
        position = -1 - value
        index = bisect.bisect_right(self.input_starts, position) - 1
        return index, position - self.input_starts[index]

    def constant(self, number: float) -> int:
        """Return the value of a literal."""
        number = float(number) + 0.0
        text = repr(number) if math.isfinite(number) else f'strtod("{number}", 0)'
        value = self._intern(Node(f"splat({text})"))
        self.constants[value] = number
        return value

    def apply(self, code: str, *operands: int) -> int:
        """Return the value of an expression such as ``"{0} * {1}"``."""
        return self._intern(Node(code, operands))

    def call(self, routine: str, operands: Sequence[int], results: int) -> list[int]:
        """Return the values that a routine of ``runtime.h`` writes."""
        call = self._intern(Node(routine, tuple(operands), results))
        return [self.apply(f"result {index}", call) for index in range(results)]

    def add(self, a: int, b: int) -> int:
        """Return a + b."""
        if ZERO in (a, b):
            return a + b
        if a in self.constants and b in self.constants:
            return self.constant(self.constants[a] + self.constants[b])
        return self.apply("{0} + {1}", *sorted((a, b)))

    def subtract(self, a: int, b: int) -> int:
        """Return a - b."""
        return a if b == ZERO else self.apply("{0} - {1}", a, b)

    def multiply(self, a: int, b: int) -> int:
        """Return a b. Dropping products with zero is what makes sparse derivatives cheap."""
        if ZERO in (a, b) or ONE in (a, b):
            return a * b
        if a in self.constants and b in self.constants:
            return self.constant(self.constants[a] * self.constants[b])
        return self.apply("{0} * {1}", *sorted((a, b)))

    def divide(self, a: int, b: int) -> int:
        """Return a / b, by a reciprocal that other quotients share."""
        return a if b == ONE else self.multiply(a, self.apply("1.0 / {0}", b))

    def where(self, condition: int, a: int, b: int) -> int:
        """Return a if the condition is non-zero, and b otherwise."""
        if condition in self.constants:
            return a if self.constants[condition] else b
        return a if a == b else self.apply("pick({0}, {1}, {2})", condition, a, b)

    def _intern(self, node: Node) -> int:
        value = self._known.setdefault(node, len(self.nodes))
        if value == len(self.nodes):
            if value > MAX_NODES:
                raise TooLarge(f"it has more than {MAX_NODES} operations per particle")
            self.nodes.append(node)
        return value
