"""Tables of text that fit the terminal. Columns are shortened or left out, and a number is never cut."""

from __future__ import annotations

import os
import shutil
import sys
import textwrap
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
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
    natural: int = field(init=False)

    def __post_init__(self) -> None:
        self.natural = max(self.room, cell_len(self.name), *map(cell_len, set(self.cells)))

    def width(self, limit: int) -> int:
        if self.kind == Kind.FIXED:
            return self.natural
        if self.kind == Kind.NUMBER:  # Only its name can be cut.
            return min(self.natural, max(limit, self.room, self._widest_cell))
        return min(self.natural, limit)

    @cached_property
    def _widest_cell(self) -> int:
        return max(map(len, self.cells), default=0)

    def lines(self, width: int) -> list[str]:
        cells = self.cells
        if self.kind == Kind.TEXT and width < self.natural:
            cells = shortened(cells, width, cell_len)
        elif self.kind == Kind.LIST:
            cells = [_whole_items(cell, width) for cell in cells]
        return [self.padded(cell, width) for cell in cells]

    def padded(self, cell: str, width: int) -> str:
        pad = " " * (width - cell_len(cell))
        return pad + cell if self.kind == Kind.NUMBER else cell + pad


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


def _encodable(text: str) -> str:
    return text if "utf" in (sys.stdout.encoding or "utf").lower() else text.replace(ELLIPSIS, "~")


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
        names = [self._columns[i].name for i in self.widths]
        cut = {
            width: shortened(names, width, cell_len)
            for width in set(self.widths.values())
            if width >= LEAST_TEXT
        }
        cells = [
            self._columns[i].padded(name if cell_len(name) <= width else cut[width][n], width)
            for n, (name, (i, width)) in enumerate(zip(names, self.widths.items(), strict=True))
        ]
        return self._joined(
            [[cell, "-" * width] for cell, width in zip(cells, self.widths.values(), strict=True)]
        )

    def rows(self, columns: Sequence[Column]) -> Iterator[str]:
        """Lines for the columns that were laid out, or for later rows of them."""
        whole = self._room is None
        return self._joined(
            [
                [columns[i].padded(cell, width) for cell in columns[i].cells]
                if whole
                else columns[i].lines(width)
                for i, width in self.widths.items()
            ]
        )

    def _joined(self, columns: list[list[str]]) -> Iterator[str]:
        return (_encodable((" " * GAP).join(row).rstrip()) + "\n" for row in zip(*columns, strict=True))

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


def print_footnotes(*notes: str) -> None:
    lines = [line for note in notes if note for line in textwrap.wrap(note, terminal_width() or len(note))]
    if lines:
        print("", *lines, sep="\n")
