"""Write the work on one row as a CUDA function, which serves every place that does that work."""

import math
import struct
from collections.abc import Iterable, Sequence
from pathlib import Path

import torch

from ..native.loops import text_of
from ..native.matrices import function_for
from ..schedule import Repeat, Work
from ..tracing.program import Node
from ..tracing.trace import Pass

TYPES = {
    torch.float32: "F32",
    torch.float64: "F64",
    torch.int32: "I32",
    torch.int64: "I64",
    torch.bool: "bool",
}
_OPERATORS = {"add": "+", "sub": "-", "mul": "*", "and": "&", "or": "|", "xor": "^"}
_OPERATORS |= {"lt": "<", "le": "<=", "eq": "==", "ne": "!="}
_FORMS = {"neg": "-{0}", "where": "{0} ? {1} : {2}", "fnma": "vfma(-{0}, {1}, {2})"}
_WHOLE_FORMS = {"div": "{0} / {1}", "fmod": "{0} % {1}", "not": "~{0}"}
_MOST_INLINED = 400  # operations. The time to build one function grows faster than its length.
_MOST_HELD_BACK = 64  # results that are stored last, so that no load must wait behind a store
_TAPE_BYTES = 4096  # of a thread, for the rounds that a gradient goes back through


def header(name: str) -> str:
    """Return the text of one of this folder's CUDA files."""
    return Path(__file__).with_name(name).read_text()


def literal(number: float, dtype: torch.dtype) -> str:
    """Return a constant as CUDA, to the bit."""
    if not dtype.is_floating_point:
        return f"({TYPES[dtype]}){int(number) % 2**64}ULL"
    single = dtype == torch.float32
    if math.isfinite(number):
        return f"({float(number).hex()}{'f' * single})"
    bits = int.from_bytes(struct.pack("<f" if single else "<d", number), "little")
    return f"{'__int_as_float' if single else '__longlong_as_double'}({bits:#x})"


def _expression(node: Node) -> str:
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


def _signature(name: str, work: Work) -> str:
    """A function takes a pointer to a row of each input and output, and returns True on a fault."""
    inputs = [f"const {TYPES[dtype]}* a{k}" for k, (_, dtype) in enumerate(work.inputs)]
    outputs = [f"{TYPES[output.dtype]}* r{k}" for k, output in enumerate(work.outputs)]
    inlined = isinstance(work, Pass) and work.cost < _MOST_INLINED
    return f"{'INLINE' if inlined else 'SEPARATE'} bool {name}({', '.join(inputs + outputs)}) {{"


class _Body:
    """The statements of a pass. Names count up, so that equal passes have equal text."""

    def __init__(self, work: Pass, support: dict[str, None]) -> None:
        self.program, self.support = work.program, support
        self.ports = {source: port for port, source in enumerate(work.reads)}
        self.lines, self.names = list[str](), dict[int, str]()
        stores: dict[int, list[tuple[str, torch.dtype]]] = {}
        for k, output in enumerate(work.outputs):
            for entry, value in enumerate(output.values):
                stores.setdefault(value, []).append((f"r{k}[{entry}]", output.dtype))
        for value in work.depth_first():
            self._compute(value, self.program.nodes[value])
            if len(stores) > _MOST_HELD_BACK:
                self._store(value, stores.pop(value, ()))
        for value in [*stores, *work.faults]:
            self._name(value, torch.bool)  # loads come first
        for value, targets in stores.items():
            self._store(value, targets)
        faults = [self._name(value, torch.bool) for value in work.faults]
        self.lines.append(f"return {' | '.join(faults) or 'false'};")

    def _store(self, value: int, targets: Iterable[tuple[str, torch.dtype]]) -> None:
        for target, dtype in targets:
            self.lines.append(f"{target} = {self._name(value, dtype)};")

    def _define(self, value: int, dtype: torch.dtype, code: str) -> None:
        self.names[value] = name = f"v{len(self.names)}"
        self.lines.append(f"const {TYPES[dtype]} {name} = {code};")

    def _name(self, value: int, dtype: torch.dtype) -> str:
        """Return what stands for a value. An input's entry is loaded where it is first needed."""
        if value in self.program.constants:
            return literal(self.program.constants[value], dtype)
        if value not in self.names:
            source, entry = self.program.locate(value)
            self._define(value, self.program.input_dtypes[source], f"a{self.ports[source]}[{entry}]")
        return self.names[value]

    def _compute(self, value: int, node: Node) -> None:
        if node.op == "result":
            self._define(value, node.dtype, f"{self.names[node.operands[0]]}[{node.detail}]")
            return
        first = {"where": torch.bool, "gather": torch.int64}.get(node.op, node.dtype)
        names = [self._name(v, node.dtype if k else first) for k, v in enumerate(node.operands)]
        if node.op == "call":
            (routine, sizes, count), kind = node.detail, TYPES[node.dtype]
            function, text = function_for(routine, sizes, kind)
            self.names[value], self.support[text] = (name := f"v{len(self.names)}"), None
            operands = f"{kind} a[] = {{{', '.join(names)}}};"
            self.lines.append(f"{kind} {name}[{count}]; {{ {operands} {function}(a, {name}); }}")
        elif node.op == "gather":
            self._define(value, node.dtype, f"a{self.ports[node.detail]}[{names[0]}]")
        else:
            if node.op == "binomial":
                self.support[text_of("rejection.h") + header("binomial.cuh")] = None
            self._define(value, node.result_dtype, _expression(node).format(*names))


