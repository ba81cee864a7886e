"""The head of a body that is not exact, and the grid and series bodies, in and out of bits.

docs/format.md lays them out.
"""

import math

from hq_sql.kernels.machine.instructions import (
    bits_of,
    clamp,
    clear,
    exp2,
    floor,
    from_bits,
    lesser,
    pick,
    rint,
    wrapping_add,
    wrapping_sub,
)
from hq_sql.kernels.machine.language import kernel
from hq_sql.kernels.sketch.core.basis import BLOCK_TERMS, MANTISSA_BITS
from hq_sql.kernels.sketch.core.lattice import LARGEST, is_sound, nearest_index
from hq_sql.kernels.sketch.core.line import extend
from hq_sql.kernels.sketch.core.records import PROVEN_GAP, Cursor, Stored, Totals
from hq_sql.kernels.sketch.core.state import GRID_CELLS, GRID_ENTRIES
from hq_sql.kernels.sketch.format.bins import get_bins, put_bins
from hq_sql.kernels.sketch.format.bits import (
    get_bits,
    get_count,
    get_exact,
    get_long,
    get_numbers,
    get_rise,
    get_shift,
    get_signed,
    put_bits,
    put_count,
    put_exact,
    put_long,
    put_numbers,
    put_rise,
    put_signed,
)
from hq_sql.kernels.sketch.format.wire import key_of, value_of
from hq_sql.native.constants import MAX_ORDER

WHOLE_LIMIT = 2.0**53
MOST_ATOMS, MOST_KNOTS = 255, 250
X_BITS, RANK_BITS = 6, 6  # The usual lengths of a knot's steps,
X_SHIFT = 44  # and the shift that the first is told from: a 256th of an octave.
FLOOR_BIAS = 1075
BOUND_STEPS = 1024.0  # To an octave.


@kernel
def mass_quantum(totals: Totals) -> float:
    """The unit in which a sketch that is not exact counts its atoms."""
    return totals.weight * 2.0**-40 if totals.fractional or totals.weight > WHOLE_LIMIT else 1.0


@kernel
def spare_quanta(stored: Stored) -> int:
    """How many quanta of the weight the atoms leave."""
    quantum = mass_quantum(stored.totals)
    rest = int(rint(stored.totals.weight / quantum))
    for i in range(stored.atoms):
        rest -= int(rint(stored.atom_mass[i] / quantum))
    return rest


@kernel
def _bound_code(bound: float) -> int:
    """Rounded up, and finely, since a chain of merges compounds it. The ends stand for infinity and zero."""
    steps = floor(BOUND_STEPS * (8.0 - math.log(bound) / math.log(2.0)) - 1e-6)
    return int(clamp(steps, 0.0, 65534.0)) + (bound == 0.0)


@kernel
def _bound_of(code: int) -> float:
    return math.inf if code == 0 else 0.0 if code == 65535 else exp2(8.0 - code / BOUND_STEPS)


@kernel
def first_cell(stored: Stored) -> int:
    """What a grid's first step is taken from."""
    return 0 if stored.grid.indexed else key_of(stored.totals.low) >> stored.grid.shift


@kernel
def cluster_edge(stored: Stored, atom: int, side: int) -> float:
    """The frame's x at the atom that starts a cluster, or on side 1 ends it."""
    x = stored.atom_x[atom]
    return nearest_index(stored.lattice, x) + 0.5 * side if stored.lattice.mode else x


@kernel
def rank_gaps(stored: Stored) -> None:
    """Work out the weight below each gap of a series."""
    counted, cluster, half = 0.0, 0, 0.5 * mass_quantum(stored.totals)
    for i in range(stored.atoms):
        counted += stored.atom_mass[i]
        if stored.gaps[i]:
            inside = half * stored.frame.rank[stored.cluster_ends[cluster]] if stored.terms else 0.0
            stored.gap_ranks[i], cluster = counted + inside, cluster + 1


