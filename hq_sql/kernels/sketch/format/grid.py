"""A grid body as lines: with each cell's weight at its middle for answers, and across it for proofs."""

from hq_sql.kernels.machine.instructions import clamp, copy, greater, lesser
from hq_sql.kernels.machine.language import inline, kernel, vector_kernel
from hq_sql.kernels.sketch.core.lattice import nearest_index, point
from hq_sql.kernels.sketch.core.line import between, fraction
from hq_sql.kernels.sketch.core.records import Grid, Limits, Line, Stored
from hq_sql.kernels.sketch.format.wire import key_of, value_of


@kernel
def _onto_lattice(stored: Stored, value: float, side: int) -> float:
    """The nearest lattice point, or on side 1 or -1 the nearest in that direction."""
    index = nearest_index(stored.lattice, value)
    nearest = point(stored.lattice, index)
    return point(stored.lattice, index + side) if side * (value - nearest) > 0.0 else nearest


@inline
def cell_end(stored: Stored, cell: int, side: int) -> float:
    """The least value that a cell can hold, or on side 1 the greatest."""
    grid, totals = stored.grid, stored.totals
    if grid.indexed:
        return clamp(point(stored.lattice, float(cell)), totals.low, totals.high)
    key = (cell << grid.shift) + ((1 << grid.shift) - 1 if side > 0 else 0)
    value = value_of(greater(lesser(key, key_of(totals.high)), key_of(totals.low)))
    return (
        clamp(_onto_lattice(stored, value, -side), totals.low, totals.high) if stored.lattice.mode else value
    )


@inline
def clear_of_gaps(stored: Stored, atom: int, low: float, high: float, side: int) -> float:
    """One end of a cell, drawn in to the edge of a gap. `atom` is the first that is not below the cell."""
    x, gaps = stored.atom_x, stored.gaps
    if side < 0:
        return x[atom] if 0 < atom < stored.atoms and x[atom] <= high and gaps[atom - 1] else low
    while atom < stored.atoms and x[atom] <= high:
        if gaps[atom]:
            return x[atom]
        atom += 1
    return high


@vector_kernel
def count_weight(stored: Stored, grid: Grid) -> float:
    """The weight that a count of 1 stands for."""
    counts, total = grid.counts, 0.0
    for i in range(grid.size):
        total += counts[i]
    return stored.body_weight / total


@inline
def _rise(line: Line, x: float, rank: float, mass: float) -> float:
    at = line.size
    line.x[at], line.x[at + 1], line.rank[at], line.rank[at + 1], line.size = x, x, rank, rank + mass, at + 2
    return rank + mass


@inline
def plain_cells(stored: Stored, first: int, atom: int) -> int:
    """Where a run of cells ends that hold neither zero nor an atom. `atom` is the next one to come."""
    grid, stop = stored.grid, first
    if stored.lattice.mode or atom == stored.atoms:
        return first
    cells, size, limit = grid.cells, grid.size, key_of(stored.atom_x[atom]) >> grid.shift
    limit = lesser(limit, 0) if cells[first] <= 0 else limit
    while stop < size and cells[stop] < limit:
        stop += 1
    return stop


@kernel
def _draw_plain(
    grid: Grid, first: int, stop: int, rank: float, unit: float, across: bool, line: Line
) -> float:
    """Draw such a run, as steps at the cells' middles or as slopes across them, and return its last rank."""
    cells, counts, shift, count = grid.cells + first, grid.counts + first, grid.shift, stop - first
    x, ranks = line.x + line.size, line.rank + line.size
    for i in range(count):
        low, high = value_of(cells[i] << shift), value_of((cells[i] << shift) + (1 << shift) - 1)
        middle = between(low, high, 0.5)
        x[2 * i], x[2 * i + 1] = low if across else middle, high if across else middle
    for i in range(count):
        ranks[2 * i], rank = rank, rank + unit * counts[i]
        ranks[2 * i + 1] = rank
    line.size += 2 * count
    return rank


