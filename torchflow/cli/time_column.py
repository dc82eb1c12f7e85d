"""One reading for a whole column of times, or an error that names what leaves it in doubt."""

import re
from collections.abc import Callable, Iterable
from functools import partial

from .cells import clock
from .conventions import Convention
from .dates import is_compact, moment
from .times import Timeline, kind_of_time

_EXPECTED = "a number, date or clock time like those before it"
_DAY_FIRST = re.compile(r"\d\d?\W*[a-z]{3,9}\W*\d\d(?![\d:])", re.IGNORECASE)  # 05-Jan-24


class TimeColumn:
    """Is shown each cell of the column, and then gives the ``Timeline`` that reads them all.

    Args:
        first: Its first cell.
        marks: The file's convention for numbers.
        date_order: The order of day, month and year, if the user has given it.
    """

    def __init__(self, first: str, marks: Convention, date_order: str | None) -> None:
        self.kind, self.convention = kind_of_time(first), marks
        self.compact = is_compact(first) and len(marks.readers) > 1  # no --decimal says otherwise
        if is_compact(first) and date_order == "ymd":
            self.kind, self.compact = "date", False
        if self.kind == "clock":
            forms = {form: partial(clock, form=form) for form in ("h:mm", "m:ss")}
            self.convention = Convention(dict(forms), _EXPECTED, "")
        elif self.kind == "date":
            orders = ["dmy", "mdy"] + ["ymd"] * (not _DAY_FIRST.search(first))
            readers = {
                k: partial(moment, order=k) for k in ([date_order] if date_order else orders)
            }
            self.convention = Convention(dict(readers), _EXPECTED, "--date-order")
        self.timelines = {name: Timeline(self.kind, name) for name in self.convention.readers}
        self.before, self.carry = first, ""

    def observe(self, text: str, place: Callable[[], str]) -> None:
        """Take in the next cell."""
        convention = self.convention
        convention.observe(text, place)
        for name in convention.readers.keys() - convention.faults.keys():
            try:
                self.timelines[name].advance(text, place())
            except ValueError as fault:
                convention.faults[name] = fault
        self.compact = self.compact and len(text) == len(self.before) and is_compact(text)
        if self.compact and not self.carry and text[:-2] != self.before[:-2]:
            self.carry = f"{place()}: from {self.before} to {text}"
        self.before = text

    def timeline(self, others: Iterable[str], mark: str) -> Callable[[], Timeline]:
        """Return what makes a timeline, given the file's other cells and its decimal mark."""
        if self.compact and self.carry:
            raise ValueError(
                f"{self.carry} may be a step of the calendar, or of plain numbers. Pass "
                "--date-order ymd to read dates, or --decimal . to read numbers."
            )
        convention = self.convention
        if self.kind == "date":
            convention.consult(others)
            if any(t.moment and t.moment.parts == "m" for t in self.timelines.values()):
                convention.keep(
                    convention.readers.keys() - convention.faults.keys()
                )  # Jan 31, Feb 01
        chosen = mark if self.kind == "number" else convention.settle("h:mm")
        return partial(Timeline, self.kind, chosen)