@kernel
def _put_figures(cursor: Cursor, stored: Stored) -> None:
    totals, lattice = stored.totals, stored.lattice
    is_count = not totals.fractional and totals.weight <= WHOLE_LIMIT
    put_bits(cursor, int(is_count), 1)
    if is_count:
        put_count(cursor, int(totals.weight), 8)
    else:
        put_long(cursor, bits_of(totals.weight), 64)
    # The estimate is stored in steps of 1/8 of an octave, rounded up.
    put_bits(cursor, int(clamp(-8.0 / math.log(2.0) * math.log(stored.rank_error), 0.0, 255.0)), 8)
    put_bits(cursor, _bound_code(stored.bound), 16)
    if not stored.binned:
        put_bits(cursor, _bound_code(stored.unlocated if stored.gridded else stored.tail), 16)
    put_bits(cursor, lattice.mode, 2)
    if lattice.mode:
        put_exact(cursor, lattice.unit, 0.0)
        put_signed(cursor, int(lattice.origin))
        put_count(cursor, int(lattice.stride), 0)


@kernel
def _put_atoms(cursor: Cursor, stored: Stored) -> None:
    quantum = mass_quantum(stored.totals)
    put_count(cursor, stored.atoms - 2, 1)
    for i in range(stored.atoms):
        if 0 < i < stored.atoms - 1:  # The first and the last are the range.
            put_exact(cursor, stored.atom_x[i], stored.atom_x[i - 1])
        put_count(cursor, int(rint(stored.atom_mass[i] / quantum)), 0)
        gap = stored.gaps[i]
        put_bits(cursor, 2 * gap - 1 if gap else 0, 2 if gap else 1)


@kernel
def _put_grid(cursor: Cursor, stored: Stored) -> None:
    grid, before, numbers, entries = stored.grid, first_cell(stored), stored.grid.numbers, 0
    cells, counts, size, counted = grid.cells, grid.counts, grid.size, grid.counted
    for i in range(size):
        entries += 1 if counted else counts[i]
    put_count(cursor, entries, 7)
    if size == 0:
        return
    put_bits(cursor, grid.shift | grid.step_bits << 6 | grid.count_bits << 12, 18)
    put_bits(cursor, int(grid.indexed) | counted << 1, 2)
    clear(numbers, 8 * entries)  # Without counts, a repeat is a step of zero.
    at = 0
    for i in range(size):
        numbers[at], before, at = wrapping_sub(cells[i], before), cells[i], at + (1 if counted else counts[i])
    put_numbers(cursor, numbers, entries, grid.step_bits)
    if counted:
        for i in range(size):
            numbers[i] = counts[i] - 1
        put_numbers(cursor, numbers, size, grid.count_bits)


