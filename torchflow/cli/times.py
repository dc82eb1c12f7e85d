"""A column of times, as the intervals between its rows."""

import statistics
from collections import deque
from datetime import datetime, timedelta
from decimal import Decimal

from .cells import clock, exact_number, moment


def kind_of_time(text: str) -> str:
    """Return "number", "clock" or "date"."""
    if any(exact_number(text, mark) is not None for mark in ".,"):
        return "number"
    return "date" if clock(text) is None else "clock"


class Timeline:
    """Follows times of one kind, under one decimal mark or date order."""

    def __init__(self, kind: str, convention: str) -> None:
        self.kind, self.convention = kind, convention
        self.now: Decimal | None = None
        self.zoned = False
        self.intervals: deque[float] = deque(maxlen=10_000)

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

    def later(self, intervals: int) -> str:
        """Return the time that many typical intervals from now."""
        then = (self.now or Decimal(0)) + (intervals and intervals * Decimal(repr(self.typical)))
        if self.kind == "number":
            return repr(float(then)).removesuffix(".0")
        if self.kind == "clock":
            return f"{then // 3600}:{then % 3600 // 60:02}:{then % 60:06.3f}".removesuffix(".000")
        return (
            datetime(1970, 1, 1) + timedelta(seconds=float(then))
        ).isoformat() + "Z" * self.zoned

    def advance(self, text: str, place: str) -> float:
        """Return the interval since the time before, or zero at first."""
        if self.kind == "date":
            now, zoned = moment(text, self.convention) or (None, False)
        else:
            now = clock(text) if self.kind == "clock" else exact_number(text, self.convention)
            zoned = False
        if now is None:
            raise ValueError(f"{place}: {text[:40]!r} is not a time like those before it.")
        if self.now is not None and zoned != self.zoned:
            raise ValueError(f"{place}: some times have a time zone and some do not.")
        interval = 0 if self.now is None else now - self.now
        if interval < 0:
            more = "" if self.kind == "number" else ", or add dates if they pass midnight"
            raise ValueError(
                f"{place}: time goes backwards at {text!r}. Sort the rows by time{more}."
            )
        self.now, self.zoned = now, zoned
        if interval:
            self.intervals.append(float(interval))
        return float(interval)
