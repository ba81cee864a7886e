"""A stored sketch as a line, which queries and merges read."""

from hq_sql.kernels.machine.instructions import address, clamp
from hq_sql.kernels.machine.language import kernel
from hq_sql.kernels.machine.search import last_at_most
from hq_sql.kernels.sketch.core.basis import basis_for, series_ranks
from hq_sql.kernels.sketch.core.lattice import by_cells, from_indices, nearest_index, point
from hq_sql.kernels.sketch.core.limits import COUNTABLE
from hq_sql.kernels.sketch.core.line import copy_line, extend, rank_through
from hq_sql.kernels.sketch.core.records import Line, Stored
from hq_sql.kernels.sketch.core.state import Work
from hq_sql.kernels.sketch.format.bin_curve import draw_bins
from hq_sql.kernels.sketch.format.format1 import unwarp_old
from hq_sql.kernels.sketch.format.frame import count_outer_rows, unwarp
from hq_sql.kernels.sketch.format.grid import draw_grid
from hq_sql.native.faults import Fault


@kernel
def _render_series(stored: Stored, work: Work) -> int:
    """Draw the series, without the atoms, in `work.smooth`."""
    smooth, lattice = work.smooth, stored.lattice
    smooth.size = 0
    if stored.terms == 0:
        return 0
    basis = basis_for(stored.terms, work)
    if address(basis) == 0:
        return Fault.MEMORY
    series_ranks(stored, basis, work.sorted, work)
    if stored.version == 1:
        unwarp_old(stored, basis, work.sorted, smooth)
    else:
        unwarp(stored, basis, work.sorted, smooth, work)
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
def render(stored: Stored, gather: bool, out: Line, work: Work) -> int:
    """Draw the finite values. With `gather`, the weight of lattice cells stands on their points."""
    if stored.gridded:
        draw_grid(stored, out)
        return 0
    fault = 0
    if stored.binned:
        draw_bins(stored, work.smooth)
    else:
        fault = _render_series(stored, work)
    body = work.smooth
    if (
        stored.terms
        and stored.version > 1
        and not stored.totals.fractional
        and stored.totals.weight <= COUNTABLE
    ):
        count_outer_rows(body, work.spare)
        body = work.spare
    add_atoms(stored, body, out)
    if gather and stored.lattice.mode and not fault:
        copy_line(work.spare, out)
        by_cells(stored.lattice, work.spare, True, False, out, work)
        for i in range(out.size):
            out.x[i] = clamp(out.x[i], stored.totals.low, stored.totals.high)
    return fault
