"""What the text of a cell means, under a given convention for numbers and clocks."""

import math
import re
import unicodedata
from decimal import Decimal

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
_UNIT = re.compile(
    r"[\[(].{0,30}[\])]|(?:1/|10\^|[^\W\d]|[%°$€£‰])(?:[^\d]|(?<=[^\d\s])-?\d(?!\d)){0,23}"
)
_LOOKALIKES = {0x2212: "-", 0x200B: ""} | {0xFF00 + i: chr(0x20 + i) for i in range(1, 95)}


def clean(text: str) -> str:
    """Return a cell without look-alike characters, or a spreadsheet's marks for text."""
    if not text.isascii():
        text = "".join(c if unicodedata.category(c) != "Zs" else " " for c in text)
        text = text.translate(_LOOKALIKES).strip()
    return text.removeprefix("'") if text[:2] != '="' else text[2:].removesuffix('"')


def exact_number(text: str, mark: str) -> Decimal | None:
    """Read a number whose decimal mark is ``mark``. Return None if it is not one."""
    text = clean(text)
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


def clock(text: str, form: str) -> Decimal | None:
    """Read h:mm:ss.f as seconds, or two fields in the ``form`` "h:mm" or "m:ss", as in 0:58.5."""
    if not (match := _CLOCK.fullmatch(clean(text))):
        return None
    first, second, third, fraction = match.groups()
    whole = 60 * int(first) + int(second)
    if third or form == "h:mm":
        if fraction and not third:
            return None
        whole = 60 * whole + int(third or 0)
    return whole + Decimal((fraction or "0").replace(",", "."))
