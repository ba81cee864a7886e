"""A stored sketch as a line, which queries and merges read."""

from hq_sql.kernels.machine.instructions import address, clamp
from hq_sql.kernels.machine.language import kernel
from hq_sql.kernels.machine.search import last_at_most
from hq_sql.kernels.sketch.core.basis import basis_for, series_ranks
from hq_sql.kernels.sketch.core.lattice import by_cells, from_indices, has_steps, nearest_index, point
from hq_sql.kernels.sketch.core.limits import COUNTABLE
from hq_sql.kernels.sketch.core.line import extend, rank_through
from hq_sql.kernels.sketch.core.records import Line, Stored
from hq_sql.kernels.sketch.core.scratch import Drawing
from hq_sql.kernels.sketch.format.bin_curve import draw_bins
from hq_sql.kernels.sketch.format.format1 import unwarp_old
from hq_sql.kernels.sketch.format.frame import count_outer_rows, unwarp
from hq_sql.kernels.sketch.format.grid import draw_grid
from hq_sql.native.faults import Fault


@kernel
def draw_series(stored: Stored, smooth: Line, scratch: Drawing) -> int:
    """Draw the series, without the atoms."""
    lattice, ranks = stored.lattice, scratch.edge_ranks
    smooth.size = 0
    if stored.terms == 0:
        return 0
    basis = basis_for(stored.terms, scratch.sums)
    if address(basis) == 0:
        return Fault.MEMORY
    series_ranks(stored, basis, ranks, scratch.sums)
    if stored.version == 1:
        unwarp_old(stored, basis, ranks, smooth)
    else:
        unwarp(stored, basis, ranks, smooth, scratch)
    low, high = stored.totals.low, stored.totals.high
    if lattice.mode:
        from_indices(lattice, smooth)
        low = point(lattice, nearest_index(lattice, low) - 0.499)
        high = point(lattice, nearest_index(lattice, high) + 0.499)
    x = smooth.x
    for i in range(smooth.size):
        x[i] = clamp(x[i], low, high)
    return 0


@kernel
def _add_stretch(smooth: Line, first: int, stop: int, lift: float, out: Line) -> None:
    x, rank, to_x, to_rank = smooth.x + first, smooth.rank + first, out.x + out.size, out.rank + out.size
    for i in range(stop - first):
        to_x[i], to_rank[i] = x[i], rank[i] + lift
    out.size += stop - first


@kernel
def add_atoms(stored: Stored, smooth: Line, out: Line) -> None:
    out.size, counted, done = 0, 0.0, 0
    for atom in range(stored.atoms):
        x, rank, upto = stored.atom_x[atom], 0.0, 0
        if smooth.size and smooth.x[0] <= x:
            rank, upto = rank_through(smooth, x), last_at_most(smooth.x, smooth.size, x) + 1
        _add_stretch(smooth, done, upto, counted, out)
        extend(out, x, rank + counted)
        counted, done = counted + stored.atom_mass[atom], upto
        extend(out, x, rank + counted)
    _add_stretch(smooth, done, smooth.size, counted, out)


@kernel
def render(stored: Stored, out: Line, scratch: Drawing) -> int:
    """Draw the CDF of the finite values. On a lattice, it slopes across each cell."""
    if stored.gridded:
        draw_grid(stored, out)
        return 0
    if stored.binned:
        draw_bins(stored, out)
        return 0
    body, totals = scratch.body, stored.totals
    fault = draw_series(stored, body, scratch)
    if body.size and stored.version > 1 and not totals.fractional and totals.weight <= COUNTABLE:
        count_outer_rows(body, scratch.stepped)
        body = scratch.stepped
    add_atoms(stored, body, out)
    return fault


@kernel
def render_gathered(stored: Stored, out: Line, sloped: Line, scratch: Drawing) -> int:
    """As `render`, with each lattice cell's weight on its point. `sloped` then gets what `render` draws."""
    if not has_steps(stored):
        return render(stored, out, scratch)
    fault = render(stored, sloped, scratch)
    if fault == 0:
        by_cells(stored.lattice, sloped, True, False, out, scratch.cells)
        for i in range(out.size):
            out.x[i] = clamp(out.x[i], stored.totals.low, stored.totals.high)
    return fault
