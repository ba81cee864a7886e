"""A sketch's bytes, as docs/format.md lays them out. Reading trusts nothing."""

import math
import sys

from hq_sql.kernels.machine.instructions import bits_of, clear, floor, from_bits, greater, lesser, load_word
from hq_sql.kernels.machine.language import Bytes, kernel
from hq_sql.kernels.machine.stack import local
from hq_sql.kernels.sketch.core.records import TOTALS_BYTES, Cursor, Stored, Totals
from hq_sql.kernels.sketch.core.totals import MAX_WEIGHT, find_moments, set_effective_rows, whole_weight
from hq_sql.kernels.sketch.format.bodies import get_body, put_body
from hq_sql.kernels.sketch.format.format1 import get_old_series
from hq_sql.kernels.sketch.format.wire import (
    checksum,
    get,
    get_double,
    put,
    put_double,
)
from hq_sql.native.constants import EXACT_VALUES, MAX_BYTES, MAX_ORDER, SKETCH_VERSION
from hq_sql.native.faults import Fault

MAGIC = int.from_bytes(b"HQ", "little")
HEADER_BYTES, CHECKSUM_BYTES = 8, 4
SERIES, FRACTIONAL, DECAYED, INFINITE, RANGED, COUNTED = 1, 2, 4, 8, 16, 32
GRID = 128  # From format 2 on.
LATTICE = HISTOGRAM = 64  # The first in format 1, and the second from format 3 on.
# From format 3 on, the highest bits of the order's field.
WEIGHTED, ADDED_TO, OPEN_ENDED = 1 << 13, 1 << 14, 1 << 15
ROWS_BYTES = 5  # Kish's rows keep so many of a double's bytes.
LOWEST = -sys.float_info.max

_new_cursor = local(Cursor)


@kernel
def empty_body(stored: Stored, version: int) -> None:
    """Leave a sketch nothing but its totals and atoms."""
    stored.version, stored.gridded, stored.binned, stored.added_to = version, False, False, False
    stored.rank_error = stored.bound = stored.tail = stored.unlocated = 0.0
    stored.body_weight = stored.log_floor = 0.0
    stored.lattice.mode = stored.grid.size = stored.frame.size = stored.log_sign = stored.terms = 0
    stored.bins.dropped_bits = 0


@kernel
def _flags(stored: Stored) -> int:
    totals = stored.totals
    flags = FRACTIONAL * totals.fractional + DECAYED * (totals.half_life > 0.0)
    flags += INFINITE * (totals.below + totals.above > 0.0)
    if not stored.exact:
        return flags + RANGED + (GRID if stored.gridded else HISTOGRAM if stored.binned else SERIES)
    # Decay can leave an extreme without weight, so the values alone do not give the range.
    flags += RANGED * (totals.half_life > 0.0 and totals.ranged)
    return flags + COUNTED * (totals.fractional or totals.weight > EXACT_VALUES)


@kernel
def _is_weighted(stored: Stored) -> bool:
    """Whether whole weights stand for fewer rows. A short list of values has one for each unit of weight."""
    totals = stored.totals
    is_listed = stored.exact and totals.weight <= EXACT_VALUES
    return not (totals.fractional or is_listed) and 0.0 < totals.kish_rows < 0.999 * whole_weight(totals)


@kernel
def _put_exact(cursor: Cursor, stored: Stored, counted: bool) -> None:
    put(cursor, stored.atoms if counted else int(stored.totals.weight), 1)
    for i in range(stored.atoms):
        for _ in range(1 if counted else int(stored.atom_mass[i])):
            put_double(cursor, stored.atom_x[i])
        if counted:
            put_double(cursor, stored.atom_mass[i])


