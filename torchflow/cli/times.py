"""Times as people write them, and one reading for a whole column, or an error that says why not."""

import calendar
import re
import statistics
from collections import deque
from collections.abc import Callable, Iterable
from datetime import datetime, timedelta
from decimal import Decimal
from functools import partial

from dateutil.relativedelta import relativedelta

from .cells import Convention, clock, exact_number
from .dates import EPOCH, NO_YEAR, Moment, is_compact, moment

_LEAP_DAY = datetime(NO_YEAR, 2, 29)
_EXPECTED = "a number, date or clock time like those before it"
_DAY_FIRST = re.compile(r"\d\d?\W*[a-z]{3,9}\W*\d\d(?![\d:])", re.IGNORECASE)  # 05-Jan-24


def kind_of_time(text: str) -> str:
    """Return "number", "clock" or "date"."""
    if any(exact_number(text, mark) is not None for mark in ".,"):
        return "number"
    return "date" if clock(text, "m:ss") is None else "clock"


class _Months:
    """Follows dates for as long as they fall on one day of the month, or on its last."""

    def __init__(self) -> None:
        self.days, self.steps = {*range(1, 32)}, deque[int](maxlen=10_000)

    def add(self, before: datetime | None, now: datetime) -> None:
        last = calendar.monthrange(now.year, now.month)[1]
        self.days = {day for day in self.days if min(day, last) == now.day}
        if before and before.time() != now.time():
            self.days.clear()
        elif before and before != now:
            self.steps.append(12 * (now.year - before.year) + now.month - before.month)

    def later(self, now: datetime, intervals: int) -> datetime | None:
        if not (self.days and self.steps):
            return None
        months = intervals * statistics.median_low(self.steps)
        return now + relativedelta(months=months, day=max(self.days))


class Timeline:
    """Follows times of one kind, under one decimal mark, date order or form of clock."""

    def __init__(self, kind: str, convention: str) -> None:
        self.kind, self.convention = kind, convention
        self.now: Decimal | None = None
        self.moment: Moment | None = None
        self.intervals: deque[float] = deque(maxlen=10_000)
        self.months = _Months()

    @property
    def typical(self) -> float:
        """The median of the latest intervals that were not zero."""
        return statistics.median(self.intervals or [0])

    def describe(self) -> str:
        """Say what unit the model's intervals were in."""
        if self.kind != "number":
            return f"in seconds; the typical interval is {self.typical:g}"
        serial = self.now is not None and 20_000 < self.now < 80_000 and self.typical <= 366
        hint = ". If these are a spreadsheet's dates, that unit is the day" * serial
        return f"in the file's own unit; the typical interval is {self.typical:g}{hint}"

    def ahead(self, intervals: int) -> Decimal:
        """Return the length of the next intervals: typical ones, or months of the calendar."""
        if self.moment and (then := self.months.later(self.moment.date, intervals)):
            return Decimal(86400 * (then - self.moment.date).days)
        return intervals * Decimal(repr(self.typical)) if intervals else Decimal(0)

    def later(self, intervals: int) -> str:
        """Return the time that many intervals from now."""
        then = (self.now or Decimal(0)) + self.ahead(intervals)
        if self.kind == "number":
            return repr(float(then)).removesuffix(".0")
        if self.moment is None:
            return f"{then // 3600}:{then % 3600 // 60:02}:{then % 60:06.3f}".removesuffix(".000")
        zone = "Z" * (self.moment.offset is not None)
        return (EPOCH + timedelta(seconds=float(then))).isoformat() + zone

    def advance(self, text: str, place: str) -> float:
        """Return the interval since the time before, or zero at first."""
        if self.kind == "date":
            found = moment(text, self.convention)
            now = found and self._follow(found, place)
        else:
            now = (clock if self.kind == "clock" else exact_number)(text, self.convention)
        if now is None:
            raise ValueError(f"{place}: {text[:40]!r} is not a time like those before it.")
        interval = 0 if self.now is None else now - self.now
        if interval < 0:
            dated = self.kind == "number" or (self.moment and "y" in self.moment.parts)
            more = "" if dated else ", or add whole dates if they pass midnight or the new year"
            raise ValueError(
                f"{place}: time goes backwards at {text!r}. Sort the rows by time{more}."
            )
        self.now = now
        if interval:
            self.intervals.append(float(interval))
        return float(interval)

    def _follow(self, now: Moment, place: str) -> Decimal:
        """Return a moment's seconds, if it leaves no doubt about the interval before it."""
        before, self.moment = self.moment, now
        if before and (before.offset is None) != (now.offset is None):
            raise ValueError(f"{place}: some times have a time zone and some do not.")
        if before and before.parts != now.parts:
            raise ValueError(f"{place}: some times have a year or a date, and some do not.")
        if before and now.parts == "m" and before.date < _LEAP_DAY and now.date.month > 2:
            raise ValueError(f"{place}: without a year, February may have 28 days or 29. Add it.")
        self.months.add(before and before.date, now.date)
        return now.wall - (now.offset or 0)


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
