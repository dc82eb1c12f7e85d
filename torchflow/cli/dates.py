"""What a cell says of a date and a time of day, under a given order of day, month and year.

Every part of the cell must find a place. A parser that guesses would read each cell in its own way.
"""

import re
from datetime import datetime, timedelta
from decimal import Decimal
from functools import lru_cache
from typing import NamedTuple

from dateutil.parser import parserinfo

from .cells import clean

EPOCH, NO_YEAR = datetime(1970, 1, 1), 2000

_PIVOT = 69  # the least two-digit year that is of the 1900s, as in POSIX
_NAMES = parserinfo()
_RESPELT = [  # as cameras, file names and ISO's basic form have them
    (re.compile(pattern, re.IGNORECASE), usual)
    for pattern, usual in (
        (r"^(\d{4}):(\d\d):(\d\d)(?=[ T]|$)", r"\1-\2-\3"),
        (r"^(\d{4})(\d\d)(\d\d)(?:[T _-]|(?=\d\d)|$)", r"\1-\2-\3T"),
        (r"^(\d{4})(\d\d)$", r"\1-\2"),
        (r"^([\d./-]{8,10})[T _-](\d\d)([-._]?)(\d\d)\3(\d\d)(?![\d:])", r"\1T\2:\4:\5"),
        (r"^([\d./-]{8,10})[T ](\d\d)(\d\d)?(?=$|Z|[+-]\d{4}$|\+)", r"\1T\2:\3"),
        (r"(T\d\d:)(?!\d)", r"\g<1>00"),
        (r"(\d{4}):(?=\d\d:\d\d:)", r"\1 "),
        (r"\b(\d\d?)h(\d\d)m?(?:(\d\d(?:\.\d+)?)s)?\b", r"\1:\2:\3"),
        (r"(:\d\d):(?!\d)", r"\1"),
        (r"(?<![\d:.])(\d\d?)(?= ?[ap]\.?m\b|h\b)h?", r"\1:00"),
        (r" \([a-z ]+\)$|\[[a-z_/]+\]$", ""),  # a zone's name, after its offset
    )
]
_TIME = re.compile(
    r"(?<![\d:])(?P<h>\d\d?):(?P<m>[0-5]\d)(?::(?P<s>[0-5]\d(?:[.,]\d+)?))?(?![\d:]|[.,]\d)"
    r"(?: ?(?P<half>[ap])(?:\.?m)?\b\.?)?"
    r"(?P<zone>(?: ?(?:Z|UTC?|GMT)\b)?"
    r"(?: ?(?P<sign>[-+])(?P<zh>\d\d?)(?::?(?P<zm>[0-5]\d))?(?![\d:]))?(?: \(?(?:UTC|GMT)\b\)?)?)",
    re.IGNORECASE,
)


class Moment(NamedTuple):
    """A time as the clock on the wall showed it.

    Attributes:
        wall: Seconds since 1970. A date without a year is in ``NO_YEAR``.
        offset: The zone's seconds ahead of UTC; None without a zone.
        parts: Which of "y" and "m", the year and the month, were given.
    """

    wall: Decimal
    offset: int | None
    parts: str

    @property
    def date(self) -> datetime:
        """The wall's date and time, to the microsecond."""
        return EPOCH + timedelta(seconds=float(self.wall))


def _roles(numbers: list[str], words: list[str], order: str, timed: bool) -> str | None:
    """Return a letter for what each number of a date is."""
    long = [len(number) == 4 for number in numbers]
    month = next((k for k, word in enumerate(words) if _NAMES.month(word)), None)
    if month is None:
        if len(numbers) == 3:
            return "ymd" if long[0] else order
        if len(numbers) == 2 and any(long):
            return None if timed else "ym" if long[0] else "my"
        return order.replace("y", "") if timed and len(numbers) == 2 else None if numbers else ""
    if len(numbers) == 2:
        return "yd" if long[0] or (order == "ymd" and month == 1 and not long[1]) else "dy"
    if len(numbers) != 1 or long[0]:
        return "y" if numbers else None
    surely_day = timed or len(numbers[0]) == 1 or len(words) > 2
    return "y" if not surely_day and order == ("ymd" if month else "dmy") else "d"


def _date(text: str, order: str, timed: bool) -> tuple[datetime, str] | None:
    """Return midnight of a date, and which parts it has."""
    words = re.findall(r"\d+|[^\W\d_]+", text)
    numbers = [word for word in words if word.isdecimal()]
    months = [month for word in words if (month := _NAMES.month(word))]
    idle = [w for w in words if _NAMES.jump(w) or _NAMES.weekday(w) is not None]
    if len(numbers) + len(months[:1]) + len(idle) < len(words) or not (words or timed):
        return None
    if not months and re.search(r"\d +\d", text) and not timed:  # such as 1 234 567
        return None
    if (roles := _roles(numbers, words, order, timed)) is None:
        return None
    fields = dict(zip(roles, numbers, strict=True))
    if any(len(text) not in (1, 2, 4 if role == "y" else 2) for role, text in fields.items()):
        return None
    year = int(written := fields.get("y", str(NO_YEAR)))
    year += 0 if len(written) == 4 else 1900 if year >= _PIVOT else 2000
    try:
        date = datetime(
            year, months[0] if months else int(fields.get("m", 1)), int(fields.get("d", 1))
        )
    except ValueError:
        return None
    return date, "y" * ("y" in fields) + "m" * bool(numbers)


@lru_cache(maxsize=4)  # checking a file reads each cell twice in a row
def moment(text: str, order: str) -> Moment | None:
    """Read a date, a time of day or both. ``order`` is like "dmy"."""
    text = clean(text)
    for pattern, usual in _RESPELT:
        text = pattern.sub(usual, text)
    seconds, offset = Decimal(0), None
    if time := _TIME.search(text):
        hour, text = int(time["h"]), f"{text[: time.start()]} {text[time.end() :]}"
        if hour > (12 if time["half"] else 23) or int(time["zh"] or 0) > 14:
            return None
        hour = hour % 12 + 12 * (time["half"] in "pP") if time["half"] else hour
        seconds = 3600 * hour + 60 * int(time["m"]) + Decimal((time["s"] or "0").replace(",", "."))
        if time["zone"]:
            ahead = 3600 * int(time["zh"] or 0) + 60 * int(time["zm"] or 0)
            offset = -ahead if time["sign"] == "-" else ahead
    if not (date := _date(text, order, bool(time))):
        return None
    return Moment(86400 * (date[0] - EPOCH).days + seconds, offset, date[1])


def is_compact(text: str) -> bool:
    """Return whether a whole number could be a date, such as 202401, 20240131 or 202401311200."""
    plausible = re.fullmatch(r"(19|20)\d{4}(\d\d){0,4}", text)
    return bool(plausible and moment(text, "ymd"))
