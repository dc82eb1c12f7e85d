"""Write a scalar program as C++ in which each scalar is a SIMD vector of particles."""

from collections.abc import Sequence

import torch
from torch import Tensor

from ..tracing.program import Program, TooLarge, Unsupported

_STATEMENTS_PER_FUNCTION = 300  # compilers take quadratic time on longer ones
_MAX_STATEMENTS = 60_000
_TYPES = {
    torch.float64: "double",
    torch.float32: "float",
    torch.int64: "int64_t",
    torch.int32: "int32_t",
    torch.bool: "bool",
}


def _type(tensor: Tensor) -> str:
    if tensor.dtype not in _TYPES:
        raise Unsupported(f"it has a {tensor.dtype} tensor")
    return _TYPES[tensor.dtype]


class _Body:
    """The program's live nodes as statements. Values pass between functions in slots ``s[i]``."""

    def __init__(self, program: Program, rows: int, results: Sequence[int]) -> None:
        self.program, self.rows = program, rows
        self.size = program.input_starts[rows]
        self.slots = {-1 - index: index for index in range(self.size)}
        order = self._live(results)
        self.part = {value: i // _STATEMENTS_PER_FUNCTION for i, value in enumerate(order)}
        self.parts: list[list[str]] = [[] for _ in range(max(self.part.values(), default=0) + 1)]
        self.copies: dict[int, list[int]] = {}
        self.blocks: dict[int, int] = {}
        for value in order:
            self._emit(value)
        self.output_start = self._reserve(len(results))
        self.parts.append(self._place(results, self.output_start))

    def _live(self, results: Sequence[int]) -> list[int]:
        live = set(results)
        for value in reversed(range(len(self.program.nodes))):
            if value in live:
                live.update(self.program.nodes[value].operands)
        if len(live) > _MAX_STATEMENTS:
            raise TooLarge(f"it has {len(live)} operations per particle")
        return sorted(v for v in live if v >= 0 and v not in self.program.constants)

    def _reserve(self, count: int) -> int:
        self.size += count
        return self.size - count

    def _slot(self, value: int) -> int:
        """Return a slot that holds the value, storing it there when it is made."""
        if value not in self.slots:
            self.slots[value] = self._reserve(1)
            home = self.parts[self.part.get(value, 0)]
            store = f"s[{self.slots[value]}] = {self._local(value)};"
            home.insert(len(home) if value in self.part else 0, store)
        return self.slots[value]

    def _local(self, value: int) -> str:
        if value in self.program.constants:
            return self.program.nodes[value].code
        return (
            "splat(INPUT{}[{}])".format(*self.program.locate(value)) if value < 0 else f"v{value}"
        )

    def _name(self, value: int, part: int) -> str:
        elsewhere = value in self.slots or self.part.get(value, part) != part
        return f"s[{self._slot(value)}]" if elsewhere else self._local(value)

    def _place(self, values: Sequence[int], start: int) -> list[str]:
        """Return a statement that lines values up in consecutive slots."""
        table = ", ".join(str(self._slot(value)) for value in values)
        copy = f"place(s, {start}, from, {len(values)});"
        return [f"{{ static const int from[] = {{{table}}}; {copy} }}"]

    def _emit(self, value: int) -> None:
        node, part = self.program.nodes[value], self.part[value]
        if node.results:
            start = self._reserve(len(node.operands))
            self.blocks[value] = self._reserve(node.results)
            lines = self._place(node.operands, start)
            self.parts[part] += [*lines, f"{node.code}(s + {start}, s + {self.blocks[value]});"]
        elif node.code.startswith("result "):
            self.slots[value] = self.blocks[node.operands[0]] + int(node.code.split()[1])
        else:
            names = [self._name(operand, part) for operand in node.operands]
            self.parts[part].append(f"const V v{value} = {node.code.format(*names)};")


def generate(
    program: Program,
    rows: Sequence[Tensor],
    captured: Sequence[Tensor],
    outputs: Sequence[Tensor],
    results: Sequence[Sequence[int]],
    summed: Sequence[bool],
) -> tuple[str, int]:
    """Return the source, which follows ``runtime.h``, and its number of statements.

    Args:
        program: Its inputs are ``rows`` and then ``captured``.
        rows: One example row of each argument.
        captured: Tensors that all rows share.
        outputs: One example row of each output.
        results: The values of each output.
        summed: For each output, whether it is added up over rows.
    """
    body = _Body(program, len(rows), [value for values in results for value in values])
    inputs = [*rows, *captured]
    if any(f"INPUT{i}," in node.code for node in program.nodes for i in range(len(rows))):
        raise Unsupported("it indexes an argument at run time")
    lines = [
        f"#define INPUT{i} ((const {_type(tensor)}*) frame.pointers[{i}])"
        for i, tensor in enumerate(inputs)
    ]
    for index, part in enumerate(body.parts):
        lines += [f"SEPARATE void part{index}(V* __restrict s, Frame& frame) {{", *part, "}"]
    lines.append("static void block(V* s, Frame& frame) {")
    for i, row in enumerate(rows):
        lines.append(f"load(INPUT{i}, {i}, {row.numel()}, s + {program.input_starts[i]}, frame);")
    lines += [f"part{index}(s, frame);" for index in range(len(body.parts))]
    start = body.output_start
    for i, (output, total) in enumerate(zip(outputs, summed, strict=True), len(inputs)):
        action, kind = ("accumulate", "double") if total else ("store", _type(output))
        lines.append(
            f"{action}(({kind}*) frame.pointers[{i}], {output.numel()}, s + {start}, frame);"
        )
        start += output.numel()
    lines += ["}", f"ENTRY_POINT({body.size})"]
    return "\n".join(lines), len(body.part)
