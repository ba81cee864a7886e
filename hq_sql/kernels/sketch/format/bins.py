"""A histogram body in and out of bits, as docs/format.md lays it out.

It is the body of a running total. Reading and writing it lose nothing, so a merge that keeps an edge also
keeps the weight under that edge.
"""

import math

from hq_sql.kernels.machine.instructions import (
    bit_length,
    from_bits,
    greater,
    lesser,
    pick,
    rint,
    trailing_zeros,
    wrapping_add,
    wrapping_sub,
)
from hq_sql.kernels.machine.language import inline, kernel
from hq_sql.kernels.sketch.core.lattice import nearest_index
from hq_sql.kernels.sketch.core.records import Bins, Cursor, Stored, Totals
from hq_sql.kernels.sketch.format.bits import (
    get_bits,
    get_change,
    get_exact,
    get_number,
    put_bits,
    put_change,
    put_exact,
    put_number,
)
from hq_sql.kernels.sketch.format.wire import key_of

COUNTED_ROWS = 2.0**36  # Whole weights are counted exactly up to this total.
QUANTA = 2.0**30  # Any other weight is counted in so many equal parts, less the dropped bits.
NEXT_KEY = 1  # In place of an edge's step: it lies one key after the last, so its bin is a point mass.
FIRST_SHIFT = 47  # What the first edge's shift is told from: a 32nd of an octave.
MOST_LEVELS = 63
ROOT_TWO = math.sqrt(2.0)


@inline
def counts_rows(totals: Totals) -> bool:
    return not totals.fractional and totals.weight <= COUNTED_ROWS


@kernel
def bin_quantum(totals: Totals) -> float:
    """The finest unit in which a histogram counts."""
    return 1.0 if counts_rows(totals) else totals.weight / QUANTA


@kernel
def count_unit(stored: Stored) -> float:
    """The weight that a stored count of 1 stands for."""
    return bin_quantum(stored.totals) * (1 << stored.bins.dropped_bits)


@kernel
def edge_key(stored: Stored, value: float) -> int:
    """The edge that lies just under a value of the data: its lattice index, or else its key."""
    return int(nearest_index(stored.lattice, value)) if stored.lattice.mode else key_of(value)


@inline
def level_margin(bins: Bins, level: int) -> float:
    """The margin that an edge's level stands for. Levels are half an octave apart."""
    octaves = from_bits(1023 + (level - 1 >> 1) << 52)
    return pick(level > 0, bins.margin_unit * octaves * pick(level & 1 != 0, 1.0, ROOT_TWO), 0.0)


@kernel
def put_bins(cursor: Cursor, stored: Stored) -> None:
    bins, scale = stored.bins, 1.0 / count_unit(stored)
    edges, under, levels, last = bins.edges, bins.under, bins.levels, bins.size - 1
    put_bits(cursor, last - 1, 9)
    put_bits(cursor, bins.dropped_bits, 0 if counts_rows(stored.totals) else 4)
    put_exact(cursor, bins.shared_margin, 0.0)
    put_exact(cursor, bins.margin_unit, 0.0)
    shift, length, counted = 0 if stored.lattice.mode else FIRST_SHIFT, 0, 0
    for i in range(1, last):
        key, before = edges[i], edges[i - 1]
        if key == before + 1 and shift:
            put_number(cursor, NEXT_KEY, 0)
        else:
            change = (
                lesser(lesser(trailing_zeros(key), bit_length(wrapping_sub(key, before)) - 1), 62) - shift
            )
            shift += change
            steps = wrapping_sub(key >> shift, before >> shift)
            put_number(cursor, 0 if steps == 1 else steps, 0)
            put_change(cursor, change)
        count = int(rint(under[i] * scale)) - counted
        put_change(cursor, bit_length(count) - length)
        length, counted = bit_length(count), counted + count
        put_bits(cursor, count & (1 << greater(length - 1, 0)) - 1, greater(length - 1, 0))
        put_change(cursor, levels[i] - levels[i - 1])


@kernel
def get_bins(cursor: Cursor, stored: Stored) -> None:
    """Read and check what `put_bins` wrote."""
    bins, totals = stored.bins, stored.totals
    edges, under, levels, last = bins.edges, bins.under, bins.levels, get_bits(cursor, 9) + 1
    bins.dropped_bits = get_bits(cursor, 0 if counts_rows(totals) else 4)
    quantum = count_unit(stored)
    bins.shared_margin, bins.margin_unit = get_exact(cursor, 0.0), get_exact(cursor, 0.0)
    edges[0], edges[last] = edge_key(stored, totals.low), edge_key(stored, totals.high) + 1
    under[0], under[last], levels[0], levels[last], bins.size = 0.0, totals.weight, 0, 0, last + 1
    shift, length, counted, is_sound = 0 if stored.lattice.mode else FIRST_SHIFT, 0, 0, True
    for i in range(1, last):
        steps = get_number(cursor, 0)
        if steps == NEXT_KEY:
            edges[i] = wrapping_add(edges[i - 1], 1)
        else:
            shift += get_change(cursor)
            edges[i] = wrapping_add(edges[i - 1] >> (shift & 63), steps if steps else 1) << (shift & 63)
        length += get_change(cursor)
        is_sound &= 0 <= length <= 40 and 0 <= shift <= 62
        counted += get_bits(cursor, length - 1) | 1 << length - 1 if length and is_sound else 0
        under[i], levels[i] = counted * quantum, levels[i - 1] + get_change(cursor)
        is_sound &= edges[i - 1] < edges[i] < edges[last] and 0 <= levels[i] <= MOST_LEVELS
    is_sound &= under[last - 1] <= totals.weight and math.isfinite(level_margin(bins, MOST_LEVELS))
    cursor.failed |= not is_sound
