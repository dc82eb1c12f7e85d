"""A straight-line program over typed scalars, simplified as it is built.

A value is an integer. Non-negative ones number the program's nodes; negative ones number the
entries of its inputs, so that a large map costs nothing until it is read. A constant has no dtype
of its own: it is rounded to one when it is made, and takes that of whatever uses it.
"""

import bisect
import math
import operator
from collections.abc import Hashable, Sequence
from typing import Any, NamedTuple

import numpy as np
import torch

from .identities import IDENTITIES, ONE, ZERO

NUMPY: dict[torch.dtype, Any] = {
    torch.float32: np.float32,
    torch.float64: np.float64,
    torch.int32: np.int32,
    torch.int64: np.int64,
    torch.bool: np.bool_,
}
COMPARISONS = frozenset(("lt", "le", "eq", "ne"))
_FOLDS: dict[str, Any] = {
    name: getattr(operator, name) for name in ("add", "sub", "mul", "neg", "xor", *COMPARISONS)
} | {"and": operator.and_, "or": operator.or_, "not": operator.invert}
_LIBRARY_FOLDS = {"abs": np.abs, "div": np.divide, "sqrt": np.sqrt, "log": np.log, "exp": np.exp}
_COMMUTATIVE = frozenset(("add", "mul", "eq", "ne", "and", "or", "xor"))


class Unsupported(Exception):
    """The function does something that a scalar program cannot."""


class TooLarge(Unsupported):
    """The function has too many operations to unroll."""


class Node(NamedTuple):
    """An operation on operands of ``dtype``.

    The ``detail`` of "constant" is its text; of "cast", the new dtype; of "gather", the number of
    the input; of "call", a matrix routine's name, sizes and number of results; of "result", which.
    """

    op: str
    dtype: Any
    operands: tuple[int, ...] = ()
    detail: Any = None

    @property
    def result_dtype(self) -> torch.dtype:
        """The dtype of the node's result."""
        if self.op in COMPARISONS:
            return torch.bool
        return self.detail if self.op == "cast" else self.dtype


