"""A column of times, as the intervals between its rows."""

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
        return float(interval)
