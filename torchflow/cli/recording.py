"""A table's columns as numbers. One pass checks the whole file and settles its conventions."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

from .cells import is_missing, moment, number
from .output import as_text
from .table import Table
from .times import Timeline, kind_of_time


class _Convention:
    """Rival ways to read cells. A cell that one of them cannot read rules it out."""

    def __init__(
        self, readers: dict[str, Callable[[str], Any]], expected: str, option: str
    ) -> None:
        self.readers, self.expected, self.option = readers, expected, option
        self.disputes: dict[tuple[str, str], tuple[str, str]] = {}  # the first place and text
        self.faults: dict[str, ValueError] = {}  # what is wrong with the file, if it is read so

    def observe(self, text: str, place: Callable[[], str]) -> None:
        """Rule out the conventions under which a cell cannot be read."""
        values = {name: reader(text) for name, reader in self.readers.items()}
        kept = [name for name, value in values.items() if value is not None]
        if not kept:
            raise ValueError(f"{place()}: {text[:40]!r} is not {self.expected}.")
        if len(kept) < len(values):
            self.readers = {name: self.readers[name] for name in kept}
        for i, one in enumerate(kept):
            for other in kept[:i]:
                if repr(values[one]) != repr(values[other]) and (other, one) not in self.disputes:
                    self.disputes[other, one] = place(), text

    def settle(self, usual: str | None = None) -> str:
        """Return the one reading left, or ``usual`` if that is among several."""
        for (one, other), (place, text) in self.disputes.items():
            if usual not in self.readers and one in self.readers and other in self.readers:
                raise ValueError(
                    f"{place}: {text!r} can be read with {self.option} {one!r} or {other!r}. "
                    "Pass one."
                )
        chosen = str(usual) if usual in self.readers else next(iter(self.readers))
        if chosen in self.faults:
            raise self.faults[chosen]
        return chosen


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
        self.table = Table(
            path, [*self.numeric, *([time] if time else [])], encoding, bool(time or inputs)
        )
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
        timelines: dict[str, Timeline] = {}
        for line, cells in self.table.rows():
            self.length += 1
            for name, text in zip(self.numeric, cells, strict=False):
                if text:
                    marks.observe(text, partial(self._place, line, name))
            self._require_inputs(line, cells)
            if time:
                self.kind = self.kind or kind_of_time(cells[-1])
                convention = marks if self.kind == "number" else dates
                if self.kind != "clock":
                    convention.observe(cells[-1], partial(self._place, line, time))
                for name in convention.readers.keys() - convention.faults.keys():
                    timeline = timelines.setdefault(name, Timeline(self.kind, name))
                    try:
                        timeline.advance(cells[-1], self._place(line, time))
                    except ValueError as fault:
                        convention.faults[name] = fault
        if not self.length:
            raise ValueError(f"{path} has a header but no rows.")
        # 1.234 has a decimal point, except between semicolons, where it may be over a thousand.
        pointed = any("." in text for _, text in marks.disputes.values())
        self.mark = marks.settle("." if self.table.delimiter != ";" and pointed else None)
        self.order = dates.settle()

    def __iter__(self) -> Iterator[Row]:
        self.timeline = timeline = Timeline(
            self.kind, self.mark if self.kind == "number" else self.order
        )
        for line, cells in self.table.rows():
            values = [number(text, self.mark) for text in cells[: len(self.numeric)]]
            numbers = [value for value in values if value is not None]
            if len(numbers) < len(values):
                raise ValueError(
                    f"{self.table.path}, line {line}: the file changed while it was read."
                )
            inputs, shown = numbers[self.inputs], ""
            if self.time:
                inputs.append(timeline.advance(cells[-1], self._place(line, self.time)))
                shown = as_text(cells[-1])
                if self.kind == "number":
                    shown = timeline.later(0)
            yield Row(
                line, shown, numbers[: self.inputs.start], inputs, numbers[self.inputs.stop :]
            )

    def _require_inputs(self, line: int, cells: list[str]) -> None:
        for name, text in zip(self.numeric[self.inputs], cells[self.inputs], strict=True):
            if is_missing(text):
                raise ValueError(f"{self._place(line, name)}: an input cannot be missing.")

    def _place(self, line: int, name: str) -> str:
        return f"{self.table.path}, line {line}, column {name!r}"