class Functions:
    """Gathers the functions for some work, each once, with whatever they call."""

    def __init__(self) -> None:
        self.names: dict[Work, str] = {}
        self.support: dict[str, None] = {}
        self.lines: list[str] = []

    def call(self, work: Work, pointers: Sequence[str]) -> str:
        """Return a call of some work, given where its inputs and then its outputs are."""
        if work not in self.names:
            body = _Body(work, self.support).lines if isinstance(work, Pass) else self._rounds(work)
            self.names[work] = name = f"work{len(self.names)}"
            self.lines += [_signature(name, work), *(f"  {line}" for line in body), "}", ""]
        return f"{self.names[work]}({', '.join(pointers)})"

    def text(self) -> str:
        """Return all the functions."""
        return "\n".join([*self.support, *self.lines])

    def _rounds(self, work: Repeat) -> list[str]:
        """Return the loop of a ``Repeat``. A thread just goes on until its own row is done."""
        carried = {k: work.arguments[k] for k in work.carried}
        fields = " ".join(f"{TYPES[dtype]} a{k}[{size or 1}];" for k, (size, dtype) in carried.items())
        reads = [f"now.a{k}" if k in carried else f"a{k}" for k in work.forward.reads]
        call = self.call(work.forward, [*reads, "&more", *(f"next.a{k}" for k in carried)])
        start = [f"copy(now.a{k}, a{k}, {size});" for k, (size, _) in carried.items()]
        lines = [f"struct Carried {{ {fields} }} now, next;", "bool more;"]
        if work.backward:
            return lines + self._rounds_back(work, work.backward, start, call)
        lines += [*start, "bool fault;", f"do fault = {call}, now = next; while (more && !fault);"]
        lines += [f"copy(r{k - work.carried.start}, now.a{k}, {n});" for k, (n, _) in carried.items()]
        return [*lines, "return fault;"]

    def _rounds_back(self, work: Repeat, back: Pass, start: list[str], call: str) -> list[str]:
        """Go forward, keeping the last few rounds, and back through those. Repeat if any are left."""
        sizes, count = [size for size, _ in work.arguments], len(work.arguments)
        bytes_each = sum(sizes[k] * work.arguments[k][1].itemsize for k in work.carried)
        kept = min(max(_TAPE_BYTES // bytes_each, 4), 16)
        seeds = {count + place: k for place, k in enumerate(work.seeded)}
        names = {k: f"now.a{k}" for k in work.carried} | {n: f"seed.a{k}" for n, k in seeds.items()}
        fixed = [(place, k) for place, k in enumerate(work.reached) if k not in work.carried]
        found = [f"next.a{k}" if k in work.carried else f"g{k}" for k in work.reached]
        return [
            f"Carried tape[{kept}], seed = {{}};",
            *(f"copy(seed.a{k}, a{number}, {sizes[k]});" for number, k in seeds.items()),
            *(f"clear(r{place}, {sizes[k]});" for place, k in fixed),
            "int left = -1;",
            "do {",
            *(f"  {line}" for line in start),
            "  int rounds = 0;",
            f"  for (; tape[rounds++ % {kept}] = now, rounds != left; now = next)",
            f"    if ({call} || !more) break;",
            f"  for (left = rounds; left > 0 && left > rounds - {kept}; seed = next) {{",
            f"    now = tape[--left % {kept}], next = {{}};",
            *(f"    {TYPES[work.arguments[k][1]]} g{k}[{sizes[k] or 1}];" for _, k in fixed),
            f"    {self.call(back, [names.get(k, f'a{k}') for k in back.reads] + found)};",
            *(f"    add(r{place}, g{k}, {sizes[k]});" for place, k in fixed),
            "  }",
            "} while (left);",
            *(
                f"copy(r{place}, seed.a{k}, {sizes[k]});"
                for place, k in enumerate(work.reached)
                if k in work.carried
            ),
            "return false;",
        ]
