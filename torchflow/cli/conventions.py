"""Rival ways to read a file's cells, of which the whole file must leave one."""

from collections.abc import Callable, Iterable
from typing import Any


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
