"""What a cell's text means under a convention, and which convention a whole file leaves."""

import math
import re
import unicodedata
from collections.abc import Callable, Iterable
from decimal import Decimal
from typing import Any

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
_NEGATIVE = re.compile(r"^(?:\( ?([\d.,].*?) ?\)|([\d.,].*[\d.,]|\d)-)$")  # as accountants write it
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
    text = _NEGATIVE.sub(r"-\1\2", clean(text))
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


class Convention:
    """Rival ways to read cells. A cell that one of them cannot read rules it out.

    Args:
        readers: Each way's name, and its function of a cell, which gives None if it cannot read it.
        expected: Words for what a cell should be.
        option: The command's option that names a way.
    """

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
            self.keep(kept)
        for i, one in enumerate(kept):
            for other in kept[:i]:
                if repr(values[one]) != repr(values[other]) and (other, one) not in self.disputes:
                    self.disputes[other, one] = place(), text

    def keep(self, names: Iterable[str]) -> None:
        """Rule out all conventions but these, unless that would leave none."""
        self.readers = {k: v for k, v in self.readers.items() if k in {*names}} or self.readers

    def doubt(self) -> tuple[tuple[str, str], tuple[str, str]] | None:
        """Return two conventions that are left, and the first cell that they read differently."""
        left = (item for item in self.disputes.items() if {*item[0]} <= self.readers.keys())
        return next(left, None)

    def consult(self, cells: Iterable[str]) -> bool:
        """Let other cells, which may hold anything, settle a doubt. Return False if they clash."""
        possible = {*self.readers}
        for text in cells if self.doubt() else ():
            able = {name for name, reader in self.readers.items() if reader(text) is not None}
            possible &= able or possible
        self.keep(possible)
        return bool(possible)

    def settle(self, usual: str | None = None) -> str:
        """Return the one reading left, or ``usual`` if that is among several."""
        if usual not in self.readers and (doubt := self.doubt()):
            (one, other), (place, text) = doubt
            first, second = (self.readers[name](text) for name in (one, other))
            raise ValueError(
                f"{place}: {text!r} can be read with {self.option} {one!r} or {other!r}, as "
                f"{getattr(first, 'date', first)} or {getattr(second, 'date', second)}. Pass one."
            )
        chosen = str(usual) if usual in self.readers else next(iter(self.readers))
        if chosen in self.faults:
            raise self.faults[chosen]
        return chosen
