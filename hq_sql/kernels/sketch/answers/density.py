"""The density: the slope of a line that leaves out what has no width."""

import math

from hq_sql.kernels.machine.instructions import clamp, floor, greater, lesser, sqrt, view
from hq_sql.kernels.machine.language import Doubles, Ints, kernel
from hq_sql.kernels.machine.search import last_at_most
from hq_sql.kernels.sketch.core.lattice import has_steps, lattice_step, nearest_index, point
from hq_sql.kernels.sketch.core.line import (
    between,
    extend,
    half_span,
    rank_through,
    rank_under,
    value_at,
)
from hq_sql.kernels.sketch.core.records import Line, Stored
from hq_sql.kernels.sketch.core.scratch import Smoothing
from hq_sql.kernels.sketch.core.spacing import is_local_gap, score_gaps
from hq_sql.kernels.sketch.core.totals import whole_weight
from hq_sql.kernels.sketch.format.bin_curve import edge_value, half_width, roughness
from hq_sql.kernels.sketch.format.render import add_atoms, draw_series, render
from hq_sql.native.constants import EXACT_VALUES

BOWED = 0.04  # A window is halved while it differs this much from its middle half, beyond chance.
SAMPLES = 700  # About how many values of the density give its area.
SMOOTH = 0.12  # That area is checked if a histogram is rougher than this,
AREA_TOLERANCE = 0.004  # and may be off by so much.
SLIVER = 0.01  # A bin with less than this share of its neighbour's width is a sliver.
POINT_MASS = 8.0  # Off a lattice, a value of a grid with this many times the mean weight has no density.


@kernel
def _list_values(stored: Stored, line: Line, x: Doubles, mass: Doubles) -> int:
    """List the distinct values of a line of steps, with their weights, and return how many."""
    count = 0
    for i in range(0, line.size, 2):
        if count == 0 or x[count - 1] < line.x[i]:
            x[count], mass[count] = line.x[i], 0.0
            count += 1
        mass[count - 1] += line.rank[i + 1] - line.rank[i]
    for i in range(count if stored.gridded and stored.lattice.mode == 0 else 0):
        mass[i] = mass[i] if mass[i] * count < POINT_MASS * stored.totals.weight else 0.0
    return count


@kernel
def _find_gaps(stored: Stored, x: Doubles, count: int, scores: Doubles, octaves: Ints) -> None:
    """Give a positive score to the stretches, before each x, that have no density. `octaves` is scratch."""
    if stored.gridded:
        score_gaps(x, view(0, Doubles), count, lattice_step(stored.lattice), octaves, scores)
    for i in range(1, 0 if stored.gridded else count):
        # A handful of values has to be spread somewhere, so only a stark gap counts there.
        apart = 0.0 < 4.0 * x[i - 1] <= x[i] or x[i - 1] <= 4.0 * x[i] < 0.0
        scores[i] = stored.version > 1 and (
            is_local_gap(x, count, i) or (apart and stored.totals.weight > EXACT_VALUES)
        )
    scores[0] = scores[count] = 1.0


@kernel
def _is_lone(stored: Stored, outer: int, inner: int) -> bool:
    """Whether an outer bin is a sliver that holds just one row, beside an empty bin."""
    under, totals = stored.bins.under, stored.totals
    if stored.lattice.mode or stored.bins.size < 4 or under[inner] < under[inner + 1]:
        return False
    is_one_row = 0.0 < (under[outer + 1] - under[outer]) * totals.effective_rows < 1.5 * totals.weight
    return is_one_row and half_width(stored, outer) < SLIVER * half_width(stored, inner)


@kernel
def _drop_steps(stored: Stored, line: Line, out: Line) -> None:
    """Copy a histogram's line without its point masses. A lone minimum or maximum is one."""
    edges, last = stored.bins.edges, stored.bins.size - 2
    low = edge_value(stored, edges[1]) if _is_lone(stored, 0, 1) else -math.inf
    high = edge_value(stored, edges[last]) if _is_lone(stored, last, last - 1) else math.inf
    extend(out, line.x[0], 0.0)
    for i in range(1, line.size):
        if line.x[i] > line.x[i - 1]:
            rise = line.rank[i] - line.rank[i - 1] if low < line.x[i] <= high else 0.0
            extend(out, line.x[i], out.rank[out.size - 1] + rise)


@kernel
def _spread_values(stored: Stored, line: Line, out: Line, scratch: Smoothing) -> None:
    """Let each value's weight reach to its neighbours, but not across a gap."""
    x, mass, gaps, below = scratch.values, scratch.weights, scratch.spacing.scores, 0.0
    count = _list_values(stored, line, x, mass)
    _find_gaps(stored, x, count, gaps, scratch.spacing.octaves)
    for i in range(count):
        if gaps[i] == 0.0 or gaps[i + 1] == 0.0:
            extend(out, x[i], below + mass[i] * (0.0 if gaps[i] else 1.0 if gaps[i + 1] else 0.5))
            below += mass[i]


