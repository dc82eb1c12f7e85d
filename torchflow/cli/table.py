"""Find the named columns in a text table, however it was saved, and stream their cells."""

import csv
import difflib
import itertools
import re
import unicodedata
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

from .cells import exact_number, is_missing, is_unit

MAX_LINE = 1_000_000  # characters
_HEADER_WITHIN = 200  # lines
_DELIMITERS = ",;\t| "
_COMMENT = re.compile(r"#(\s|[a-z]{2}|$)|```")  # not #N/A, #DIV/0! or ####
_NUMBERED = re.compile(r"\(\d\d?\)")  # a column's number, the unit 1, or a negative
# Other code pages cannot be told apart by a few names among numbers, so they must be named.
_ENCODINGS = "utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252"


def _plain(name: str) -> str:
    """Return a name without regard to case, spacing, quotes or Unicode form."""
    name = unicodedata.normalize("NFKC", name).casefold()
    return re.sub(r"[\s_\-\"'#\ufeff\u200b]+", "", name)


def _encoding_of(path: Path) -> str:
    from chardet import detect

    with path.open("rb") as file:
        found = detect(file.read(2**16), include_encodings=_ENCODINGS)
    if not found["encoding"]:
        raise ValueError(
            f"{path} is not text but {found['mime_type']}, as a workbook or an archive is. "
            "Save it as CSV, or name its --encoding."
        )
    return found["encoding"]


def _are_units(cells: list[str], wanted: list[str], complete: bool) -> bool:
    """Return whether a row gives units. Mere dashes do only if columns must be ``complete``."""
    present = [cell for cell in wanted if not is_missing(cell)]
    if complete and not present:  # only columns that are not wanted have units
        present = [cell for cell in cells if not is_missing(cell)]
    dashes = complete and set(wanted) <= set("-–—")
    numbers = any(
        exact_number(cell, ".") is not None and not _NUMBERED.fullmatch(cell) for cell in cells
    )
    return (bool(present) or dashes) and all(map(is_unit, present)) and not numbers


def _under(groups: list[str], cells: list[str], wanted: set[str]) -> list[str]:
    """Return a header's names, led by those of the row above if that groups the columns.

    A group reaches over the empty cells after it. A name that is wanted as it stands is kept.
    """
    names, grouped = [*map(_plain, cells)], len(groups) == len(cells) > 1
    if not grouped or any(exact_number(cell, ".") is not None for cell in groups + cells):
        return cells
    heads: Iterator[str] = itertools.accumulate(groups, lambda head, cell: cell.strip() or head)
    joined = [f"{head} {cell.strip()}".strip() for head, cell in zip(heads, cells, strict=True)]
    return [
        cell if name in wanted and names.count(name) == 1 else both
        for cell, name, both in zip(cells, names, joined, strict=True)
    ]


