"""Write the work on one row as a CUDA function, which serves every place that does that work."""

import re
from collections.abc import Iterable, Sequence
from pathlib import Path

from ..native.loops import text_of
from ..schedule import Repeat, Work
from ..tracing.trace import Pass
from .passes import TYPES, Statements

_MOST_INLINED = 400  # operations
_TAPE_BYTES = 4096  # of a thread, for the rounds that a gradient goes back through


def header(name: str) -> str:
    """Return the text of one of this folder's CUDA files."""
    return Path(__file__).with_name(name).read_text()


def binomial_sampler() -> str:
    """Return the CUDA that draws binomial numbers."""
    return text_of("rejection.h") + header("binomial.cuh")


def indented(lines: Iterable[str], depth: int = 1) -> list[str]:
    """Return lines moved to the right."""
    return ["  " * depth + line for line in lines]


def _parameters(work: Work) -> dict[str, str]:
    """Return the type of the pointer to a row of each input, and of each output, by its name."""
    inputs = {f"a{k}": f"const {TYPES[dtype]}*" for k, (_, dtype) in enumerate(work.inputs)}
    return inputs | {f"r{k}": f"{TYPES[out.dtype]}*" for k, out in enumerate(work.outputs)}


class Functions:
    """Gathers the functions for some work, each once. Each returns whether it met a fault."""

    def __init__(self) -> None:
        self.names: dict[Work, str] = {}
        self.routines: dict[str, None] = {}
        self.lines: list[str] = []

    def call(self, work: Work, pointers: Sequence[str]) -> str:
        """Return a call of some work, given where a row of its inputs and then its outputs is."""
        if work not in self.names:
            self.names[work] = name = f"work{len(self.names)}"
            body = self._once(name, work) if isinstance(work, Pass) else self._rounds(work)
            self._define(name, _parameters(work), body, work.cost < _MOST_INLINED)
        return f"{self.names[work]}({', '.join(pointers)})"

    def text(self) -> str:
        """Return all the functions, after whatever they call."""
        own = "\n".join([*self.routines, *self.lines])
        return binomial_sampler() * ("vbinomial(" in own) + own

    def _define(self, name: str, parameters: dict[str, str], body: list[str], inline: bool) -> None:
        listed = ", ".join(f"{kind} {parameter}" for parameter, kind in parameters.items())
        opening = f"{'INLINE' if inline else 'SEPARATE'} bool {name}({listed}) {{"
        self.lines += [opening, *indented(["bool fault = false;", *body, "return fault;"]), "}", ""]

    def _once(self, name: str, work: Pass) -> list[str]:
        """Return the body for a pass. A long one calls a function for each of its parts."""
        statements = Statements(work)
        self.routines |= statements.routines
        if len(statements.parts) == 1:
            return statements.parts[0]
        fields = " ".join(f"{kind} of{kind}[{size}];" for kind, size in statements.slots.items())
        self.lines.append(f"struct {name}_slots {{ {fields} }};")
        body = [f"{name}_slots slots;"]
        for number, part in enumerate(statements.parts):
            used = set(re.findall(r"\b[ar]\d+\b", " ".join(part)))
            parameters = {k: kind for k, kind in _parameters(work).items() if k in used}
            parameters["slots"] = f"{name}_slots&"
            self._define(f"{name}_{number}", parameters, part, inline=False)
            body.append(f"fault |= {name}_{number}({', '.join(parameters)});")
        return body

    def _rounds(self, work: Repeat) -> list[str]:
        """Return the loop of a ``Repeat``. A thread just goes on until its own row is done."""
        carried = {k: work.arguments[k] for k in work.carried}
        fields = " ".join(
            f"{TYPES[dtype]} a{k}[{size or 1}];" for k, (size, dtype) in carried.items()
        )
        reads = [f"now.a{k}" if k in carried else f"a{k}" for k in work.forward.reads]
        call = self.call(work.forward, [*reads, "&more", *(f"next.a{k}" for k in carried)])
        start = [f"copy(now.a{k}, a{k}, {size});" for k, (size, _) in carried.items()]
        lines = [f"struct Carried {{ {fields} }} now, next;", "bool more;"]
        if work.backward:
            return lines + self._rounds_back(work, work.backward, start, call)
        lines += [*start, f"do fault = {call}, now = next; while (more && !fault);"]
        first = work.carried.start
        return lines + [f"copy(r{k - first}, now.a{k}, {n});" for k, (n, _) in carried.items()]

    def _rounds_back(self, work: Repeat, back: Pass, start: list[str], call: str) -> list[str]:
        """Go forward, keeping the last few rounds, and back through those, until none are left."""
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
            *indented(start),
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
        ]
