"""Find a CSV file's delimiter and header from its first lines."""

from __future__ import annotations

import csv
import re
from collections import Counter
from itertools import islice
from typing import NamedTuple

from hq_sql.batch.arguments import whole_number
from hq_sql.summaries.sources.csv_numbers import MISSING

DELIMITERS = "\t;|,"  # The rarer ones first: a comma may well be a decimal mark.
SAMPLE_ROWS = 200
_NUMBER = re.compile(r"[-+]?(?:\d[\d.,]*|[.,]\d+)(?:e[-+]?\d+)?|[-+]?inf(?:inity)?", re.IGNORECASE)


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
    def is_comment(self) -> bool:
        return self.cells[0].startswith("# ")

    @property
    def numbers(self) -> int:
        """Marks of a missing number count too."""
        return sum(bool(_NUMBER.fullmatch(cell) or cell.lower() in MISSING[1:]) for cell in self.cells)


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
    """The first full row of names before the data, unless a better one shows it to be a title."""
    used = max(row.filled for row in rows if len(row.cells) == width)
    found = None
    for before, row in zip([rows[0], *rows], rows, strict=False):
        # Data frames are often saved with an unnamed first column.
        filled = row.filled + (not row.cells[0] and row.filled == width - 1)
        wide = len(row.cells) >= width - 1 and filled >= min(used, max(2, used // 2 + 1))
        is_text = row.cells[0][:1].isalpha() or row.is_comment
        if found is None and row.numbers and not (wide or is_text):
            return None
        if wide and row.numbers and not row.is_comment and (found is not None or row.filled >= used):
            break
        if wide and not row.numbers:
            # A row of text right under the names is data, however odd. One set apart is not.
            apart = row.line > before.line + 1 or (before.is_comment and not row.is_comment)
            if (
                found is None
                or filled > found.filled + (not found.cells[0])
                or (apart and filled >= found.filled)
            ):
                found = row
    return found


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
        "found no header row of names above the numbers: add one, or say how many lines come before "
        "it with --skip-rows (0 if it is the first)"
    )
