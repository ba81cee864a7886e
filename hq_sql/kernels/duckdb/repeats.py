"""Find the rows of a chunk that share a sketch, as they do after a join."""

from hq_sql.kernels.duckdb.linkage import new_text
from hq_sql.kernels.duckdb.vectors import Column, is_null, read_bytes
from hq_sql.kernels.machine.instructions import address, clear
from hq_sql.kernels.machine.language import Ints, kernel

SLOTS_A_ROW = 2  # A clash only leaves two runs where there could be one.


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
