"""Write a pass of a scalar program as CUDA statements, in parts that are quick to build."""

import math
import struct
from collections import Counter, defaultdict

import torch

from ..native.matrices import function_for
from ..tracing.program import Node
from ..tracing.trace import Pass

TYPES = {
    torch.float32: "F32",
    torch.float64: "F64",
    torch.int32: "I32",
    torch.int64: "I64",
    torch.bool: "bool",
}
_OPERATORS = {"add": "+", "sub": "-", "mul": "*", "div": "/", "and": "&", "or": "|", "xor": "^"}
_OPERATORS |= {"lt": "<", "le": "<=", "eq": "==", "ne": "!="}
_FORMS = {"neg": "-{0}", "where": "{0} ? {1} : {2}", "fnma": "vfma(-{0}, {1}, {2})"}
_WHOLE_FORMS = {"fmod": "{0} % {1}", "not": "~{0}"}
MOST_HELD_BACK = 32  # results that a part stores last, so that no load must wait behind a store


def literal(number: float, dtype: torch.dtype) -> str:
    """Return a constant as CUDA, to the bit."""
    if not dtype.is_floating_point:
        return f"({TYPES[dtype]}){int(number) % 2**64}ULL"
    single = dtype == torch.float32
    if math.isfinite(number):
        return f"({float(number).hex()}{'f' * single})"
    bits = int.from_bytes(struct.pack("<f" if single else "<d", number), "little")
    return f"{'__int_as_float' if single else '__longlong_as_double'}({bits:#x})"


def expression(node: Node) -> str:
    """Return the form of an operation, with a field for each operand."""
    op, kind = node.op, TYPES[node.dtype]
    if op == "cast":
        return f"({TYPES[node.detail]}){{0}}"
    if node.dtype == torch.bool and op == "not":
        return "!{0}"
    if kind[0] == "I" and op in ("add", "sub", "mul", "neg"):  # they wrap round, as in torch
        first = "0" if op == "neg" else f"(U{kind[1:]}){{0}}"
        return f"{first} {_OPERATORS.get(op, '-')} (U{kind[1:]}){{{len(node.operands) - 1}}}"
    if op in _OPERATORS:
        return f"{{0}} {_OPERATORS[op]} {{1}}"
    forms = _FORMS | _WHOLE_FORMS if kind[0] == "I" else _FORMS
    return forms.get(op) or f"v{op}({', '.join(f'{{{k}}}' for k in range(len(node.operands)))})"


def _few_live(work: Pass) -> list[int]:
    """Order the nodes depth first, but take at once any that needs no further register."""
    nodes, inside = work.program.nodes, set(work.order)
    operands = {value: inside.intersection(nodes[value].operands) for value in work.order}
    users = defaultdict[int, set[int]](set)
    for value in work.order:
        for operand in operands[value]:
            users[operand].add(value)
    awaited, order = {value: len(operands[value]) for value in work.order}, dict[int, None]()

    def is_free(value: int) -> bool:
        last_use = any(len(users[operand]) == 1 for operand in operands[value])
        return not awaited[value] and (last_use or not users[value] or nodes[value].op == "result")

    stack = work.depth_first()[::-1]
    while stack:
        if (value := stack.pop()) not in order:
            order[value] = None
            for user in users[value]:
                awaited[user] -= 1
            for operand in operands[value]:
                users[operand].discard(value)
            last_users = [user for k in operands[value] if len(users[k]) == 1 for user in users[k]]
            stack += sorted(filter(is_free, {*last_users, *users[value]}), reverse=True)
    return list(order)


