"""Sketches that come again and again, as after a join: the rows that share one, and fetching them early."""

from hq_sql.kernels.duckdb.linkage import new_text
from hq_sql.kernels.duckdb.vectors import Column, is_null, read_bytes
from hq_sql.kernels.machine.instructions import address, clear, lesser, prefetch
from hq_sql.kernels.machine.language import Ints, kernel
from hq_sql.kernels.sketch.answers.line_cache import CacheUser, expect_line
from hq_sql.native.constants import DEFAULT_BYTES

SLOTS_A_ROW = 2  # A clash only leaves two runs where there could be one.
AHEAD = 4  # So many rows take about as long as a fetch from memory.


@kernel
def link_repeats(sketches: Column, rows: int, links: Ints, slots: Ints) -> None:
    """Link each row to the next whose bytes lie at the same place, or to 0 if there is none.

    `slots` is scratch, with room for SLOTS_A_ROW for each row.
    """
    sketch, other, size = new_text(), new_text(), SLOTS_A_ROW * rows
    clear(slots, 8 * size)
    for row in range(rows - 1, -1, -1):
        links[row] = 0
        if is_null(sketches, row):
            continue
        read_bytes(sketches, row, sketch)
        slot = ((address(sketch.start) & 0x7FFFFFFF) * 0x9E3779B1 & 0xFFFFFFFF) * size >> 32
        later, slots[slot] = slots[slot], row
        if later:
            read_bytes(sketches, later, other)
            if address(other.start) == address(sketch.start) and other.size == sketch.size:
                links[row] = later


@kernel
def fetch_ahead(sketches: Column, row: int, rows: int, links: Ints, user: CacheUser) -> None:
    """Start to fetch the bytes of one later row, and the cached line of a nearer one."""
    sketch, near, far = new_text(), row + AHEAD, row + 2 * AHEAD
    if far < rows and links[far] >= 0 and not is_null(sketches, far):
        read_bytes(sketches, far, sketch)
        for line in range(lesser(sketch.size, DEFAULT_BYTES) // 64 + 2):
            prefetch(sketch.start + 64 * line)
    if near < rows and links[near] >= 0 and not is_null(sketches, near):
        read_bytes(sketches, near, sketch)
        expect_line(sketch.start, sketch.size, user)