class Table:
    """A text table. Its header is the first row with all the names; rows above are a title.

    Args:
        path: The file, which is read more than once.
        names: The columns wanted.
        encoding: Overrides the guess.
        complete: Whether any of the columns may have no missing value.
    """

    def __init__(
        self, path: Path, names: Sequence[str], encoding: str | None = None, complete: bool = False
    ) -> None:
        if path.exists() and not path.is_file():
            raise ValueError(f"{path} is not a regular file. Save the data as a CSV file.")
        self.path, self.names, self.complete = path, names, complete
        self.units_line: int | None = None  # a row of units under the header, which is skipped
        wanted = {_plain(name) for name in names}
        best: tuple[tuple[int, int], list[str]] = (0, 0), []
        self.encoding = encoding or _encoding_of(path)
        lines = itertools.pairwise(
            itertools.chain([""], itertools.islice(self._lines(), _HEADER_WITHIN))
        )
        for number, (above, line) in enumerate(lines, 1):
            for delimiter in _DELIMITERS:
                self.header_line, self.delimiter = number, delimiter
                cells = self._split(line)
                both = _under(self._split(above), cells, wanted)
                cells = both if wanted <= {*map(_plain, both)} else cells
                found = wanted & {_plain(cell) for cell in cells}
                if found == wanted and (delimiter != " " or self._spaced(line)):
                    self.header = cells
                    self.columns = [self._column(name) for name in names]
                    return
                worded = sum(any(c.isalpha() for c in cell) for cell in cells) * (delimiter != " ")
                best = max(best, ((len(found), worded), cells), key=lambda pair: pair[0])
        raise ValueError(self._no_header(best[1]))

    def rows(self, timed: bool = True) -> Iterator[tuple[int, list[str]]]:
        """Yield the line number and the wanted cells of each row that is not blank.

        Unless rows are ``timed``, leaving out one of empty cells would shift all later steps.
        """
        width = max(index for index, cell in enumerate(self.header, 1) if cell.strip())
        gap, started = 0, False
        for line, cells in self._records():
            if not any(cells) and (width > 1 or cells != [""]):  # "" is a lone missing value
                stepped = width == 1 or (len(cells) > 1 and not timed)
                gap = gap or (line if stepped and started else 0)
                continue
            if _COMMENT.match(cells[0]) and (len(cells) != len(self.header) or 0 in self.columns):
                continue
            if gap:
                raise ValueError(
                    f"{self.path}, line {gap}, column {self.names[0]!r}: with no time column, an "
                    "empty row may be a missing value or a blank row. Write NA there, or delete it."
                )
            if len(cells) < width or any(cells[len(self.header) :]):
                raise ValueError(
                    f"{self.path}, line {line}, column {min(len(cells), width) + 1}: the row has "
                    f"{len(cells)} cell(s), but the header has {width}. Leave missing values "
                    f"empty, and quote any cell that contains {self.delimiter!r}."
                )
            wanted = [cells[index] for index in self.columns]
            first = not started and self.units_line in (None, line)
            labels = wanted[:-1] if timed and wanted[1:] and not wanted[-1] else wanted  # no time
            if first and _are_units(cells, labels, self.complete):
                if all(map(_NUMBERED.fullmatch, filter(None, cells))):
                    raise ValueError(
                        f"{self.path}, line {line}: numbers in brackets may be negative, or may "
                        "number the columns. Write them with a minus sign, or delete the row."
                    )
                self.units_line = line
                continue
            started = True
            yield line, wanted

    def other_cells(self) -> Iterator[str]:
        """Yield the cells of the columns that are not wanted."""
        for _, cells in self._records():
            if len(cells) == len(self.header) and not _COMMENT.match(cells[0]):
                yield from (text for k, text in enumerate(cells) if k not in self.columns)

    def _records(self) -> Iterator[tuple[int, list[str]]]:
        reader = self._reader(itertools.islice(self._lines(), self.header_line, None))
        line = self.header_line
        try:
            for cells in reader:
                line = self.header_line + reader.line_num
                yield line, [cell.strip() for cell in cells]
        except csv.Error as error:
            raise ValueError(f"{self.path}, line {line + 1}: {error}. Check its quotes.") from error

    def _lines(self) -> Iterator[str]:
        # A byte that does not decode can only spoil a name or a number, and both are checked.
        with self.path.open(encoding=self.encoding, errors="replace") as file:
            for number, line in enumerate(iter(lambda: file.readline(MAX_LINE + 1), ""), 1):
                if len(line) > MAX_LINE:
                    raise ValueError(
                        f"{self.path}, line {number}: it is longer than the limit of {MAX_LINE:,} "
                        "characters. Put each time step on its own line, or keep fewer columns."
                    )
                yield line.lstrip("\ufeff").replace("\x1a", "")

    def _reader(self, lines: Iterator[str]) -> Any:
        if self.delimiter == " ":
            lines = (line.strip() for line in lines)
        padded = (
            re.sub(r'" +(?=[,;|\t\n]|$)', '"', line) if '" ' in line else line for line in lines
        )
        return csv.reader(padded, delimiter=self.delimiter, skipinitialspace=True, strict=True)

    def _split(self, line: str) -> list[str]:
        try:
            return next(self._reader(iter([line.removeprefix("# ")])), [])
        except csv.Error:
            return []

    def _spaced(self, line: str) -> bool:
        """Tell a header that is set out with spaces from a title that mentions the names."""
        below = (
            text for text in itertools.islice(self._lines(), self.header_line, None) if text.strip()
        )
        cells = self._split(next(below, ""))
        return len(cells) == len(self._split(line)) and any(
            re.fullmatch(r"[-+.,\deE]+", c) for c in cells
        )

    def _column(self, name: str) -> int:
        exact = [i for i, cell in enumerate(self.header) if cell.strip() == name]
        matches = exact or [i for i, cell in enumerate(self.header) if _plain(cell) == _plain(name)]
        if len(matches) > 1:
            raise ValueError(
                f"{self.path}, line {self.header_line}: columns {matches[0] + 1} and "
                f"{matches[1] + 1} are both named {name!r}. Rename one; or, under a row of groups, "
                "put the group's name first."
            )
        return matches[0]

    def _no_header(self, cells: list[str]) -> str:
        if not cells:
            return (
                f"{self.path} has no header row. It needs one that names {', '.join(self.names)}."
            )
        known = [cell.strip()[:40] for cell in cells]
        missing = next(
            (n for n in self.names if _plain(n) not in map(_plain, known)), self.names[0]
        )
        close = "".join(
            f" Did you mean {c!r}?" for c in difflib.get_close_matches(missing, known, 1)
        )
        listed = ", ".join(map(repr, known[:30]))
        if not listed.isascii():
            close += f" It was read as {self.encoding}; if that is wrong, pass --encoding."
        return f"{self.path} has no column {missing!r}; its columns are {listed}.{close}"
