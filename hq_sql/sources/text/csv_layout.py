"""Find a CSV file's delimiter and header from its first lines."""

from __future__ import annotations

import csv
import re
import threading
from collections import Counter
from dataclasses import dataclass
from functools import cached_property
from itertools import islice, pairwise, product
from typing import NamedTuple

from hq_sql.sources.options import ReadOptions
from hq_sql.sources.patterns import MISSING
from hq_sql.sources.text.lines import uncoloured

DELIMITERS = "\t;|,"  # The rarer ones first: a comma may well be a decimal mark.
UNSPLIT = "\x1f"  # Stands for the delimiter of a single column.
SAMPLE_ROWS = 200
SAMPLE_CELLS = 20_000  # A wide file shows its layout in fewer rows.
MAX_WIDTH = 100_000
_FIELD_LIMIT = threading.Lock()
_NUMBER = re.compile(r"[-+]?(?:\d[\d.,]*|[.,]\d+)(?:e[-+]?\d+)?|[-+]?inf(?:inity)?", re.IGNORECASE)
_SPACED = re.compile(r"[-+]?\d{1,3}( \d{3})*([.,]\d+)?")  # A number with spaces in its thousands.


class Layout(NamedTuple):
    delimiter: str
    names: list[str]
    lines: int  # Up to the end of the header.
    agreement: float  # The share of rows that have the usual width.
    numbers: int  # In the first row of data.
    note: str | None = None
    gap: int = 0  # In a table of aligned columns, the fewest spaces between two cells.


@dataclass
class _Row:
    cells: list[str]
    line: int

    @cached_property
    def filled(self) -> int:
        return sum(map(bool, self.cells))

    @property
    def is_comment(self) -> bool:
        return self.cells[0].startswith("# ")

    @cached_property
    def numbers(self) -> int:
        """Marks of a missing number count too."""
        return sum(map(_is_number, self.cells))


def _is_number(cell: str) -> bool:
    return bool(cell) and len(cell) < 400 and bool(_NUMBER.fullmatch(cell) or cell.lower() in MISSING)


def _rows(lines: list[str], delimiter: str, skip: int) -> list[_Row]:
    reader, rows, seen = csv.reader(lines[skip:], delimiter=delimiter), [], 0
    with _FIELD_LIMIT:  # The limit on a cell's length is the whole process's.
        limit = csv.field_size_limit(2**31 - 1)
        try:
            for cells in islice(reader, SAMPLE_ROWS):
                rows.append(_Row([c.strip() for c in cells[: MAX_WIDTH + 1]], skip + reader.line_num))
                seen += len(cells)
                if seen > SAMPLE_CELLS and len(rows) >= 10:
                    break
        except csv.Error:
            return []
        finally:
            csv.field_size_limit(limit)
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


def _usual_width(rows: list[_Row]) -> tuple[list[_Row], int, float]:
    """The rows that look like data, their usual width and the share that has it."""
    data = [row for row in rows if row.numbers] or rows
    width, usual = Counter(len(row.cells) for row in data).most_common(1)[0]
    return data, width, usual / len(data)


def _with_header(rows: list[_Row], delimiter: str, *, told: bool) -> Layout | None:
    data, width, agreement = _usual_width(rows)
    header = rows[0] if told else _header(rows, width)
    if header is None:
        return None
    names, note = header.cells, None
    while len(names) > width and not names[-1]:
        names = names[:-1]
    if len(names) == width - 1 and all(not row.cells[-1] for row in data):
        names = [*names, ""]  # Only the rows end in a delimiter.
    below = [row for row in data if row.line > header.line and row.numbers]
    if not told and any(
        name and name == cell for row in below for name, cell in zip(names, row.cells, strict=False)
    ):
        note = "the first row was taken for the header, but looks like data: give --no-header if it is"
    return Layout(
        delimiter,
        names,
        header.line,
        agreement * (len(names) == width),
        below[0].numbers if below else 0,
        note,
    )


def _shape(cell: str) -> str:
    return "number" if _is_number(cell) else "time or address" if cell.lstrip("[")[:1].isdigit() else "text"


