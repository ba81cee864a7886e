"""What a thread remembers of the sketches that it opened lately.

An engine puts one question to a whole run of rows before the next, and a join brings a few sketches back
again and again. So each sketch is kept with its figures and its quantiles at the levels asked lately. One
that has to be drawn a second time keeps its line too. Sketches are known by all their bytes.
"""

from hq_sql.kernels.machine.instructions import address, calloc, copy, load_word, view
from hq_sql.kernels.machine.language import Bytes, Doubles, Ints, Struct, inline, kernel
from hq_sql.kernels.sketch.core.line import copy_line
from hq_sql.kernels.sketch.core.records import STORED_BYTES, Line, Stored
from hq_sql.kernels.sketch.core.state import Work
from hq_sql.native.constants import DEFAULT_BYTES

ENTRIES = 2560  # More than the 2,048 rows that DuckDB hands over at once.
SLOTS = 1 << 15  # Of the index by checksum. One entry in twenty loses its slot to another.
LEVELS = 8
LINE_WORDS = 1 << 20  # 8 MB, for some 600 lines. Memory is touched only as it fills.


class Entry(Struct):
    """The head of a sketch's bytes and LEVELS quantiles."""

    size: int
    stored: Stored  # Only its figures: its arrays have long been used again.
    answered: int  # How many of the levels have a quantile,
    level_round: int  # and in which round of levels.
    line: Line
    line_round: int  # The line is valid during this round.
    drawn: bool


class Recent(Struct):
    slots: Ints
    levels: Doubles
    level_count: int
    level_round: int  # It ends when the levels start afresh.
    lines: Doubles
    line_words: int
    line_round: int  # It ends when the room for lines has run out.
    entries: int
    added: int


HEAD_BYTES, RECENT_BYTES = Entry.nbytes, Recent.nbytes
ENTRY_BYTES = HEAD_BYTES + 8 * LEVELS + DEFAULT_BYTES


@inline
def quantiles_of(entry: Entry) -> Doubles:
    return view(address(entry) + HEAD_BYTES, Doubles)


@inline
def bytes_of(entry: Entry) -> Bytes:
    return view(address(entry) + HEAD_BYTES + 8 * LEVELS, Bytes)


@inline
def _slot(recent: Recent, data: Bytes, size: int) -> Ints:
    return recent.slots + (load_word(data + (size - 8)) >> 32 & SLOTS - 1)


@kernel
def recall(data: Bytes, size: int, work: Work) -> int:
    """The address of a sketch's entry, or zero."""
    if work.recent == 0 or size < 8:
        return 0
    found = _slot(view(work.recent, Recent), data, size)[0]
    if found == 0 or view(found, Entry).size != size:
        return 0
    known, differ = bytes_of(view(found, Entry)), 0
    for step in range(size // 8):
        differ |= load_word(data + 8 * step) ^ load_word(known + 8 * step)
    return found if differ | load_word(data + (size - 8)) ^ load_word(known + (size - 8)) == 0 else 0


@kernel
def _new_recent() -> int:
    start = calloc(RECENT_BYTES + 8 * (SLOTS + LEVELS + LINE_WORDS) + ENTRIES * ENTRY_BYTES, 1)
    if start:
        recent = view(start, Recent)
        recent.levels = view(start + RECENT_BYTES, Doubles)
        recent.slots = view(address(recent.levels + LEVELS), Ints)
        recent.lines, recent.line_round = view(address(recent.slots + SLOTS), Doubles), 1
        recent.entries = address(recent.lines + LINE_WORDS)
    return start


@kernel
def remember(data: Bytes, size: int, work: Work) -> int:
    """Give the sketch just read into `work.source` an entry, and return its address, or zero without room."""
    work.recent = work.recent or _new_recent()
    if work.recent == 0 or size > DEFAULT_BYTES:
        return 0
    recent = view(work.recent, Recent)
    entry = view(recent.entries + recent.added % ENTRIES * ENTRY_BYTES, Entry)
    entry.size, entry.answered, entry.line_round, entry.drawn = size, 0, 0, False
    copy(entry.stored, work.source, STORED_BYTES)
    copy(bytes_of(entry), data, size)
    recent.added += 1
    _slot(recent, data, size)[0] = address(entry)
    return address(entry)


@kernel
def find_level(recent: Recent, p: float) -> int:
    """The place of p among the levels, to which it is added if it is new."""
    for i in range(recent.level_count):
        if recent.levels[i] == p:
            return i
    if recent.level_count == LEVELS:
        recent.level_count, recent.level_round = 0, recent.level_round + 1
    recent.levels[recent.level_count] = p
    recent.level_count += 1
    return recent.level_count - 1


@kernel
def keep_line(recent: Recent, entry: Entry, line: Line) -> None:
    """Note that an entry's line was drawn, and keep it if that has happened before."""
    if entry.drawn:
        if recent.line_words + 2 * line.size > LINE_WORDS:
            recent.line_words, recent.line_round = 0, recent.line_round + 1
        entry.line.x = recent.lines + recent.line_words
        entry.line.rank, entry.line_round = entry.line.x + line.size, recent.line_round
        recent.line_words += 2 * line.size
        copy_line(entry.line, line)
    entry.drawn = True