class Statements:
    """A pass as statements on the inputs ``ak``, the outputs ``rk`` and a bool ``fault``.

    Names count up, so that equal passes have equal text.

    Attributes:
        parts: The statements of each part. Values go from one to a later one through slots.
        slots: How many entries the array ``slots.ofT`` needs, for each type T.
        routines: The matrix routines that are called.
    """

    longest_part = 1_000  # operations. The time to build one function grows as its length squared.
    literal, expression = staticmethod(literal), staticmethod(expression)

    def __init__(self, work: Pass) -> None:
        self.program, self.routines = work.program, dict[str, None]()
        self.ports = {source: port for port, source in enumerate(work.reads)}
        self.parts, self.slots = list[list[str]](), Counter[str]()
        nodes, order = self.program.nodes, _few_live(work)
        length = -(-len(order) // (1 + len(order) // self.longest_part))
        self.part_of: dict[int, int] = {}
        for place, value in enumerate(order):  # a routine's results stay with their call
            call = nodes[value].operands[0] if nodes[value].op == "result" else None
            self.part_of[value] = place // length if call is None else self.part_of[call]
        self.last_part = dict(self.part_of)
        for value in order:
            for operand in self.part_of.keys() & nodes[value].operands:
                self.last_part[operand] = max(self.last_part[operand], self.part_of[value])
        self.targets = defaultdict[int, list[tuple[str, torch.dtype]]](list)
        for k, output in enumerate(work.outputs):
            for entry, value in enumerate(output.values):
                self.targets[value].append((f"r{k}[{entry}] =", output.dtype))
        for value in work.faults:
            self.targets[value].append(("fault |=", torch.bool))
        self.kept: dict[int, tuple[str, int]] = {}  # the slot of each value that has one now
        self.free = defaultdict[str, list[int]](list)
        for part in range(1 + max(self.part_of.values(), default=0)):
            self._part([value for value in order if self.part_of[value] == part])

    def _part(self, values: list[int]) -> None:
        number, self.lines, self.names = len(self.parts), list[str](), dict[int, str]()
        stored = [value for value in self.targets if self.part_of.get(value, 0) == number]
        self._compute_all(values, stored)
        for value in stored:
            self._store(value)
        for value in [value for value in self.kept if self.last_part[value] == number]:
            kind, slot = self.kept.pop(value)
            self.free[kind].append(slot)
        self.parts.append(self.lines)

    def _compute_all(self, values: list[int], stored: list[int]) -> None:
        for value in values:
            self._compute(value, self.program.nodes[value])
            if self.last_part[value] > len(self.parts):
                self._keep(value)
            if len(stored) > MOST_HELD_BACK:
                self._store(value)

    def _keep(self, value: int) -> None:
        kind = TYPES[self.program.nodes[value].result_dtype]
        if not self.free[kind]:
            self.free[kind].append(self.slots[kind])
            self.slots[kind] += 1
        self.kept[value] = kind, (slot := self.free[kind].pop())
        self.lines.append(f"slots.of{kind}[{slot}] = {self.names[value]};")

    def _store(self, value: int) -> None:
        for target, dtype in self.targets.pop(value, ()):
            name = self.name(value, dtype)
            self.lines.append(f"{target} {name};")

    def _define(self, value: int, kind: str, code: str) -> None:
        self.names[value] = name = f"v{len(self.names)}"
        self.lines.append(f"const {kind} {name} = {code};")

    def name(self, value: int, dtype: torch.dtype) -> str:
        """Return what stands for a value. One from elsewhere is loaded where it is first needed."""
        if value in self.program.constants:
            return self.literal(self.program.constants[value], dtype)
        if value not in self.names and value in self.kept:
            kind, slot = self.kept[value]
            self._define(value, kind, f"slots.of{kind}[{slot}]")
        elif value not in self.names:
            source, entry = self.program.locate(value)
            kind = TYPES[self.program.input_dtypes[source]]
            self._define(value, kind, f"a{self.ports[source]}[{entry}]")
        return self.names[value]

    def _compute(self, value: int, node: Node) -> None:
        kind = TYPES[node.result_dtype]
        if node.op == "result":
            self._define(value, kind, f"{self.names[node.operands[0]]}[{node.detail}]")
            return
        if node.op == "call":
            self.call(value, node)
            return
        first = {"where": torch.bool, "gather": torch.int64}.get(node.op, node.dtype)
        names = [self.name(v, node.dtype if k else first) for k, v in enumerate(node.operands)]
        if node.op == "gather":
            self._define(value, kind, f"a{self.ports[node.detail]}[{names[0]}]")
        else:
            self._define(value, kind, self.expression(node).format(*names))

    def call(self, value: int, node: Node) -> None:
        """Write the call of a matrix routine, whose results then lie in an array."""
        (routine, sizes, count), kind = node.detail, TYPES[node.dtype]
        names, (function, text) = (
            [self.name(v, node.dtype) for v in node.operands],
            function_for(routine, sizes, kind),
        )
        self.names[value], self.routines[text] = (name := f"v{len(self.names)}"), None
        operands = f"{kind} a[] = {{{', '.join(names)}}};"
        self.lines.append(f"{kind} {name}[{count}]; {{ {operands} {function}(a, {name}); }}")
