"""Find a CSV file's delimiter and header from its first lines."""

from __future__ import annotations

import csv
import re
from collections import Counter
from itertools import islice
from typing import NamedTuple

from hq_sql.arguments import whole_number
from hq_sql.sources.csv_numbers import MISSING

DELIMITERS = "\t;|,"  # The rarer ones first: a comma may well be a decimal mark.
SAMPLE_ROWS = 200
_NUMBER = re.compile(r"[-+]?(?:\d[\d.,]*|[.,]\d+)(?:[eE][-+]?\d+)?")


class CsvOptions(NamedTuple):
    """What the user says where a file does not."""

    encoding: str | None = None
    delimiter: str | None = None
    decimal: str | None = None
    skip_rows: int | None = None

    def checked(self) -> CsvOptions:
        delimiter = "\t" if self.delimiter == "\\t" else self.delimiter
        if delimiter is not None and (len(delimiter) != 1 or not delimiter.isascii() or delimiter in '"\r\n'):
            raise ValueError(f"delimiter must be one ASCII character, not {delimiter!r}")
        if self.decimal not in (None, ".", ","):
            raise ValueError(f"decimal must be '.' or ',', not {self.decimal!r}")
        if self.skip_rows is not None:
            whole_number(self.skip_rows, "skip_rows", 0, 1_000_000)
        return self._replace(delimiter=delimiter)


class Layout(NamedTuple):
    delimiter: str
    names: list[str]
    lines: int  # Up to the end of the header.
    agreement: float  # The share of rows that have the usual width.


class _Row(NamedTuple):
    cells: list[str]
    line: int

    @property
    def filled(self) -> int:
        return sum(map(bool, self.cells))

    @property
    def numbers(self) -> int:
        return sum(bool(_NUMBER.fullmatch(cell)) for cell in self.cells)


def _rows(lines: list[str], delimiter: str, skip: int) -> list[_Row]:
    reader = csv.reader(lines[skip:], delimiter=delimiter)
    try:
        rows = [
            _Row([c.strip() for c in cells], skip + reader.line_num) for cells in islice(reader, SAMPLE_ROWS)
        ]
    except csv.Error:
        return []
    return [row for row in rows if row.filled]


def _header(rows: list[_Row], width: int) -> _Row | None:
    """The last row of names before the data, if titles that are as wide come first."""
    used = max(row.filled for row in rows if len(row.cells) == width)
    found = None
    for row in rows:
        wide = len(row.cells) >= width - 1 and row.filled >= min(used, max(2, used // 2 + 1))
        if (
            found is None
            and row.numbers
            and not (wide or row.cells[0][:1].isalpha() or row.cells[0][:1] == "#")
        ):
            return None
        if wide and row.numbers and not (found is None and row.filled < used):
            break
        if (
            wide
            and not row.numbers
            and (found is None or row.filled > found.filled or _is_apart(found, row, rows))
        ):
            found = row
    return found


def _is_apart(title: _Row, row: _Row, rows: list[_Row]) -> bool:
    """Whether a row of text, with numbers under it, is the header rather than `title`."""
    named = row.filled >= title.filled and not any(cell.lower() in MISSING for cell in row.cells if cell)
    follows = next((later for later in rows if later.line > row.line), None)
    return (
        named
        and follows is not None
        and follows.numbers > 0
        and (row.line > title.line + 1 or row.filled == 1)
    )


def _layout(lines: list[str], delimiter: str, skip: int, *, told: bool) -> Layout | None:
    rows = _rows(lines, delimiter, skip)
    if not rows:
        return None
    data = [row for row in rows if row.numbers] or rows
    width, usual = Counter(len(row.cells) for row in data).most_common(1)[0]
    header = rows[0] if told else _header(rows, width)
    if header is None:
        return None
    names = header.cells
    while len(names) > width and not names[-1]:
        names = names[:-1]
    if len(names) == width - 1 and all(not row.cells[-1] for row in data):
        names = [*names, ""]  # Only the rows end in a delimiter.
    return Layout(delimiter, names, header.line, usual / len(data) if len(names) == width else 0.0)


def find_layout(lines: list[str], options: CsvOptions) -> Layout:
    """Raises ValueError if there is no header."""
    skip, delimiters = options.skip_rows or 0, options.delimiter or DELIMITERS
    if declared := re.fullmatch(r'"?sep=(.)"?\n', lines[0]):
        skip, delimiters = max(skip, 1), options.delimiter or declared[1]
    found = (_layout(lines, delimiter, skip, told=options.skip_rows is not None) for delimiter in delimiters)
    layouts = [layout for layout in found if layout is not None]
    if layouts:
        best = max(layouts, key=lambda layout: (len(layout.names) > 1, round(layout.agreement, 1)))
        # In a file of several columns, a lone name is just an unsplit line.
        if (
            len(best.names) > 1
            or any(_NUMBER.fullmatch(line.strip(' "\n')) for line in lines)
            or len(lines) < 2
        ):
            return best if len(best.names) > 1 or options.delimiter else best._replace(delimiter="\x1f")
    raise ValueError(
        "found no header row above numbers: add one, or give the number of rows before it (--skip-rows)"
    )