def _is_like(first: list[str], rest: list[list[str]]) -> bool:
    """Whether a first row with numbers in it is data. Names too can be years, percentiles or 0, 1, 2."""
    numbered = []
    for cell, others in zip(first, zip(*rest, strict=True), strict=False):
        counts = Counter(filter(None, others))
        if not cell or not counts or cell.lower() in MISSING:
            continue
        if _shape(cell) not in set(map(_shape, counts)):
            return False
        if _is_number(cell):
            numbered.append((cell, counts))
        elif cell not in counts and min(counts.values()) >= 3 and counts.total() >= 20:
            return False
    if not numbered or not all(cell.isdecimal() for cell, _ in numbered):
        return True
    heads = [int(cell) for cell, _ in numbered]
    is_year = re.compile(r"(19|20)\d\d").fullmatch
    if all(is_year(cell) and not any(map(is_year, counts)) for cell, counts in numbered):
        return len(first) == 1
    if len(heads) > 2 and heads == list(range(len(heads))):
        return all(other.isdecimal() for other in numbered[0][1]) and "1" in numbered[0][1]
    rising = len(heads) > 1 and all(a < b for a, b in pairwise(heads))
    return not (rising and not any(other.isdecimal() for _, counts in numbered for other in counts))


def _without_header(rows: list[_Row], delimiter: str, *, told: bool) -> Layout | None:
    rows = [row for row in rows if not row.is_comment] or rows
    data, width, agreement = _usual_width(rows)
    first, rest = rows[0], [row.cells for row in data[1:] if len(row.cells) == width]
    if not told and not (first.numbers and len(first.cells) == width and _is_like(first.cells, rest)):
        return None
    columns = "column is column_1" if width == 1 else f"columns are column_1 to column_{width}"
    note = f"no header row, so the {columns}; give --skip-rows 0 if the first row is one"
    if delimiter == "," and width == 2 and all(c.lstrip("-").isdecimal() for row in data for c in row.cells):
        note += ", or --decimal , if the comma is a decimal mark"
    return Layout(delimiter, [""] * width, -1, agreement, data[0].numbers, None if told else note)


def _best(layouts: list[Layout | None]) -> Layout | None:
    return max(
        filter(None, layouts),
        key=lambda layout: (len(layout.names) > 1, layout.numbers > 0, round(layout.agreement, 1)),
        default=None,
    )


def unaligned(text: str, gap: int) -> str:
    """Aligned lines with UNSPLIT between their cells. A rule such as `-----` is left as an empty line."""
    text = re.sub(r"(?m)^(?=.*[-=]{3})[-=+ ]*$|^ +| +$|(?<=^# ) +", "", uncoloured(text))
    return re.sub(f"(?m)(?<!^#) {{{gap},}}", UNSPLIT, text)


def _cuts_cells(lines: list[str], wide: Layout) -> bool:
    """Whether single spaces lie within the cells of a layout with a header, by where the words stand.

    Split at every space, `run 7` would put 7 under the next name. It shows by ending before that name starts.
    """
    header, *rows = (
        [word.span() for word in re.finditer(r"\S+", re.sub("^#", " ", uncoloured(line)))]
        for line in lines[wide.lines - 1 :][:SAMPLE_ROWS]
    )
    rows = [row for row in rows if len(row) == len(header)]
    if len(header) > len(wide.names) and wide.agreement == 1:
        # Each word might be a column. Then a blank would run down the table after each.
        edges = [(min(s for s, _ in c), max(e for _, e in c)) for c in zip(header, *rows, strict=True)]
        return any(end >= start for (_, end), (start, _) in pairwise(edges))
    return any(
        start == before + 1 and end <= name
        for row in rows
        for ((_, before), (start, end)), (name, _) in zip(pairwise(row), header[1:], strict=True)
    )


