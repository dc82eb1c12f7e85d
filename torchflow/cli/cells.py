"""What the text of a cell means, under a given convention for numbers and dates."""

import math
import re
import unicodedata
import warnings
from datetime import UTC, datetime
from decimal import Decimal
from functools import lru_cache

from dateutil import parser

_MISSING = frozenset(
    [
        "",
        "na",
        "n/a",
        "#n/a",
        "#na",
        "#nv",
        "nan",
        "-nan",
        "<na>",
        "null",
        "none",
        "-",
        "–",
        "—",
        ".",
    ]
)
_NUMBERS = {
    mark: re.compile(
        rf"[-+]?(?:\d+|"
        rf"[1-9]\d{{0,2}}(?P<gap>[{other} '’])\d{{3}}(?:(?P=gap)\d{{3}})*|(?=[{mark}]\d))"
        rf"(?:[{mark}]\d*)?(?:[eE][-+]?\d+)?"
    )
    for mark, other in (".,", ",.")
}
_CLOCK = re.compile(r"(\d+):([0-5]\d)(?::([0-5]\d))?([.,]\d+)?")
_DATE = re.compile(r"(?<![\d:.])(\d{1,4})([-/.])(\d{1,2})\2(\d{1,4})(?![\d:])")
_UNIT = re.compile(
    r"[\[(].{0,30}[\])]|(?:1/|10\^|[^\W\d]|[%°$€£‰])(?:[^\d]|(?<=[^\d\s])-?\d(?!\d)){0,23}"
)
_LOOKALIKES = {0x2212: "-", 0x200B: ""} | {0xFF00 + i: chr(0x20 + i) for i in range(1, 95)}
_EPOCH = datetime(1970, 1, 1, tzinfo=UTC)


def _clean(text: str) -> str:
    if not text.isascii():
        text = "".join(c if unicodedata.category(c) != "Zs" else " " for c in text)
        text = text.translate(_LOOKALIKES).strip()
    return text.removeprefix("'") if text[:2] != '="' else text[2:].removesuffix('"')


def exact_number(text: str, mark: str) -> Decimal | None:
    """Read a number whose decimal mark is ``mark``. Return None if it is not one."""
    text = _clean(text)
    if not (match := _NUMBERS[mark].fullmatch(text)):
        return None
    return Decimal(text.replace(match["gap"] or " ", "").replace(",", "."))


def is_missing(text: str) -> bool:
    """Return whether a cell is empty, or has one of the usual marks for no value."""
    return text.casefold() in _MISSING


def is_unit(text: str) -> bool:
    """Return whether a cell looks like m/s, [kg], °C, % or 1/s, and not like a damaged number."""
    return bool(_UNIT.fullmatch(text)) and not re.fullmatch(r"inf(inity)?", text, re.IGNORECASE)


def number(text: str, mark: str) -> float | None:
    """Read a finite number, or NaN for a missing one. Return None if it is neither."""
    if is_missing(text):
        return math.nan
    exact = exact_number(text, mark)
    return float(exact) if exact is not None and math.isfinite(exact) else None


def clock(text: str) -> Decimal | None:
    """Read h:mm, h:mm:ss, h:mm:ss.f or m:ss.f as seconds."""
    if not (match := _CLOCK.fullmatch(_clean(text))):
        return None
    first, second, third, fraction = match.groups()
    whole = 60 * int(first) + int(second)
    if third or not fraction:
        whole = 60 * whole + int(third or 0)
    return whole + Decimal((fraction or "0").replace(",", "."))


@lru_cache(maxsize=4)  # checking a file reads each cell twice in a row
def moment(text: str, order: str) -> tuple[Decimal, bool] | None:
    """Read a date or time as seconds, and whether it has a zone. ``order`` is like "dmy"."""
    text = _clean(text)
    if match := _DATE.search(text):
        fields = dict(zip("ymd" if len(match[1]) > 2 else order, match.group(1, 3, 4), strict=True))
        year = int(fields["y"])
        if len(fields["y"]) <= 2:
            year = parser.parserinfo().convertyear(year)
        if int(fields["m"]) > 12 or len(fields["d"]) > 2:
            return None
        text = text.replace(match[0], f"{year:04}-{fields['m']:0>2}-{fields['d']:0>2}", 1)
    elif not re.search(r"\d:\d\d|[a-zA-Z]{3}.*\d|\d.*[a-zA-Z]{3}|^\d{4}-\d\d$|^\d{8}T", text):
        return None
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("error")  # a zone that dateutil does not know would be dropped
            parsed = parser.parse(text, default=datetime(2000, 1, 1))
    except (ValueError, OverflowError, Warning):
        return None
    span = (parsed if parsed.tzinfo else parsed.replace(tzinfo=UTC)) - _EPOCH
    fraction = re.search(r":\d\d[.,](\d+)", text)  # in full; datetime stops at microseconds
    seconds = span.days * 86400 + span.seconds + Decimal(f"0.{fraction[1] if fraction else 0}")
    return seconds, parsed.tzinfo is not None