@kernel
def draw_grid(stored: Stored, line: Line) -> None:
    """Draw the cells and the atoms, each as two points, one above the other."""
    grid, x, mass, atoms, unit = stored.grid, stored.atom_x, stored.atom_mass, stored.atoms, 0.0
    line.size, atom, rank, before, unit = 0, 0, 0.0, stored.totals.low, count_weight(stored, grid)
    i = 0
    while i < grid.size:
        stop = plain_cells(stored, i, atom)
        if stop > i:
            rank, i = _draw_plain(grid, i, stop, rank, unit, False, line), stop
            continue
        middle = low = greater(cell_end(stored, grid.cells[i], -1), before)
        if not grid.indexed:
            while atom < atoms and x[atom] < low:
                rank, atom = _rise(line, x[atom], rank, mass[atom]), atom + 1
            high = greater(cell_end(stored, grid.cells[i], 1), low)
            low, high = (
                clear_of_gaps(stored, atom, low, high, -1),
                clear_of_gaps(stored, atom, low, high, 1),
            )
            middle = 0.0 if low <= 0.0 <= high else between(low, high, 0.5)
            middle = clamp(_onto_lattice(stored, middle, 0), low, high) if stored.lattice.mode else middle
        while atom < atoms and x[atom] <= middle:
            rank, atom = _rise(line, x[atom], rank, mass[atom]), atom + 1
        rank, before = _rise(line, middle, rank, unit * grid.counts[i]), middle
        i += 1
    for rest in range(atom, atoms):
        rank = _rise(line, x[rest], rank, mass[rest])


@inline
def _mark(line: Line, limits: Limits, x: float, rank: float, least: float, most: float) -> None:
    at = line.size
    line.x[at], line.rank[at], limits.least[at], line.size = x, rank, least, at + 1
    limits.most[at] = limits.most[at - 1] if at and line.x[at - 1] == x else most


@inline
def _mark_atom(
    line: Line, limits: Limits, x: float, mass: float, sure: float, part: float, cell: float
) -> float:
    """A point mass above the weight `sure`, inside a cell of which `part` is taken to lie under it."""
    _mark(line, limits, x, sure + part, sure, sure + cell)
    _mark(line, limits, x, sure + mass + part, sure + mass, sure + cell)
    return sure + mass


@kernel
def draw_grid_limits(stored: Stored, line: Line, limits: Limits) -> None:
    """Draw each cell's weight as a slope across it, and give each point its limits."""
    grid, x, mass, atoms = stored.grid, stored.atom_x, stored.atom_mass, stored.atoms
    line.size, atom, sure, high, unit = 0, 0, 0.0, stored.totals.low, count_weight(stored, grid)
    i = 0
    while i < grid.size:
        stop, start = plain_cells(stored, i, atom) if grid.shift else i, line.size
        if stop > i:
            sure, i = _draw_plain(grid, i, stop, sure, unit, True, line), stop
            copy(limits.least + start, line.rank + start, 8 * (line.size - start))
            copy(limits.most + start, line.rank + start, 8 * (line.size - start))
            continue
        low, weight = greater(cell_end(stored, grid.cells[i], -1), high), unit * grid.counts[i]
        high = low if grid.indexed else greater(cell_end(stored, grid.cells[i], 1), low)
        while atom < atoms and x[atom] < low:
            sure, atom = _mark_atom(line, limits, x[atom], mass[atom], sure, 0.0, 0.0), atom + 1
        low, high = clear_of_gaps(stored, atom, low, high, -1), clear_of_gaps(stored, atom, low, high, 1)
        _mark(line, limits, low, sure, sure, sure)
        while atom < atoms and x[atom] <= high:
            # Half the least double is zero, so `fraction` cannot tell that such a cell has ended.
            part = weight if low < x[atom] == high else weight * fraction(x[atom], low, high)
            sure, atom = _mark_atom(line, limits, x[atom], mass[atom], sure, part, weight), atom + 1
        sure += weight
        _mark(line, limits, high, sure, sure, sure)
        i += 1
    for rest in range(atom, atoms):
        sure = _mark_atom(line, limits, x[rest], mass[rest], sure, 0.0, 0.0)
