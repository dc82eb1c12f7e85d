"""Write a matrix routine as a C++ function, with its loops as loops."""

from collections.abc import Callable, Iterator
from functools import cache, partialmethod
from typing import Any

from ..tracing.matrix_routines import ROUTINES


class Name:
    """A value, an index or an array. Each operation on it is a statement."""

    def __init__(self, writer: "Writer", text: str) -> None:
        self.writer, self.text = writer, text

    def __str__(self) -> str:
        return self.text

    def _apply(self, form: str, *others: Any) -> "Name":
        return self.writer.new(form, self, *others)

    def __setitem__(self, index: Any, value: Any) -> None:
        self.writer.lines.append(f"{self}[{index}] = {value};")

    __getitem__, __neg__ = partialmethod(_apply, "{}[{}]"), partialmethod(_apply, "-{}")
    __add__ = __radd__ = partialmethod(_apply, "{} + {}")
    __mul__ = __rmul__ = partialmethod(_apply, "{} * {}")
    __sub__, __rsub__ = partialmethod(_apply, "{} - {}"), partialmethod(_apply, "{1} - {0}")
    __truediv__ = partialmethod(_apply, "{} / {}")
    __rtruediv__, __and__ = partialmethod(_apply, "{1} / {0}"), partialmethod(_apply, "{} & {}")
    __lt__, __gt__ = partialmethod(_apply, "{} < {}"), partialmethod(_apply, "{} > {}")
    __eq__: Any = partialmethod(_apply, "{} == {}")


class Writer:
    """The ``Machine`` that gathers statements."""

    storage = "SEPARATE"  # what a function's definition starts with

    def __init__(self, kind: str) -> None:
        self.kind, self.single, self.lines = kind, kind == "F32", list[str]()

    def new(self, form: str, *operands: Any) -> Name:
        texts = [f"splat(V, {x})" if isinstance(x, float) else x for x in operands]
        name = Name(self, f"t{len(self.lines)}")
        self.lines.append(
            f"const {self.declared(name, form, operands)} {name} = {form.format(*texts)};"
        )
        return name

    def declared(self, name: Name, form: str, operands: Any) -> str:
        """Return the type of a new value."""
        return "auto"

    def _block(self, opening: str, value: Any = None) -> Iterator[Any]:
        self.lines.append(opening + " {")
        yield value
        self.lines.append("}")

    def range(self, start: Any, stop: Any, step: int = 1) -> Iterator[Any]:
        i = Name(self, f"i{len(self.lines)}")
        return self._block(f"for (int {i} = {start}; {i} < {stop}; {i} += {step})", i)

    def if_any(self, condition: Any) -> Iterator[None]:
        return self._block(f"if (any({condition}))")

    def repeat(self, most: int, work: Callable[[], Any], *arrays: Any) -> None:
        for _ in self.range(0, most):
            self.lines.append(f"if (!any({work() > 0})) break;")

    def array(self, *numbers: float) -> Name:
        name = Name(self, f"t{len(self.lines)}")
        self.lines.append(f"V {name}[] = {{{', '.join(f'splat(V, {x})' for x in numbers)}}};")
        return name

    def least(self, index: Any, limit: int) -> Name:
        return self.new("{0} < {1} ? {0} : {1}", index, limit)

    def unit(self, i: Any, j: Any) -> Name:
        return self.new("splat(V, {} == {})", i, j)

    def where(self, condition: Any, chosen: Any, other: Any) -> Name:
        return self.new("{} ? {} : {}", condition, chosen, other)

    def call(self, name: str, *operands: Any) -> Name:
        return self.new(f"v{name}({', '.join(['{}'] * len(operands))})", *operands)


@cache
def function_for(
    routine: str, sizes: tuple[int, ...], kind: str, language: type[Writer] = Writer
) -> tuple[str, str]:
    """Return the name and the text of a routine for values of one ``kind``."""
    writer, name = language(kind), "_".join(map(str, (routine, *sizes, kind)))
    ROUTINES[routine](writer, Name(writer, "a"), Name(writer, "out"), *sizes)
    opening = f"{writer.storage} void {name}({kind}* a, {kind}* out) {{ typedef {kind} V;"
    return name, "\n".join([opening, *writer.lines, "}"])