@kernel
def _put_series(cursor: Cursor, stored: Stored) -> None:
    x, rank, first, x_shift, rank_shift = stored.frame.x, stored.frame.rank, 0, X_SHIFT, 0
    put_bits(cursor, stored.terms, 10)
    if stored.terms == 0:
        return
    put_bits(
        cursor,
        int(rint(math.log(stored.log_floor) / math.log(2.0))) + FLOOR_BIAS if stored.log_floor else 0,
        12,
    )
    cluster = 0
    while first < stored.frame.size:
        last = stored.cluster_ends[cluster]
        if last < stored.frame.size - 1:
            put_count(cursor, int(rank[last]) - int(rank[first]), 8)
        put_count(cursor, last - first - 1, 2)
        for i in range(first + 1, last):
            x_shift = put_rise(cursor, key_of(x[i]), key_of(x[i - 1]), x_shift, X_BITS)
            rank_shift = put_rise(cursor, int(rank[i]), int(rank[i - 1]), rank_shift, RANK_BITS)
        first, cluster = last + 1, cluster + 1
    mantissas = stored.mantissas
    for first in range(0, stored.terms, 8):
        if first % BLOCK_TERMS == 0:
            put_bits(cursor, stored.exponents[first // BLOCK_TERMS], 8)
        eight, size = 0, MANTISSA_BITS * lesser(stored.terms - first, 8)
        for i in range(8):
            eight |= (mantissas[first + i] & (1 << MANTISSA_BITS) - 1) << MANTISSA_BITS * i
        put_bits(cursor, eight & (1 << size) - 1, size)


@kernel
def put_body(cursor: Cursor, stored: Stored) -> None:
    """Write all that follows the mean and the deviation. The cursor counts bytes before and after."""
    cursor.at *= 8
    _put_figures(cursor, stored)
    if stored.binned:
        put_bins(cursor, stored)
    elif stored.gridded:
        _put_atoms(cursor, stored)
        _put_grid(cursor, stored)
    else:
        _put_atoms(cursor, stored)
        _put_series(cursor, stored)
    cursor.at = cursor.at + 7 >> 3


@kernel
def _get_figures(cursor: Cursor, stored: Stored) -> None:
    totals, lattice = stored.totals, stored.lattice
    is_count = get_bits(cursor, 1)
    totals.weight = float(get_count(cursor, 8, 1 << 53)) if is_count else from_bits(get_long(cursor, 64))
    cursor.failed |= not (
        1e-290 < totals.weight < math.inf and (totals.fractional or totals.weight == floor(totals.weight))
    )
    stored.rank_error = exp2(-0.125 * get_bits(cursor, 8))
    stored.bound = lesser(_bound_of(get_bits(cursor, 16)), 1.0)
    stored.tail = 0.0 if stored.binned else _bound_of(get_bits(cursor, 16))
    stored.unlocated, lattice.mode = lesser(stored.tail, 1.0), get_bits(cursor, 2)
    if lattice.mode:
        lattice.unit, lattice.origin = get_exact(cursor, 0.0), get_signed(cursor)
        lattice.stride = get_count(cursor, 0, int(2.0 * LARGEST))
        cursor.failed |= not is_sound(lattice, totals.low, totals.high)


@kernel
def _get_atoms(cursor: Cursor, stored: Stored) -> None:
    totals, x, quantum = stored.totals, stored.atom_x, mass_quantum(stored.totals)
    stored.atoms = 2 + get_count(cursor, 1, MOST_ATOMS - 2)
    for i in range(stored.atoms):
        x[i] = totals.low if i == 0 else totals.high if i == stored.atoms - 1 else get_exact(cursor, x[i - 1])
        stored.atom_mass[i] = get_count(cursor, 0, 1 << 53) * quantum
        stored.gaps[i] = 1 + get_bits(cursor, 1) if get_bits(cursor, 1) else 0
        cursor.failed |= x[i] > totals.high or (stored.gridded and stored.gaps[i] == PROVEN_GAP)
    cursor.failed |= stored.gaps[stored.atoms - 1] != 0


@kernel
def _get_grid(cursor: Cursor, stored: Stored) -> None:
    grid, entries = stored.grid, get_count(cursor, 7, GRID_ENTRIES)
    options = get_bits(cursor, 20) if entries else 0
    grid.shift, step_bits, count_bits = options & 63, options >> 6 & 63, options >> 12 & 63
    grid.indexed, counted = options >> 18 & 1 != 0, options >> 19 != 0
    if grid.shift > 52 or (grid.indexed and (grid.shift > 0 or stored.lattice.mode == 0)):
        cursor.failed = True
        return
    high, cells, counts, size, cell = stored.totals.high, grid.cells, grid.counts, 0, first_cell(stored)
    top = int(nearest_index(stored.lattice, high)) if grid.indexed else key_of(high) >> grid.shift
    numbers, run, unsound = grid.numbers, 0, counted and entries > GRID_CELLS
    get_numbers(cursor, numbers, entries, step_bits)
    for i in range(entries):
        before, cell = cell, wrapping_add(cell, numbers[i])
        is_new = (cell != before) | (i == 0)
        unsound |= cell < before
        size, run = lesser(size + is_new, GRID_CELLS + 1), pick(is_new, 1, run + 1)
        cells[size - 1], counts[size - 1] = cell, run
    cursor.failed |= unsound or cell > top or size > GRID_CELLS or (counted and size < entries)
    grid.size = size
    if counted and not cursor.failed:
        get_numbers(cursor, numbers, size, count_bits)
        for i in range(size):
            counts[i], unsound = (numbers[i] & (1 << 53) - 1) + 1, unsound | (numbers[i] >> 53 != 0)
        cursor.failed |= unsound


@kernel
def _get_frame(cursor: Cursor, stored: Stored, whole: int) -> None:
    """`whole` is the frame's last rank."""
    frame, start, rank, cluster, x_shift, rank_shift = stored.frame, 0, 0, 0, X_SHIFT, 0
    for atom in range(stored.atoms):
        is_last = atom == stored.atoms - 1
        if not (is_last or stored.gaps[atom]):
            continue
        low, high = cluster_edge(stored, start, -1), cluster_edge(stored, atom, 1)
        top = whole if is_last else rank + get_count(cursor, 8, whole - rank)
        inner, key = get_count(cursor, 2, MOST_KNOTS - 2 - frame.size), key_of(low)
        if cursor.failed or (frame.size > 0 and low < frame.x[frame.size - 1]):
            cursor.failed = True
            return
        extend(frame, low, float(rank))
        for _ in range(inner):
            x_shift = get_shift(cursor, x_shift)
            key = get_rise(cursor, key, x_shift, X_BITS)
            rank_shift = get_shift(cursor, rank_shift)
            rank = get_rise(cursor, rank, rank_shift, RANK_BITS)
            extend(frame, value_of(key), float(rank))
        cursor.failed |= key > key_of(high) or rank > top
        extend(frame, high, float(top))
        stored.cluster_ends[cluster] = frame.size - 1
        start, rank, cluster = atom + 1, top, cluster + 1


@kernel
def _get_series(cursor: Cursor, stored: Stored, quanta: int) -> None:
    stored.terms = get_bits(cursor, 10)
    if stored.terms == 0 or stored.terms > MAX_ORDER + 1:
        cursor.failed |= stored.terms > 0
        return
    exponent = get_bits(cursor, 12)
    stored.log_floor = exp2(float(exponent - FLOOR_BIAS)) if exponent else 0.0
    cursor.failed |= exponent == 1 or math.isinf(stored.log_floor)
    _get_frame(cursor, stored, 2 * quanta)
    mantissas, sign = stored.mantissas, 1 << MANTISSA_BITS - 1
    for first in range(0, stored.terms, 8):
        if first % BLOCK_TERMS == 0:
            stored.exponents[first // BLOCK_TERMS] = get_bits(cursor, 8)
        eight = get_bits(cursor, MANTISSA_BITS * lesser(stored.terms - first, 8))
        for i in range(8):
            mantissas[first + i] = (eight >> MANTISSA_BITS * i & 2 * sign - 1 ^ sign) - sign


@kernel
def _get_atoms_and_rest(cursor: Cursor, stored: Stored) -> None:
    _get_atoms(cursor, stored)
    quanta = -1 if cursor.failed else spare_quanta(stored)
    stored.body_weight = quanta * mass_quantum(stored.totals)
    if quanta >= 0 and stored.gridded:
        _get_grid(cursor, stored)
    elif quanta >= 0:
        _get_series(cursor, stored, quanta)
    cursor.failed |= quanta < 0 or (quanta > 0) != (stored.terms + stored.grid.size > 0)
    if not (cursor.failed or stored.gridded):
        rank_gaps(stored)


@kernel
def get_body(cursor: Cursor, stored: Stored) -> None:
    """Read and check what `put_body` wrote."""
    cursor.at, cursor.end = 8 * cursor.at, 8 * cursor.end
    _get_figures(cursor, stored)
    if stored.binned and not cursor.failed:
        stored.atoms = 0
        get_bins(cursor, stored)
    elif not cursor.failed:
        _get_atoms_and_rest(cursor, stored)
    cursor.at, cursor.end = cursor.at + 7 >> 3, cursor.end >> 3
