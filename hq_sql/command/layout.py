"""Tables of text that fit the terminal. Columns are shortened or left out, and a number is never cut."""

from __future__ import annotations

import os
import shutil
import sys
import textwrap
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from enum import Enum
from functools import cached_property

from rich.cells import cell_len

from hq_sql.views.text import ELLIPSIS, shortened

GAP = 2
Places = Sequence[Sequence[int]]  # Sets of columns that stay or go together, the least important first.
# Text is cut to these widths in turn: the first before any column goes, and each before more do.
ROOMY_TEXT, SHORT_TEXT, LEAST_TEXT = 32, 19, 8


class Kind(Enum):
    NUMBER = "aligned right, and never cut"
    FIXED = "aligned left, and never cut"
    TEXT = "cut anywhere"
    LIST = "cut between items"


@dataclass
class Column:
    name: str
    cells: list[str]
    kind: Kind
    room: int = 0  # The least width, for rows that are yet to come.

    @cached_property
    def _widest_cell(self) -> int:
        return max(map(self._measure, self.cells), default=0)

    @cached_property
    def _measure(self) -> Callable[[str], int]:
        return len if "".join(self.cells).isascii() else cell_len

    @property
    def natural(self) -> int:
        return max(self.room, cell_len(self.name), self._widest_cell)

    def width(self, limit: int) -> int:
        if self.kind == Kind.FIXED:
            return self.natural
        if self.kind == Kind.NUMBER:  # Only its name can be cut.
            return min(self.natural, max(limit, self.room, self._widest_cell))
        return min(self.natural, limit)

    def cut(self, width: int) -> list[str]:
        if self.kind == Kind.TEXT and width < self._widest_cell:
            return shortened(self.cells, width, cell_len)
        return [_whole_items(cell, width) for cell in self.cells] if self.kind == Kind.LIST else self.cells

    def padded(self, cells: list[str], width: int) -> list[str]:
        justify = str.rjust if self.kind == Kind.NUMBER else str.ljust
        if "".join(cells).isascii():
            return [justify(cell, width) for cell in cells]
        return [justify(cell, width + len(cell) - cell_len(cell)) for cell in cells]


def _whole_items(cell: str, width: int) -> str:
    if cell_len(cell) <= width:
        return cell
    kept = cell[:width]
    while cell_len(kept) > width - 2:
        kept = kept[:-1]
    return f"{kept[: kept.rindex(', ') + 2] if ', ' in kept else cell[0]}{ELLIPSIS}{cell[-1]}"


def terminal_width() -> int | None:
    """None for a pipe or a file, which takes whole rows unless COLUMNS says otherwise."""
    asked = os.environ.get("COLUMNS", "")
    if sys.stdout.isatty() or (asked.isdecimal() and int(asked)):
        return shutil.get_terminal_size().columns
    return None


def _joined(columns: list[list[str]]) -> Iterator[str]:
    lines = ((" " * GAP).join(row).rstrip() + "\n" for row in zip(*columns, strict=True))
    if "utf" in (sys.stdout.encoding or "utf").lower():
        return lines
    return (line.replace(ELLIPSIS, "~") for line in lines)


class Layout:
    """The columns of a table that are shown, by position, and their widths.

    The `minor` columns may go before keys are cut short, then the `major` ones, then any from the right.
    """

    def __init__(self, columns: Sequence[Column], minor: Places = (), major: Places = ()) -> None:
        self._columns, self._room = columns, terminal_width()
        self._shown = set(range(len(columns)))
        self._limit = sys.maxsize  # On the width of text.
        if not self._fits():
            self._squeeze(minor, major)
        self.widths = {i: columns[i].width(self._limit) for i in sorted(self._shown)}

    def _fits(self) -> bool:
        used = sum(self._columns[i].width(self._limit) + GAP for i in self._shown) - GAP
        return self._room is None or used <= self._room

    def _squeeze(self, minor: Places, major: Places) -> None:
        singly = ([place] for place in reversed(range(len(self._columns))))
        dropped = []
        for self._limit, places in ((ROOMY_TEXT, minor), (SHORT_TEXT, major), (LEAST_TEXT, singly)):
            for together in places:
                if self._fits():
                    break
                if self._shown > set(together):
                    self._shown -= set(together)
                    dropped.append(set(together))
            if self._fits():
                break
        # What went for a wider column's sake may have room again, and so may longer text.
        for back in reversed(dropped):
            self._shown |= back
            if not self._fits():
                self._shown -= back
                break
        while self._fits() and self._limit < (self._room or 0):
            self._limit += 1
        self._limit = max(self._limit - (not self._fits()), LEAST_TEXT)

    def heading(self) -> Iterator[str]:
        names = [column.name for column in self._columns]
        columns = []
        for i, width in self.widths.items():
            name = names[i] if cell_len(names[i]) <= width else shortened(names, width, cell_len)[i]
            columns.append(self._columns[i].padded([name, "-" * width], width))
        return _joined(columns)

    def rows(self, columns: Sequence[Column]) -> Iterator[str]:
        """Lines for the columns that were laid out, or for later rows of them."""
        shown = ((columns[i], width) for i, width in self.widths.items())
        return _joined([c.padded(c.cut(width) if self._room else c.cells, width) for c, width in shown])

    def account(self) -> str:
        """What was done to fit, if anything."""
        gone = [column.name for i, column in enumerate(self._columns) if i not in self.widths]
        cut = [self._columns[i].name for i, width in self.widths.items() if width < self._columns[i].natural]
        done = [
            f"{verb} {_listed(names)}" for verb, names in (("left out", gone), ("shortened", cut)) if names
        ]
        advice = "--format csv shows all."
        return f"To fit {self._room} columns: {'; '.join(done)}. {advice}" if done else ""


def _listed(names: list[str]) -> str:
    return ", ".join(names) if len(names) <= 12 else f"{', '.join(names[:10])} and {len(names) - 10:,} more"


def print_footnotes(*notes: str, above: bool = False) -> None:
    lines = [line for note in notes if note for line in textwrap.wrap(note, terminal_width() or len(note))]
    if lines:
        print(*([*lines, ""] if above else ["", *lines]), sep="\n")
