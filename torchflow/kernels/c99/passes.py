"""Write a pass of a scalar program as a C99 function."""

import math
from typing import Any

import numpy as np
import torch

from ..cuda.passes import MOST_HELD_BACK, TYPES, Statements, expression
from ..native.matrices import Name, Writer, function_for
from ..tracing.program import Node
from ..tracing.trace import Pass
from .branches import blocks_of

_LIBM = {"abs": "fabs", "round": "rint"}


def literal(number: Any, dtype: torch.dtype) -> str:
    """Return a constant as C, in the fewest digits that give it exactly."""
    if not dtype.is_floating_point:
        least = dtype != torch.bool and number == torch.iinfo(dtype).min
        return f"({int(number) + least}{'LL' * (dtype == torch.int64)}{' - 1' * least})"
    if not math.isfinite(number):
        return f"(({TYPES[dtype]}){'-' * (number < 0)}{'NAN' if number != number else 'INFINITY'})"
    text = f"{np.float32(number)!s}f" if dtype == torch.float32 else repr(float(number))
    return f"({text})" if text[0] == "-" else text


def _in_libm(name: str, kind: str) -> str:
    if name in ("fma", "binomial"):
        return f"{name}_{kind}"
    return _LIBM.get(name, name) + "f" * (kind == "F32")


class _Writer(Writer):
    """Gathers a matrix routine's statements. C must be told which values are whole numbers."""

    storage = "static"

    def __init__(self, kind: str) -> None:
        super().__init__(kind)
        self.reals = set[str]()

    def declared(self, name: Name, form: str, operands: Any) -> str:
        real = any(isinstance(x, float) or str(x) in self.reals for x in operands)
        whole = any(f"{{}} {test} {{}}" == form for test in ("<", ">", "==", "&"))
        if not whole and (real or "[" in form or "splat" in form):
            self.reals.add(str(name))
        return "V" if str(name) in self.reals else "int"

    def call(self, name: str, *operands: Any) -> Name:
        return self.new(
            f"{_in_libm(name, self.kind)}({', '.join(['{}'] * len(operands))})", *operands
        )


class Function(Statements):
    """A pass as a function of the inputs ``ak`` and the outputs ``rk``. It returns 1 on a fault."""

    longest_part = 10**9

    def __init__(self, work: Pass) -> None:
        self.work = work
        super().__init__(work)
        kinds = [f"const {TYPES[dtype]} *a{k}" for k, (_, dtype) in enumerate(work.inputs)]
        kinds += [f"{TYPES[output.dtype]} *r{k}" for k, output in enumerate(work.outputs)]
        unused = [f"(void)r{k};" for k, output in enumerate(work.outputs) if not output.values]
        body = ["int fault = 0;", *unused, *self.parts[0], "return fault;"]
        self.text = f"({', '.join(kinds) or 'void'}) {{\n  " + "\n  ".join(body) + "\n}\n"

    literal = staticmethod(literal)

    def _compute_all(self, values: list[int], stored: list[int]) -> None:
        blocks = blocks_of(self.work, values)
        leaving = {v for _, b in blocks for node in b.values() for v in node.operands if v not in b}
        for guard, block in blocks:
            names, lines = self.names, self.lines
            if guard:  # what is named inside it is unknown outside
                self.names, self.lines = dict(names), []
            for value, node in block.items():
                self._compute(value, node)
                if len(stored) > MOST_HELD_BACK:
                    self._store(value)
            if guard:
                for value in filter(leaving.__contains__, block):
                    names[value] = name = f"kept{len(names)}"
                    lines.append(f"{TYPES[block[value].result_dtype]} {name} = 0;")
                    self.lines.append(f"{name} = {self.names[value]};")
                lines.append(f"if ({' && '.join(names[k] for k in sorted(guard))}) {{")
                self.names, self.lines = names, [*lines, *(f"  {x}" for x in self.lines), "}"]

    @staticmethod
    def expression(node: Node) -> str:
        op, kind = node.op, TYPES[node.dtype]
        if op == "cast" and kind[0] == "F" and node.detail in (torch.int32, torch.int64):
            most = literal(torch.iinfo(node.detail).max, node.dtype)
            fits = f"{_in_libm('abs', kind)}({{0}}) < {most}"
            return f"{fits} ? ({TYPES[node.detail]}){{0}} : 0"
        if op == "fnma":
            return f"fma_{kind}(-{{0}}, {{1}}, {{2}})"
        form = expression(node)
        return _in_libm(op, kind) + form[1 + len(op) :] if form.startswith(f"v{op}(") else form

    def call(self, value: int, node: Node) -> None:
        (routine, sizes, count), kind = node.detail, TYPES[node.dtype]
        if routine == "matmul":
            n, k, m = sizes
            halves = (node.operands[: n * k], (n, k)), (node.operands[n * k :], (k, m))
            arrays, (a, b) = zip(
                *(
                    self._matrix(*half, node.dtype, letter)
                    for half, letter in zip(halves, "ab", strict=True)
                ),
                strict=True,
            )
            statement = f"{''.join(arrays)}product_{kind}({a}, {b}, {n}, {k}, {m}, {{}});"
            self.routines[f"PRODUCT({kind})"] = None
        else:
            function, text = function_for(routine, sizes, kind, _Writer)
            self.routines[text] = None
            statement = f"{self._array('a', node.operands, node.dtype)}{function}(a, {{}});"
        self.names[value] = name = f"v{len(self.names)}"
        head, _, tail = statement.rpartition("{}")
        self.lines.append(f"{kind} {name}[{count}]; {{ {head}{name}{tail} }}")

    def _array(self, name: str, values: Any, dtype: torch.dtype) -> str:
        return f"{TYPES[dtype]} {name}[] = {{{', '.join(self.name(v, dtype) for v in values)}}}; "

    def _matrix(
        self, values: Any, shape: tuple[int, int], dtype: torch.dtype, letter: str
    ) -> tuple[str, str]:
        """Return any array to declare, and a pointer with its strides. Weights stay in place."""
        grid = np.reshape(values, shape)
        if (
            grid.max() < 0
            and (found := self.program.locate(int(grid.min())))[0]
            == self.program.locate(int(grid.max()))[0]
        ):
            places = -1 - grid - self.program.input_starts[found[0]]
            steps = [
                int(places[min(1, shape[0] - 1), 0] - places[0, 0]),
                int(places[0, min(1, shape[1] - 1)] - places[0, 0]),
            ]
            if (places == places[0, 0] + np.tensordot(steps, np.indices(shape), 1)).all():
                return "", f"a{self.ports[found[0]]} + {places[0, 0]}, {steps[0]}, {steps[1]}"
        return self._array(letter, values, dtype), f"{letter}, {shape[1]}, 1"
