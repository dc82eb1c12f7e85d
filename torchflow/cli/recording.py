"""A table's columns as numbers. One pass checks the whole file and settles its conventions."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from pathlib import Path

from .cells import Convention, number
from .output import as_text
from .table import Table
from .times import TimeColumn, Timeline


@dataclass(frozen=True)
class Row:
    """One time step: its line, its time as the output is to show it, and its numbers."""

    line: int
    time: str
    observations: list[float]
    inputs: list[float]
    truth: list[float]


class Recording:
    """A data file's rows as numbers. Every cell is checked first, and rows are then streamed.

    Args:
        path: The file.
        observations: Names of columns in which values may be missing.
        inputs: Names of columns in which they may be only where the model does not use them.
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
        self.table = Table(
            path, [*self.numeric, *([time] if time else [])], encoding, bool(time or inputs)
        )
        marks = Convention(
            {mark: partial(number, mark=mark) for mark in decimal or ".,"},
            "a finite number with the decimal mark of the cells before it; "
            "for a missing value, leave the cell empty",
            "--decimal",
        )
        self.length, column = 0, None
        for line, cells in self.table.rows(timed=bool(time)):
            self.length += 1
            for name, text in zip(self.numeric, cells, strict=False):
                if text:
                    marks.observe(text, partial(self.place, line, name))
            if time:
                column = column or TimeColumn(cells[-1], marks, date_order)
                column.observe(cells[-1], partial(self.place, line, time))
        if not self.length:
            raise ValueError(f"{path} has a header but no rows.")
        # 1.234 has a decimal point, except between semicolons, where it may be over a thousand.
        pointed = any("." in text for _, text in marks.disputes.values())
        agreed = marks.consult(self.table.other_cells())
        self.mark = marks.settle(
            "." if self.table.delimiter != ";" and pointed and agreed else None
        )
        self._timeline = column and column.timeline(self.table.other_cells(), self.mark)

    def __iter__(self) -> Iterator[Row]:
        self.timeline = timeline = self._timeline() if self._timeline else Timeline("", "")
        for line, cells in self.table.rows(timed=bool(self.time)):
            values = [number(text, self.mark) for text in cells[: len(self.numeric)]]
            numbers = [value for value in values if value is not None]
            if len(numbers) < len(values):
                raise ValueError(
                    f"{self.table.path}, line {line}: the file changed while it was read."
                )
            inputs, shown = numbers[self.inputs], ""
            if self.time:
                inputs.append(timeline.advance(cells[-1], self.place(line, self.time)))
                shown = as_text(cells[-1])
                if timeline.kind == "number":
                    shown = timeline.later(0)
            yield Row(
                line, shown, numbers[: self.inputs.start], inputs, numbers[self.inputs.stop :]
            )

    def place(self, line: int, name: str) -> str:
        """Return the words that point to a cell."""
        return f"{self.table.path}, line {line}, column {name!r}"
