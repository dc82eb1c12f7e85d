"""A table's columns as numbers. One pass checks the whole file and settles its conventions."""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from decimal import Decimal
from functools import partial
from pathlib import Path
from typing import Any

from .cells import clock, exact_number, moment, number
from .output import as_text
from .table import Table


class _Convention:
    """Rival ways to read cells. A cell that one of them cannot read rules it out."""

    def __init__(
        self, readers: dict[str, Callable[[str], Any]], expected: str, option: str
    ) -> None:
        self.readers, self.expected, self.option = readers, expected, option
        self.disputes: dict[tuple[str, str], str] = {}

    def observe(self, text: str, place: Callable[[], str]) -> None:
        """Take a cell as evidence."""
        values = {name: reader(text) for name, reader in self.readers.items()}
        kept = [name for name, value in values.items() if value is not None]
        if not kept:
            raise ValueError(f"{place()}: {text[:40]!r} is not {self.expected}.")
        if len(kept) < len(values):
            self.readers = {name: self.readers[name] for name in kept}
        for i, one in enumerate(kept):
            for other in kept[:i]:
                if repr(values[one]) != repr(values[other]) and (other, one) not in self.disputes:
                    self.disputes[other, one] = f"{place()}: {text!r}"

    def settle(self, usual: str | None = None) -> str:
        """Return the one reading left, or ``usual`` if that is among several."""
        if usual in self.readers:
            return str(usual)
        for (one, other), where in self.disputes.items():
            if one in self.readers and other in self.readers:
                raise ValueError(
                    f"{where} can be read with {self.option} {one!r} or {other!r}. Pass one."
                )
        return next(iter(self.readers))


@dataclass(frozen=True)
class Row:
    """One time step: its line, its time as the output is to show it, and its numbers."""

    line: int
    time: str
    observations: list[float]
    inputs: list[float]
    truth: list[float]


class Recording:
    """Checks every cell when it is made, and then streams rows.

    Args:
        path: The file.
        observations: Names of columns in which values may be missing.
        inputs: Names of columns in which they may not.
        truth: Like ``observations``.
        time: The column whose intervals are appended to the inputs.
        encoding: Overrides the guess.
        decimal: "." or ",".
        date_order: "dmy", "mdy" or "ymd".
    """

    def __init__(
        self,
        path: Path,
        observations: Sequence[str],
        inputs: Sequence[str] = (),
        truth: Sequence[str] = (),
        time: str | None = None,
        encoding: str | None = None,
        decimal: str | None = None,
        date_order: str | None = None,
    ) -> None:
        self.time, self.numeric = time, [*observations, *inputs, *truth]
        self.inputs = slice(len(observations), len(observations) + len(inputs))
        self.table = Table(path, [*self.numeric, *([time] if time else [])], encoding)
        marks = _Convention(
            {mark: partial(number, mark=mark) for mark in decimal or ".,"},
            "a finite number with the decimal mark of the cells before it; "
            "for a missing value, leave the cell empty",
            "--decimal",
        )
        orders = [date_order] if date_order else ["dmy", "mdy", "ymd"]
        dates = _Convention(
            {order: partial(moment, order=order) for order in orders},
            "a number, date or clock time like those before it",
            "--date-order",
        )
        self.length, self.kind = 0, ""
        for line, cells in self.table.rows():
            self.length += 1
            for name, text in zip(self.numeric, cells, strict=False):
                if text:
                    marks.observe(text, partial(self._place, line, name))
            if time:
                self.kind = self.kind or _kind_of_time(cells[-1])
                if self.kind != "clock":
                    convention = marks if self.kind == "number" else dates
                    convention.observe(cells[-1], partial(self._place, line, time))
        if not self.length:
            raise ValueError(f"{path} has a header but no rows.")
        # Where commas part the cells, 1.234 has a decimal point. Elsewhere it may be a thousand.
        pointed = any("." in where.rpartition(": ")[2] for where in marks.disputes.values())
        self.mark = marks.settle("." if self.table.delimiter != ";" and pointed else None)
        self.order = dates.settle()
        for _ in self:  # now that cells can be read, check inputs and times
            pass

    def __iter__(self) -> Iterator[Row]:
        before: tuple[Decimal, bool] | None = None
        for line, cells in self.table.rows():
            values = [number(text, self.mark) for text in cells[: len(self.numeric)]]
            numbers = [value for value in values if value is not None]
            if len(numbers) < len(values):
                raise ValueError(
                    f"{self.table.path}, line {line}: the file changed while it was read."
                )
            inputs, shown = numbers[self.inputs], ""
            for name, value in zip(self.numeric[self.inputs], inputs, strict=True):
                if math.isnan(value):
                    raise ValueError(f"{self._place(line, name)}: an input cannot be missing.")
            if self.time:
                now = self._time(cells[-1], before, self._place(line, self.time))
                inputs.append(float(now[0] - (before or now)[0]))
                before, shown = (
                    now,
                    repr(float(now[0])).removesuffix(".0")
                    if self.kind == "number"
                    else as_text(cells[-1]),
                )
            yield Row(
                line, shown, numbers[: self.inputs.start], inputs, numbers[self.inputs.stop :]
            )

    def _time(
        self, text: str, before: tuple[Decimal, bool] | None, place: str
    ) -> tuple[Decimal, bool]:
        if self.kind == "date":
            now = moment(text, self.order)
        else:
            value = clock(text) if self.kind == "clock" else exact_number(text, self.mark)
            now = None if value is None else (value, False)
        if now is None:
            raise ValueError(f"{place}: {text[:40]!r} is not a time like those before it.")
        if before and before[1] != now[1]:
            raise ValueError(f"{place}: some times have a time zone and some do not.")
        if before and now[0] < before[0]:
            advice = "Sort the rows by time" + (
                ", or add dates if they pass midnight." if self.kind != "number" else "."
            )
            raise ValueError(f"{place}: time goes backwards at {text!r}. {advice}")
        return now

    def _place(self, line: int, name: str) -> str:
        return f"{self.table.path}, line {line}, column {name!r}"


def _kind_of_time(text: str) -> str:
    if any(exact_number(text, mark) is not None for mark in ".,"):
        return "number"
    return "date" if clock(text) is None else "clock"
