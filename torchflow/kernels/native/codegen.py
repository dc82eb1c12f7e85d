"""Write a pass of a scalar program as C++ in which each scalar is a SIMD vector of particles."""

import math
from collections import Counter
from collections.abc import Collection, Sequence
from typing import Any

import torch

from ..tracing.program import Node
from ..tracing.trace import Pass
from .matrices import function_for
from .toolchain import vector_bytes

_STATEMENTS_PER_FUNCTION = 300  # compilers take quadratic time on longer ones
# Each dtype's vector type, and the array of slots that holds such vectors.
TYPES = {
    torch.float32: ("F32", "f"),
    torch.float64: ("F64", "d"),
    torch.int32: ("I32", "i"),
    torch.int64: ("I64", "l"),
    torch.bool: ("Mask", "m"),
}
_OPERATORS = {"add": "+", "sub": "-", "mul": "*", "div": "/", "and": "&", "or": "|", "xor": "^"}
_OPERATORS |= {"lt": "<", "le": "<=", "eq": "==", "ne": "!="}
_LOOPING = "call", "binomial", "gather"
_SIMPLE = {"neg": "-{0}", "not": "~{0}"}


class Source:
    """The C++ of a pass. Values go between its functions, and in and out, through slots.

    Attributes:
        main: The float dtype that most operations have. It fills a register, and sets ``lanes``.
        maths: The functions that are called through pointers, with their arguments.
        routines: The text of the matrix routines that it calls.
        has_loops: Whether it calls one of those, or a sampler or a lookup that goes lane by lane.
        size: The bytes of all slots.
    """

    def __init__(self, work: Pass, vectorised: Collection[str], main: Any = None) -> None:
        self.program, self.vectorised = work.program, vectorised
        nodes = self.program.nodes
        uses = Counter(nodes[value].dtype for value in work.order)
        self.main = main or max(torch.float32, torch.float64, key=lambda dtype: uses[dtype])
        self.lanes = vector_bytes() // self.main.itemsize
        self.tables = {source: port for port, source in enumerate(work.reads)}
        self.maths: set[tuple[str, str]] = set()
        self.routines: set[str] = set()
        self.counts: Counter[torch.dtype] = Counter()
        self.slots: dict[Any, int] = {}  # of values, and of constants with their dtype
        order = work.depth_first()
        self.has_loops = any(nodes[value].op in _LOOPING for value in order)
        steady = list(filter(work.steady().__contains__, order))
        self.once = -(-len(steady) // _STATEMENTS_PER_FUNCTION)  # parts that run on fresh slots
        self.part = {value: k // _STATEMENTS_PER_FUNCTION for k, value in enumerate(steady)}
        moving = [value for value in order if value not in self.part]
        self.part |= {v: self.once + k // _STATEMENTS_PER_FUNCTION for k, v in enumerate(moving)}
        order = steady + moving
        last = max([self.once, *self.part.values()])
        self.parts: list[list[str]] = [[] for _ in range(last + 1)]
        self.places: dict[int, int] = {}  # of each value's statement in its part
        self.literals: list[str] = []
        for value in order:
            self._emit(value, nodes[value], self.part[value])
        for value in work.faults:
            fault = self._name(value, torch.bool, len(self.parts) - 1)
            self.parts[-1].append(f"frame.fault |= any({fault});")
        ports = [(self.program.input_dtypes[source], used) for source, used in work.reads.items()]
        ports += [(output.dtype, output.values) for output in work.outputs]
        slots = [[self._slot(value, dtype) for value in values] for dtype, values in ports]
        self.starts, self.size = {}, 0
        for dtype in sorted(TYPES, key=self._bytes, reverse=True):  # so that each is aligned
            self.starts[dtype] = self.size
            self.size += self.counts[dtype] * self._bytes(dtype)
        self.offsets = [
            [self.starts[dtype] + slot * self._bytes(dtype) for slot in port]
            for (dtype, _), port in zip(ports, slots, strict=True)
        ]

    def lines(self, number: int) -> list[str]:
        """Return the functions, of which ``block`` with this number is the one to call."""
        lines, parts, once = [], [self.literals, *self.parts], 1 + self.once
        arrays = " ".join(
            f"{kind}* const {array} = ({kind}*) (s + {self.starts[dtype]});"
            for dtype, (kind, array) in TYPES.items()
        )
        for k, part in enumerate(parts):
            lines += [
                f"SEPARATE void part{number}_{k}(char* s, Frame& frame) {{",
                arrays,
                *part,
                "}",
            ]
        lines += [f'extern "C" void block{number}(char* s, int count, int bytes, Frame& frame) {{']
        calls = [
            f"EACH(b, count) part{number}_{k}(s + b * bytes, frame);" for k in range(len(parts))
        ]
        return [*lines, "if (frame.fresh) {", *calls[:once], "}", *calls[once:], "}"]

    def _bytes(self, dtype: torch.dtype) -> int:
        return self.lanes * (self.main if dtype == torch.bool else dtype).itemsize

    def _reserve(self, dtype: torch.dtype, count: int) -> int:
        self.counts[dtype] += count
        return self.counts[dtype] - count

    def _slot(self, value: int, dtype: torch.dtype) -> int:
        """Return a slot that holds the value, storing it there when it is made."""
        constant = value in self.program.constants
        if (key := (value, dtype) if constant else value) not in self.slots:
            self.slots[key] = slot = self._reserve(dtype, 1)
            if constant:
                self.literals.append(f"{TYPES[dtype][1]}[{slot}] = {self._literal(value, dtype)};")
            elif value >= 0:
                store = f" {TYPES[dtype][1]}[{slot}] = v{value};"
                self.parts[self.part[value]][self.places[value]] += store
        return self.slots[key]

    def _literal(self, value: int, dtype: torch.dtype) -> str:
        number, kind = self.program.constants[value], TYPES[dtype][0]
        if not dtype.is_floating_point:
            whole = -int(number) if dtype == torch.bool else int(number)
            return f"(({kind}{{}}) + (Scalar<{kind}>) {whole % 2**64}ULL)"
        magnitude = {"inf": "__builtin_inf()", "nan": '__builtin_nan("")'}.get(repr(abs(number)))
        sign = "-" if math.copysign(1, number) < 0 else ""
        return f"splat({kind}, {sign}{magnitude or float(abs(number)).hex()})"

    def _name(self, value: int, dtype: torch.dtype, part: int) -> str:
        if self.part.get(value) == part and self.program.nodes[value].op != "result":
            return f"v{value}"
        return f"{TYPES[dtype][1]}[{self._slot(value, dtype)}]"

    def _emit(self, value: int, node: Node, part: int) -> None:
        if node.op == "result":
            self.slots[value] = self.slots[node.operands[0]] + node.detail
        elif node.op == "call":
            (routine, sizes, count), (kind, array) = node.detail, TYPES[node.dtype]
            name, text = function_for(routine, sizes, kind)
            self.routines.add(text)
            table = ", ".join(str(self._slot(operand, node.dtype)) for operand in node.operands)
            start = self._reserve(node.dtype, len(node.operands))
            self.slots[value] = self._reserve(node.dtype, count)
            self.parts[part] += [
                f"static const int from{value}[] = {{{table}}};",
                f"line_up({array}, {start}, from{value}, {len(node.operands)});",
                f"{name}({array} + {start}, {array} + {self.slots[value]});",
            ]
        else:
            first = {"where": torch.bool, "gather": torch.int64}.get(node.op, node.dtype)
            dtypes = [first, node.dtype, node.dtype]
            names = [self._name(v, t, part) for v, t in zip(node.operands, dtypes, strict=False)]
            code = self._expression(node).format(*names)
            self.places[value] = len(self.parts[part])
            self.parts[part].append(f"{TYPES[node.result_dtype][0]} v{value} = {code};")

    def _expression(self, node: Node) -> str:
        op, kind = node.op, TYPES[node.dtype][0]
        native = self._bytes(node.dtype) == self._bytes(torch.bool)
        if op in _OPERATORS or (op == "fmod" and not node.dtype.is_floating_point):
            code = f"{{0}} {_OPERATORS.get(op, '%')} {{1}}"
            return f"convert({code}, Mask)" if node.result_dtype != node.dtype else code
        if op == "where":
            return ("{0}" if native else f"convert({{0}}, Bits<{kind}>)") + " < 0 ? {1} : {2}"
        if op == "cast":
            return f"convert({'-' * (node.dtype == torch.bool)}{{0}}, {TYPES[node.detail][0]})"
        if op == "gather":
            table = f"frame.ports[{self.tables[node.detail]}].data"
            entry = "bool" if node.dtype == torch.bool else f"Scalar<{kind}>"
            return f"{'-' * (entry == 'bool')}gather<{kind}>((const {entry}*) {table}, {{0}})"
        if op in ("fma", "fnma"):
            plain = "-" * (op == "fnma") + "{0} * {1} + {2}"
            return op.upper() + "({0}, {1}, {2})" if native else plain
        arguments = ", ".join(f"{{{k}}}" for k in range(len(node.operands)))
        if native and op in self.vectorised:
            self.maths.add((op, ", ".join(["Main"] * len(node.operands))))
            return f"math_{op}({arguments})"
        return _SIMPLE.get(op, f"v{op}({arguments})")


def file_of(sources: Sequence[Source], runtime: str) -> str:
    """Return a whole file, around the text of ``runtime.h``."""
    lines = [f"#define LANES {sources[0].lanes}", f"#define BITS {8 * sources[0].main.itemsize}"]
    lines += [runtime, *sorted(set().union(*(source.routines for source in sources)))]
    for name, arguments in sorted(set().union(*(source.maths for source in sources))):
        lines.append(f'extern "C" {{ Main (*math_{name})({arguments}); }}')
    return "\n".join(lines + [line for k, source in enumerate(sources) for line in source.lines(k)])
