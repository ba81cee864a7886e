"""What a thread remembers of the sketches that it opened lately.

An engine puts one question to a whole run of rows before the next. So each sketch is kept with its figures
and its quantiles at the levels asked lately, and a query for p50, p90 and p99 draws it once. Sketches are
known by all their bytes.
"""

from hq_sql.kernels.machine.instructions import address, calloc, copy, load_word, view
from hq_sql.kernels.machine.language import Bytes, Doubles, Ints, Struct, inline, kernel
from hq_sql.kernels.sketch.core.records import STORED_BYTES, Stored
from hq_sql.native.constants import DEFAULT_BYTES

ENTRIES = 2560  # More than the 2,048 rows that DuckDB hands over at once.
SLOTS = 1 << 15  # Of the index by checksum. One entry in twenty loses its slot to another.
LEVELS = 8


class Entry(Struct):
    """The head of a sketch's bytes and LEVELS quantiles."""

    size: int
    stored: Stored  # Only its figures: its arrays have long been used again.
    answered: int  # How many of the levels have a quantile,
    level_round: int  # and in which round of levels.


class Recent(Struct):
    slots: Ints
    levels: Doubles
    level_count: int
    level_round: int  # It ends when the levels start afresh.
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
def same_bytes(one: Bytes, other: Bytes, size: int) -> bool:
    """For a size of at least 8."""
    differ = load_word(one + (size - 8)) ^ load_word(other + (size - 8))
    for step in range(size // 8):
        differ |= load_word(one + 8 * step) ^ load_word(other + 8 * step)
    return differ == 0


@kernel
def recall(recent: Recent, data: Bytes, size: int) -> int:
    """The address of a sketch's entry, or zero."""
    entry = view(_slot(recent, data, size)[0], Entry)
    return (
        address(entry)
        if address(entry) and entry.size == size and same_bytes(data, bytes_of(entry), size)
        else 0
    )


@kernel
def new_recent() -> int:
    """The address of an empty `Recent`, or zero without memory."""
    start = calloc(RECENT_BYTES + 8 * (SLOTS + LEVELS) + ENTRIES * ENTRY_BYTES, 1)
    if start:
        recent = view(start, Recent)
        recent.levels = view(start + RECENT_BYTES, Doubles)
        recent.slots = view(address(recent.levels + LEVELS), Ints)
        recent.entries = address(recent.slots + SLOTS)
    return start


@kernel
def remember(recent: Recent, data: Bytes, size: int, stored: Stored) -> int:
    """Give a sketch of at most DEFAULT_BYTES the oldest entry, and return its address."""
    entry = view(recent.entries + recent.added % ENTRIES * ENTRY_BYTES, Entry)
    entry.size, entry.answered = size, 0
    copy(entry.stored, stored, STORED_BYTES)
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