@kernel
def encode(stored: Stored, out: Bytes) -> int:
    """Write a sketch to scratch memory, all but its checksum, and return its whole size."""
    totals, flags, cursor = stored.totals, _flags(stored), _new_cursor()
    cursor.data, cursor.at, is_weighted = out, HEADER_BYTES, _is_weighted(stored)
    if flags & FRACTIONAL or is_weighted:
        dropped = 64 - 8 * ROWS_BYTES
        put(cursor, bits_of(totals.kish_rows) + (1 << dropped - 1) >> dropped, ROWS_BYTES)
    if totals.open_ended:
        put_double(cursor, totals.known_low)
        put_double(cursor, totals.known_high)
    if flags & DECAYED:
        put_double(cursor, totals.half_life)
        put_double(cursor, greater(totals.latest, LOWEST))
    if flags & INFINITE:
        put_double(cursor, totals.below)
        put_double(cursor, totals.above)
    if flags & RANGED:
        put_double(cursor, totals.low)
        put_double(cursor, totals.high)
    if stored.exact:
        _put_exact(cursor, stored, flags & COUNTED != 0)
    else:
        put_double(cursor, totals.mean)
        put_double(cursor, totals.spread)
        put_body(cursor, stored)
    size, cursor.at = cursor.at + CHECKSUM_BYTES, 0
    order = (
        totals.order | WEIGHTED * is_weighted | ADDED_TO * stored.added_to | OPEN_ENDED * totals.open_ended
    )
    put(cursor, MAGIC | SKETCH_VERSION << 16 | flags << 24 | size << 32 | order << 48, HEADER_BYTES)
    return size


@kernel
def is_empty_sketch(data: Bytes) -> bool:
    """Whether a sketch that `finish` wrote has no weight: its body is then a list of no values."""
    if data[2] != SKETCH_VERSION:  # It was held, which an empty one never is.
        return False
    if load_word(data) >> 48 & WEIGHTED:
        return False
    flags, at = data[3] & 255, HEADER_BYTES + 16 * (load_word(data) >> 48 & OPEN_ENDED != 0)
    at += ROWS_BYTES * (flags & FRACTIONAL != 0) + 16 * (flags & DECAYED != 0) + 16 * (flags & RANGED != 0)
    return flags & (SERIES | GRID | HISTOGRAM | INFINITE) == 0 and data[at] == 0


@kernel
def add_checksum(out: Bytes) -> int:
    """Complete what `encode` wrote, and return its size."""
    size, cursor = load_word(out) >> 32 & 65535, _new_cursor()
    cursor.data, cursor.at = out, size - CHECKSUM_BYTES
    put(cursor, checksum(out, size - CHECKSUM_BYTES), CHECKSUM_BYTES)
    return size


@kernel
def _get_weight(cursor: Cursor, totals: Totals) -> float:
    weight = get_double(cursor)
    cursor.failed |= not 0.0 <= weight <= MAX_WEIGHT or not (totals.fractional or weight == floor(weight))
    return weight


@kernel
def _get_exact(cursor: Cursor, stored: Stored, counted: bool) -> None:
    totals, x, mass = stored.totals, stored.atom_x, stored.atom_mass
    count, atoms = get(cursor, 1), 0
    for _ in range(count):
        value = get_double(cursor)
        weight = _get_weight(cursor, totals) if counted else 1.0
        cursor.failed |= weight == 0.0 or (atoms > 0 and value < x[atoms - 1])
        if atoms and value == x[atoms - 1]:
            mass[atoms - 1] += weight
        else:
            x[atoms], mass[atoms] = value, weight
            atoms += 1
    stored.atoms = atoms
    if atoms:
        if not totals.ranged:
            totals.low, totals.high, totals.ranged = x[0], x[atoms - 1], True
        cursor.failed |= x[0] < totals.low or x[atoms - 1] > totals.high
        find_moments(x, mass, atoms, totals)


@kernel
def _get_summed(cursor: Cursor, stored: Stored, flags: int) -> None:
    """Read a body that is not exact."""
    totals = stored.totals
    if stored.version == 1:
        totals.weight = _get_weight(cursor, totals)
    totals.mean, totals.spread = get_double(cursor), get_double(cursor)
    cursor.failed |= not (totals.ranged and totals.spread >= 0.0 and totals.low <= totals.mean <= totals.high)
    if stored.version == 1:
        get_old_series(cursor, stored, flags & LATTICE != 0)
    elif not cursor.failed:
        get_body(cursor, stored)
    cursor.failed |= not totals.weight > 0.0