def _aligned_layout(lines: list[str], skip: int, options: ReadOptions) -> Layout | None:
    """Cells lie between any spaces, or only between two or more, if names or times hold single ones."""
    sample = [line.strip() for line in lines[skip : skip + 20] if line.strip()]
    if all(_SPACED.fullmatch(uncoloured(line)) for line in sample[1:] or sample):
        return None
    found: list[Layout] = []
    # A comment may hold the names, or else only be in the way.
    texts = [whole := "".join(lines), re.sub("(?m)^# .*", "", whole)]
    # So may a title with numbers in it, up to a blank line.
    texts.append(re.sub(r"\A(?:.+\n){1,5}\n", lambda title: "\n" * title[0].count("\n"), whole))
    for text, gap in product(dict.fromkeys(texts), (1, 2)):
        if found and text not in texts[:2]:
            break
        spaced = [f"{line}\n" for line in unaligned(text, gap).split("\n")[:-1]]
        layout = _layout(spaced, UNSPLIT, skip, options)
        # Only a header shows that what was passed over was not the first rows.
        is_whole = layout and (any(layout.names) or text in texts[:2])
        if layout and is_whole and len(layout.names) > 1 and layout.numbers and layout.agreement > 0.5:
            names = [name.removeprefix("# ").replace(UNSPLIT, " ") for name in layout.names]
            found.append(layout._replace(gap=gap, names=names))
    if any(
        layout.gap == 2 and layout.lines and any(layout.names) and _cuts_cells(lines, layout)
        for layout in found
    ):
        found = [layout for layout in found if layout.gap == 2]
    return max(found, key=lambda layout: (layout.agreement, layout.numbers, -len(layout.names)), default=None)


def _layout(lines: list[str], delimiters: str, skip: int, options: ReadOptions) -> Layout | None:
    """The best reading of some lines, with or without a header."""
    text = "".join(lines)
    # Every delimiter that is absent gives the same single column.
    absent = [delimiter for delimiter in delimiters if delimiter not in text][1:]
    splits = {d: rows for d in delimiters if d not in absent and (rows := _rows(lines, d, skip))}
    told = options.header is not None or options.skip_rows is not None
    named = bare = None
    if options.header is not False:
        named = _best([_with_header(rows, delimiter, told=told) for delimiter, rows in splits.items()])
    if options.header is False or not told:
        if options.decimal == "," and len(splits) > 1 and '"' not in text:
            splits.pop(",", None)
        bare = _best([_without_header(rows, delimiter, told=told) for delimiter, rows in splits.items()])
        if (
            bare
            and len(bare.names) == 1
            and not told
            and any(_usual_width(r)[1] > 1 for r in splits.values())
        ):
            bare = None  # Unsplit lines always look alike.
    if not bare or (named and named.numbers and (len(named.names) > 1 or len(bare.names) == 1)):
        return named
    while skip < len(lines) and (lines[skip].startswith("# ") or not lines[skip].strip()):
        skip += 1
    return bare._replace(lines=skip)


def find_layout(lines: list[str], options: ReadOptions) -> Layout:
    """Raises ValueError if it is in doubt which row is the header."""
    skip, delimiters = options.skip_rows or 0, options.delimiter or DELIMITERS
    if declared := re.fullmatch(r'"?sep=(.)"?\n', lines[0]):
        skip, delimiters = max(skip, 1), options.delimiter or declared[1]
    best = _layout(lines, delimiters, skip, options)
    is_split = best and len(best.names) > 1 and best.numbers and best.agreement > 0.5
    if delimiters == DELIMITERS and not is_split and (aligned := _aligned_layout(lines, skip, options)):
        best = aligned
    # In a file of several columns, a lone name is just an unsplit line.
    lone = len(lines) < 2 or options.header is False or _SPACED.fullmatch(uncoloured(lines[-1]).strip())
    if best is None or not (len(best.names) > 1 or lone or any(_is_number(x.strip(' "\n')) for x in lines)):
        spaced = not options.delimiter and not re.search("[\t;|,]", lines[-1]) and " " in lines[-1].strip()
        raise ValueError(
            "found no header row of names above the numbers, and the first row is unlike the rest: give "
            "--no-header if it is data, or say how many lines come before the header with --skip-rows "
            "(0 if it is the first)"
            + ("; if single spaces part the cells, give --delimiter ' '" if spaced else "")
        )
    if len(best.names) > MAX_WIDTH:
        raise ValueError(f"it is over the limit of {MAX_WIDTH:,} columns")
    return best if len(best.names) > 1 or options.delimiter else best._replace(delimiter=UNSPLIT)