@kernel
def _draw_continuous(stored: Stored, out: Line, scratch: Smoothing) -> int:
    """Draw the CDF of the weight that has a density."""
    line, out.size = scratch.line, 0
    if stored.terms and not stored.lattice.mode:  # Off a lattice the atoms are left out: they have no width.
        return draw_series(stored, out, scratch.drawing)
    if stored.terms:
        fault = draw_series(stored, line, scratch.drawing)
        add_atoms(stored, line, out)
        return fault
    fault = render(stored, line, scratch.drawing)
    if stored.binned:
        _drop_steps(stored, line, out)
    elif stored.atoms > 1 and (stored.exact or stored.gridded or stored.version == 1):
        _spread_values(stored, line, out, scratch)
    return fault


@kernel
def _slope(line: Line, x: float, reach: float) -> float:
    low, high = greater(x - reach, line.x[0]), lesser(x + reach, line.x[line.size - 1])
    return 0.5 * (rank_through(line, high) - rank_under(line, low)) / half_span(low, high)


@kernel
def pdf(stored: Stored, line: Line, x: float, is_smoothed: bool) -> float:
    """The slope of what `draw_density` drew. Smoothing averages over ranks, fewer as the data grow."""
    totals, lattice = stored.totals, stored.lattice
    if math.isnan(x):
        return x
    if line.size < 2 or not (totals.low <= x <= totals.high and line.x[0] <= x <= line.x[line.size - 1]):
        return 0.0
    atom = last_at_most(stored.atom_x, stored.atoms, x)
    if (
        stored.version > 1
        and not (stored.exact or stored.binned)
        and stored.gaps[atom]
        and stored.atom_x[atom] < x
    ):
        return 0.0
    at = lesser(last_at_most(line.x, line.size, x), line.size - 2)
    slope = greater(0.5 * (line.rank[at + 1] - line.rank[at]) / half_span(line.x[at], line.x[at + 1]), 0.0)
    if stored.terms or stored.gridded or stored.binned:
        weight, rank = line.rank[line.size - 1], rank_through(line, x)
        p = rank / weight
        window = 0.4 * sqrt(p * (1.0 - p)) * greater(totals.weight, 50.0) ** -0.2
        window = weight * lesser(window, 0.3 * lesser(p, 1.0 - p))
        reach = lesser(x - value_at(line, rank - window), value_at(line, rank + window) - x)
        reach = reach if is_smoothed else 0.0
        if has_steps(stored):
            step = lattice_step(lattice)
            index = nearest_index(lattice, x)
            slope = _slope(line, point(lattice, index), 0.5 * step)
            x, reach = point(lattice, index), step * (floor(reach / step) + 0.5)
        # A window that spans a valley or a peak would level it.
        for _ in range(6 if stored.version > 2 and reach > 0.0 and not has_steps(stored) else 0):
            near, far = _slope(line, x, 0.5 * reach), _slope(line, x, reach)
            chance = sqrt(weight / (greater(totals.effective_rows, 1.0) * far * reach))
            if abs(far - near) <= (BOWED + 0.7 * chance) * far:
                break
            reach *= 0.5
        if reach > 0.0:
            # The bound keeps a mode's weight from leaking into an empty stretch beside it.
            slope = clamp(_slope(line, x, reach), 0.0, 4.0 * slope)
    return slope / whole_weight(totals) if math.isfinite(slope) else 0.0


@kernel
def _area(stored: Stored, line: Line, parts: int) -> float:
    """The integral of the smoothed density, from so many values of it between each two points."""
    x, rank, area = line.x, line.rank, 0.0
    for i in range(line.size - 1):
        for part in range(parts if rank[i + 1] > rank[i] else 0):
            height = pdf(stored, line, between(x[i], x[i + 1], (part + 0.5) / parts), True)
            area += 2.0 / parts * height * half_span(x[i], x[i + 1])
    return area


@kernel
def draw_density(stored: Stored, out: Line, scratch: Smoothing) -> int:
    """Draw the line whose slope `pdf` reads, scaled so that smoothing keeps its weight.

    No scale does that for a histogram of narrow clusters, so it is left as it is, and `is_smoothed` unset.
    """
    fault, scratch.is_smoothed = _draw_continuous(stored, out, scratch), True
    rank, size = out.rank, out.size
    if fault or stored.version < 3 or stored.exact or size < 2:
        return fault
    parts, share = 1 + SAMPLES // size, rank[size - 1] / whole_weight(stored.totals)
    scale = lesser(share / _area(stored, out, parts), 1.1)
    if stored.binned and roughness(stored) > SMOOTH:
        scratch.is_smoothed = abs(scale * _area(stored, out, 3 * parts + 1) - share) <= AREA_TOLERANCE
    for i in range(size if scale > 0.0 and scratch.is_smoothed else 0):
        rank[i] *= scale
    return 0