@kernel
def _check_envelope(cursor: Cursor, data: Bytes, size: int) -> int:
    cursor.data, cursor.at, cursor.end, cursor.failed = data, 0, size, False
    known = lesser(size, 2)
    if size == 0 or get(cursor, known) != MAGIC & ((1 << 8 * known) - 1):
        return Fault.PAIR_SKETCH if size > 1 and data[0] == 72 and data[1] == 80 else Fault.NOT_A_SKETCH  # HP
    if size < HEADER_BYTES + CHECKSUM_BYTES:
        return Fault.CUT_SHORT
    if not 1 <= get(cursor, 1) <= SKETCH_VERSION:
        return Fault.VERSION
    declared = get(cursor, 3) >> 8
    if size < declared:
        return Fault.CUT_SHORT
    if size > declared or size > MAX_BYTES:
        return Fault.TOO_LONG
    cursor.at = size - CHECKSUM_BYTES
    return 0 if get(cursor, CHECKSUM_BYTES) == checksum(data, size - CHECKSUM_BYTES) else Fault.CHECKSUM


@kernel
def _get_figures(cursor: Cursor, totals: Totals, has_rows: bool, flags: int) -> None:
    """Read the fields between the header and the body."""
    if has_rows:
        totals.kish_rows = from_bits(get(cursor, ROWS_BYTES) << 64 - 8 * ROWS_BYTES)
        cursor.failed |= not 0.0 <= totals.kish_rows < math.inf
    if totals.open_ended:
        totals.known_low, totals.known_high = get_double(cursor), get_double(cursor)
    if flags & DECAYED:
        totals.half_life, totals.latest = get_double(cursor), get_double(cursor)
        cursor.failed |= not totals.half_life > 0.0
    if flags & INFINITE:
        totals.below, totals.above = _get_weight(cursor, totals), _get_weight(cursor, totals)
    if flags & RANGED:
        totals.low, totals.high = get_double(cursor), get_double(cursor)


@kernel
def decode(data: Bytes, size: int, stored: Stored) -> int:
    """Read and check a sketch."""
    cursor = _new_cursor()
    fault = _check_envelope(cursor, data, size)
    if fault:
        return fault
    cursor.at, cursor.end = 0, size - CHECKSUM_BYTES
    header, totals = get(cursor, HEADER_BYTES), stored.totals
    version, flags, order = header >> 16 & 255, header >> 24 & 255, header >> 48 & 65535
    clear(totals, TOTALS_BYTES)
    totals.fractional, totals.ranged = flags & FRACTIONAL != 0, flags & RANGED != 0
    totals.open_ended = version >= 3 and order & OPEN_ENDED != 0
    empty_body(stored, version)
    stored.added_to = version >= 3 and order & ADDED_TO != 0
    totals.order = order % WEIGHTED if version >= 3 else order
    has_rows = version >= 3 and (totals.fractional or order & WEIGHTED != 0)
    body = flags & (SERIES | GRID | (HISTOGRAM if version > 1 else 0))
    stored.exact, stored.gridded, stored.binned = body == 0, body == GRID, body == HISTOGRAM
    if not (body <= SERIES or (stored.gridded and version >= 2) or (stored.binned and version >= 3)):
        return Fault.CONTENTS
    _get_figures(cursor, totals, has_rows, flags)
    if stored.exact:
        _get_exact(cursor, stored, flags & COUNTED != 0)
    else:
        _get_summed(cursor, stored, flags)
    if not (has_rows or totals.fractional):
        totals.kish_rows = whole_weight(totals)
    set_effective_rows(totals)
    sound = 1 <= totals.order <= MAX_ORDER and totals.low <= totals.high
    sound &= whole_weight(totals) <= MAX_WEIGHT and cursor.at == cursor.end
    return 0 if sound and not cursor.failed else Fault.CONTENTS
