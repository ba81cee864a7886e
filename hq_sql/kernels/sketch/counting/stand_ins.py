"""Small sketches as plain rows, which merge at the speed of counting.

An exact sketch gives its values. A grid knows only the cell of each value, so it gives a stand-in: a
substitute value inside that cell. Stand-ins are spread evenly over the cell. The tally's limits then hold for
the stand-ins, and `true_limits` turns them into limits for the real values. The key of every stand-in ends in
LAST_BYTE, so a knot whose key does not is a real value.
"""

from hq_sql.kernels.machine.instructions import address, bits_of, greater, lesser, view
from hq_sql.kernels.machine.language import Doubles, Ints, inline, kernel
from hq_sql.kernels.sketch.core.lattice import point
from hq_sql.kernels.sketch.core.records import Grid, History, Stored, Tally
from hq_sql.kernels.sketch.counting.knots import refine
from hq_sql.kernels.sketch.format.grid import cell_end, clear_of_gaps, plain_cells
from hq_sql.kernels.sketch.format.wire import key_of, value_of

MOST_ROWS, REPEATS = 2048.0, 3.0  # A sketch with more rows, or more for each value, merges faster as a CDF.
LAST_BYTE = 0x55
NARROWEST = 1 << 20  # A cell needs this many doubles to hold stand-ins.
GOLDEN = 0x9E3779B9  # Its multiples spread evenly over 32 bits, however many are taken.


@inline
def may_stand_in(value: float) -> bool:
    return key_of(value) & 255 == LAST_BYTE


@kernel
def is_sharp(tally: Tally, i: int, side: int, history: History) -> bool:
    """Whether knot i is a real value, which no real value from its side 1 or -1 can have passed unseen."""
    if history.displaced == 0.0:
        return True
    cell, near = key_of(tally.x[i]) >> history.stand_in_shift, i
    while 0 <= near < tally.size and key_of(tally.x[near]) >> history.stand_in_shift == cell:
        if may_stand_in(tally.x[near]):
            return False
        near += side
    return True


@inline
def _repeat(value: float, count: int, out: Doubles, size: int) -> int:
    out[size] = value
    for i in range(1, count):
        out[size + i] = value
    return size + count


@inline
def _stand_in(first: int, offset: int) -> float:
    return value_of(first + offset & -256 | LAST_BYTE)


@inline
def _place(row: int) -> int:
    """How far into its cell a row lies, in 20 bits."""
    return row * GOLDEN >> 12 & 0xFFFFF


@kernel
def _fill_whole_cells(grid: Grid, first: int, stop: int, serial: int, out: Doubles) -> int:
    """List the rows of a run of cells that nothing cuts back, and return how many."""
    keys, cells, counts, shift, size = view(address(out), Ints), grid.cells, grid.counts, grid.shift, 0
    for i in range(first, stop):
        cell, count = cells[i], counts[i]
        for row in range(4):  # Without a branch for the usual counts.
            keys[size + row] = cell
        for row in range(4, count):
            keys[size + row] = cell
        size += count
    for row in range(size):
        keys[row] = bits_of(_stand_in(keys[row] << shift, _place(serial + row) << shift - 20))
    return size


@kernel
def _list_stand_ins(stored: Stored, serial: int, out: Doubles, size: int) -> int:
    """Append a value for each row of a grid's cells. Return the new size, or -1 if a cell is too narrow."""
    grid, atoms, atom, shift, i = stored.grid, stored.atom_x, 0, stored.grid.shift, 0
    if 1 << shift < NARROWEST:
        return -1
    while i < grid.size:
        stop = plain_cells(stored, i, atom)
        size, i = size + _fill_whole_cells(grid, i, stop, serial + size, out + size), stop
        if i == grid.size:
            break
        # This cell may reach past the range or into a gap.
        low, high = cell_end(stored, grid.cells[i], -1), cell_end(stored, grid.cells[i], 1)
        while atom < stored.atoms - 1 and atoms[atom] < low:
            atom += 1
        first = key_of(clear_of_gaps(stored, atom, low, high, -1))
        span = key_of(clear_of_gaps(stored, atom, low, high, 1)) - first
        if span < NARROWEST or grid.cells[i] == 0:
            return -1
        for row in range(size, size + grid.counts[i]):
            out[row] = _stand_in(first + 256, (span - 512 >> 12) * _place(serial + row) >> 8)
        size, i = size + grid.counts[i], i + 1
    return size


@kernel
def has_stand_ins(stored: Stored) -> bool:
    return stored.gridded and stored.grid.size > 0 and stored.grid.shift > 0


@kernel
def list_rows(stored: Stored, serial: float, out: Doubles) -> int:
    """List the rows of an exact sketch or a grid, and return how many, or -1 if it must merge as a CDF.

    `serial` is the number of rows merged so far. It makes each sketch's stand-ins fall in new places.
    """
    totals, grid, size, counted = stored.totals, stored.grid, 0, 0
    for i in range(grid.size):
        counted += lesser(grid.counts[i], 1 << 20)
    is_small = totals.weight <= lesser(REPEATS * (stored.atoms + grid.size) + 64.0, MOST_ROWS)
    if not (is_small and counted == stored.body_weight and stored.unlocated == 0.0) or totals.fractional:
        return -1
    for i in range(stored.atoms):
        size = _repeat(stored.atom_x[i], int(stored.atom_mass[i]), out, size)
    if has_stand_ins(stored):
        return (
            -1
            if stored.lattice.mode
            else _list_stand_ins(stored, int(lesser(serial, 2.0**60)) & 0xFFFFFFF, out, size)
        )
    for i in range(grid.size):
        value = point(stored.lattice, float(grid.cells[i])) if grid.indexed else value_of(grid.cells[i])
        size = _repeat(lesser(greater(value, totals.low), totals.high), grid.counts[i], out, size)
    return size


@inline
def _widen(tally: Tally, history: History, side: int, sure: Doubles, other: Doubles) -> None:
    """Widen the limits on one side: `down` going up the knots, or on side -1 `up` going down.

    Past the end of a cell they stand as they are. Inside it, only its real values are sure.
    """
    x, mass, size, shift = tally.x, tally.mass, tally.size, history.stand_in_shift
    i, passed, known = 0 if side > 0 else size - 1, 0.0, 0.0
    for _ in range(size - 1):
        passed += mass[2 * i + 1 - side] + mass[2 * i + 1]
        if key_of(x[i]) >> shift != key_of(x[i + side]) >> shift:
            known = passed - sure[i]
        else:
            known += 0.0 if may_stand_in(x[i]) else greater(mass[2 * i + 1] - sure[i] - other[i], 0.0)
            sure[i] = greater(lesser(passed - known, sure[i] + history.displaced), sure[i])
        i += side


@kernel
def true_limits(tally: Tally, history: History, ends: Doubles, out: Tally) -> Tally:
    """A tally whose limits hold for the real values: the given one, or `out` if it counted stand-ins."""
    if history.displaced == 0.0 or tally.size == 0:
        return tally
    x, shift, count, first, last = (
        tally.x,
        history.stand_in_shift,
        0,
        key_of(tally.x[0]),
        key_of(tally.x[tally.size - 1]),
    )
    for i in range(tally.size):
        start = key_of(x[i]) >> shift << shift
        if i == 0 or start > key_of(x[i - 1]):
            ends[count], ends[count + 1] = (
                value_of(greater(start, first)),
                value_of(lesser(start + (1 << shift) - 1, last)),
            )
            count += 2
    refine(tally, ends, count, out)
    _widen(out, history, 1, out.down, out.up)
    _widen(out, history, -1, out.up, out.down)
    return out