class Program:
    """Nodes in order of evaluation. Equal nodes are stored once.

    Attributes:
        exact: While set, as in a user's own formula, no rewrite may change a value. Otherwise
            products with zero are dropped, which makes sparse derivatives cheap, and a product is
            not rounded before it is added.
        faults: Values that are true where torch might raise an error.
        tables: The inputs that all rows share, which may be read at places computed at run time.
        rolls: Whether a product with a table's matrix stays a loop, for small code.
    """

    def __init__(self, limit: int) -> None:
        self.nodes: list[Node] = []
        self.constants: dict[int, Any] = {}
        self.input_starts, self.exact, self.limit = [0], False, limit
        self.input_dtypes: list[torch.dtype] = []
        self.faults: set[int] = set()
        self.tables: set[int] = set()
        self.rolls = False
        self._known: dict[Node, int] = {}
        self.constant(0, torch.int64)
        self.constant(1, torch.int64)

    def add_input(self, size: int, dtype: torch.dtype) -> int:
        """Reserve ``size`` entries. Entry ``i`` is the returned value minus ``i``."""
        self.input_starts.append(self.input_starts[-1] + size)
        self.input_dtypes.append(dtype)
        return -1 - self.input_starts[-2]

    def size_of(self, number: int) -> int:
        """Return how many entries an input has."""
        return self.input_starts[number + 1] - self.input_starts[number]

    def locate(self, value: int) -> tuple[int, int]:
        """Return which input, and which entry of it, a negative value stands for."""
        position = -1 - value
        index = bisect.bisect_right(self.input_starts, position) - 1
        return index, position - self.input_starts[index]

    def constant(self, number: Any, dtype: torch.dtype) -> int:
        """Return the value of a literal, rounded to ``dtype``."""
        with np.errstate(all="ignore"):
            number = np.array(number).astype(NUMPY[dtype]).item()
        if abs(number) < 2**53 and number == int(number) and repr(number) != "-0.0":
            number = int(number)
        text = "-nan" if number != number and math.copysign(1, number) < 0 else repr(number)
        value = self._intern(Node("constant", None, (), text))
        self.constants[value] = number
        return value

    def apply(self, op: str, dtype: torch.dtype, *operands: int, detail: Hashable = None) -> int:
        """Return the value of an operation."""
        constants = self.constants
        if operands[0] in constants or operands[-1] in constants:
            if (known := self._shortcut(op, dtype, operands, detail)) is not None:
                return known
        elif op == "where" and operands[1] == operands[2]:
            return operands[1]
        shorten = IDENTITIES.get(op) if not self.exact and dtype.is_floating_point else None
        if shorten and (known := shorten(self, dtype, *operands)) is not None:
            return known
        if op in _COMMUTATIVE and operands[0] > operands[1]:
            operands = operands[::-1]
        return self._intern(Node(op, dtype, operands, detail))

    def call(
        self, routine: str, sizes: tuple[int, ...], dtype: Any, operands: Sequence[int], count: int
    ) -> list[int]:
        """Return the ``count`` values that a matrix routine writes."""
        call = self._intern(Node("call", dtype, tuple(operands), (routine, sizes, count)))
        return [self._intern(Node("result", dtype, (call,), index)) for index in range(count)]

    def with_operands(self, value: int, instead: dict[int, int]) -> int:
        """Return a node's value with some operands replaced. It counts towards no limit."""
        node, self.limit = self.nodes[value], self.limit + 1
        return self._intern(node._replace(operands=tuple(instead.get(v, v) for v in node.operands)))

    def made_by(self, op: str, value: int) -> tuple[int, ...]:
        """Return the operands of a value if it is the result of this operation, and else none."""
        node = self.nodes[max(value, ZERO)]
        return node.operands if node.op == op else ()

    def live(self, roots: Sequence[int]) -> set[int]:
        """Return the values that the roots depend on, and the roots."""
        live = set(roots)
        for value in range(max(live, default=0), -1, -1):
            if value in live:
                live.update(self.nodes[value].operands)
        return live

    def _shortcut(self, op: str, dtype: Any, operands: tuple[int, ...], detail: Any) -> int | None:
        a, b, constants = operands[0], operands[-1], self.constants
        if op == "where":
            if a in constants:
                return operands[1] if constants[a] else b
            return b if operands[1] == b else None
        fold = _FOLDS.get(op)
        if not self.exact and dtype.is_floating_point and (op, a) != ("div", ZERO):
            fold = fold or _LIBRARY_FOLDS.get(op)
        if a in constants and b in constants and (fold or op == "cast"):
            with np.errstate(all="ignore"):
                numbers = [NUMPY[dtype](constants[value]) for value in operands]
                if fold is None:
                    return self.constant(numbers[0], detail)
                folded = fold(*numbers)
                folded = folded if self.exact or folded else 0  # keep -0 plain too
                return self.constant(folded, Node(op, dtype).result_dtype)
        zero_is_plain = not (self.exact and dtype.is_floating_point)
        if op in ("mul", "and") and (ONE in operands or (ZERO in operands and zero_is_plain)):
            return a * b
        if op == "or" and dtype == torch.bool and ONE in operands:
            return ONE
        if op in ("add", "or") and ZERO in operands and zero_is_plain:
            return a + b
        if (op, b) in (("sub", ZERO), ("div", ONE)) or ((op, a) == ("div", ZERO) and zero_is_plain):
            return a
        return None

    def _intern(self, node: Node) -> int:
        value = self._known.setdefault(node, len(self.nodes))
        if value == len(self.nodes):
            if value > self.limit:
                raise TooLarge(f"it has more than {self.limit} operations per particle")
            self.nodes.append(node)
        return value
