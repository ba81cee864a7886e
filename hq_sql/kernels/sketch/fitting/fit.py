"""From a tally to the parts of a series sketch: atoms, frame, coefficients and bounds."""

from hq_sql.kernels.machine.instructions import address, bits_of, clamp, copy, from_bits, greater, lesser
from hq_sql.kernels.machine.language import Doubles, Ints, kernel
from hq_sql.kernels.machine.search import last_at_most
from hq_sql.kernels.sketch.core.basis import BLOCK_TERMS, MANTISSA_BITS, basis_for, fit_series
from hq_sql.kernels.sketch.core.lattice import by_cells, lattice_step, to_indices
from hq_sql.kernels.sketch.core.limits import set_bounds, tighten_bound
from hq_sql.kernels.sketch.core.line import draw_tally, slight_weight
from hq_sql.kernels.sketch.core.records import Basis, Line, Stored, Tally
from hq_sql.kernels.sketch.core.scratch import Picking, SeriesFitting
from hq_sql.kernels.sketch.core.spacing import zero_floor
from hq_sql.kernels.sketch.core.state import State
from hq_sql.kernels.sketch.core.totals import hypot, total_of, whole_weight
from hq_sql.kernels.sketch.counting.knots import coarseness, is_lossless
from hq_sql.kernels.sketch.counting.stand_ins import true_limits
from hq_sql.kernels.sketch.fitting.atoms import find_gaps, give_rest, start_atoms, take_gaps, take_ties
from hq_sql.kernels.sketch.fitting.knot_rounding import set_frame
from hq_sql.kernels.sketch.fitting.picking import rank_knots, weigh_points
from hq_sql.kernels.sketch.format.bodies import MOST_KNOTS, cluster_edge, rank_gaps
from hq_sql.kernels.sketch.format.encoding import encode
from hq_sql.kernels.sketch.format.frame import sample, set_axis, to_logarithms
from hq_sql.kernels.sketch.format.render import render, render_gathered
from hq_sql.native.constants import DEFAULT_BYTES, DEFAULT_ORDER
from hq_sql.native.faults import Fault

LIGHT, LIGHT_BYTES = 0.001, 40  # Point masses of this share get so many bytes,
HEAVY, SPARED_BYTES = 0.006, 150  # and heavier ones all but these, which frame and series need.
TERM_BYTES = (MANTISSA_BITS + 8 / BLOCK_TERMS) / 8
SERIES_SHARE = 0.42  # Of the bytes that the atoms leave. The frame has the rest.
KNOT_BYTES = 2.4  # About what a knot takes.
# A frame that leaves errors of this many tolerances is tried on a logarithmic axis too. Under about so many
# rows most of those errors are chance, which no axis mends, so they have to be larger.
LOG_BEND, LOG_ROWS = 0.8, 25_000.0
# Errors of value have no end around a spike at zero, and can take all the knots. So a frame that misses the
# ranks by over MISSED, which no series mends, is chosen again with errors over GROSS first.
MISSED, GROSS = 0.05, 0.01


@kernel
def _collapse_light_cells(line: Line, row: float) -> None:
    """Draw each slight lattice cell that stands alone as one point, as `draw_tally` does off a lattice."""
    x, rank, last, size, i = line.x, line.rank, line.size - 1, 1, 1
    while i < last:
        x[size], rank[size] = x[i], rank[i]
        alone = i + 1 < last and x[i + 1] - x[i] == 1.0 and x[i] - x[size - 1] > 1.0 < x[i + 2] - x[i + 1]
        if alone and 0.0 < rank[i + 1] - rank[i] <= slight_weight(rank[i], rank[last], row):
            x[size], rank[size], i = x[i] + 0.5, 0.5 * (rank[i] + rank[i + 1]), i + 1
        size, i = size + 1, i + 1
    x[size], rank[size], line.size = x[last], rank[last], size + 1


@kernel
def _draw_rest(state: State, rest: Tally, stored: Stored, line: Line, scratch: SeriesFitting) -> None:
    """Draw the weight that the atoms left, with ranks from 0 to 1."""
    is_weighted = stored.totals.fractional or state.history.estimated
    row = 2.0 * stored.totals.weight / greater(state.history.rows, 1.0) if is_weighted else 1.0
    if stored.lattice.mode:
        draw_tally(rest, 0.0, 0.0, scratch.gathered)
        by_cells(stored.lattice, scratch.gathered, False, state.history.joined, line, scratch.drawing.cells)
        to_indices(stored.lattice, line)
        _collapse_light_cells(line, row)
    else:
        draw_tally(rest, stored.body_weight, row, line)
    rank, total = line.rank, line.rank[line.size - 1]
    for i in range(line.size):
        rank[i] /= total


@kernel
def _mark_clusters(stored: Stored, line: Line, chosen: Ints) -> int:
    """List the first and the last point of each cluster, and return how many that makes."""
    x, rank, count, start = line.x, line.rank, 0, 0
    for atom in range(stored.atoms):
        if stored.gaps[atom] or atom == stored.atoms - 1:
            low, high = cluster_edge(stored, start, -1), cluster_edge(stored, atom, 1)
            first, last = last_at_most(x, line.size, low), last_at_most(x, line.size, high)
            if (
                x[first] < low
            ):  # `_collapse_light_cells` has moved the edge's point to the middle of its cell.
                first += 1
            else:
                first -= first > 0 and x[first - 1] == x[first]
            # An edge may have been drawn as slight, with half its weight in the gap.
            x[first], x[last], rank[first] = low, high, rank[chosen[count - 1]] if count else 0.0
            chosen[count], chosen[count + 1] = first, last
            count, start = count + 2, atom + 1
    return count


@kernel
def _log_floor(line: Line, floor: float) -> float:
    """The power of two to draw a logarithmic axis from, or zero where a narrow range makes one useless."""
    x, at = line.x, last_at_most(line.x, line.size, 0.0)
    below = at - (x[at] == 0.0)
    least = x[lesser(at + (x[at] <= 0.0), line.size - 1)]
    least = lesser(-x[below], least if least > 0.0 else 1e308) if below >= 0 and x[below] < 0.0 else least
    least = 8.0 * floor if floor else 0.25 * least
    wide = greater(-x[0], x[line.size - 1]) > 16.0 * least
    return from_bits(bits_of(clamp(least, 2.0**-1020, 2.0**1000)) >> 52 << 52) if wide else 0.0


@kernel
def _choose_knots(
    rest: Tally, line: Line, rows: float, most: int, stored: Stored, other: Line, picking: Picking
) -> int:
    """Choose the frame's axis, draw the line on it as `other`, and rank its points in `picking.chosen`."""
    lattice = stored.lattice
    picking.fixed = _mark_clusters(stored, line, picking.chosen)
    floor, zero = zero_floor(rest.x, rest.mass, rest.size), 0.0
    if lattice.mode:  # Half a step is no error.
        floor, zero = floor / lattice_step(lattice) + 8.0, -lattice.origin / lattice.stride
    weigh_points(line, rows * stored.body_weight / stored.totals.weight, zero, floor, picking)
    count = rank_knots(line, most, picking.chosen, picking)
    bend, other.size = picking.bend, line.size
    is_bent = bend > LOG_BEND + (LOG_ROWS / rows) ** 2
    log_floor = _log_floor(line, 0.0 if lattice.mode else floor) if is_bent else 0.0
    copy(other.rank, line.rank, 8 * line.size)
    if log_floor:
        to_logarithms(line.x, line.size, log_floor, other.x)
        x, closeness = line.x, picking.closeness
        for i in range(line.size):
            closeness[i] = lesser(closeness[i] * (abs(x[i]) + log_floor), 1e300)
        copy(picking.rival, picking.chosen, 8 * picking.fixed)
        rivals = rank_knots(other, most, picking.rival, picking)
        if picking.bend < 0.9 * bend:
            picking.chosen, picking.rival, stored.log_floor = picking.rival, picking.chosen, log_floor
            return rivals
    copy(other.x, line.x, 8 * line.size)
    return count


@kernel
def _fit_frame(
    rest: Tally, rows: float, most: int, budget: int, stored: Stored, scratch: SeriesFitting
) -> None:
    """Give a sketch as many of the `most` best knots as fit in its budget of bytes."""
    line, on_axis, picking = scratch.line, scratch.on_axis, scratch.picking
    count = _choose_knots(rest, line, rows, most, stored, on_axis, picking)
    while True:
        set_frame(stored, line, on_axis, picking, count, rows, scratch.framing)
        excess = encode(stored, scratch.bytes) - budget
        if excess <= 0 or count == picking.fixed:
            return
        # A knot on a tie cannot be rounded, and takes three times as much.
        count = greater(count - 2 - lesser(int(excess / (KNOT_BYTES - 0.4)), count // 4), picking.fixed)


@kernel
def _chord_error(ranks: Doubles, basis: Basis) -> float:
    """How far a frame alone is from the data's `ranks` at the edges of the basis' cells."""
    bell, worst = basis.ranks, 0
    for edge in range(basis.cells):  # As integers, whose maximum vectorises.
        worst = greater(bits_of(abs(ranks[edge] - bell[edge])), worst)
    return from_bits(worst)


@kernel
def _fit_series(state: State, rest: Tally, rows: float, stored: Stored, scratch: SeriesFitting) -> int:
    """Fit a frame and a series in the bytes that the atoms leave."""
    line, on_axis, picking, drawing = scratch.line, scratch.on_axis, scratch.picking, scratch.drawing
    budget = DEFAULT_BYTES + 3 * greater(stored.totals.order - DEFAULT_ORDER, 0) // 2
    room = budget - encode(stored, scratch.bytes)
    terms = stored.totals.order + 1
    while terms > 16 and terms * TERM_BYTES > SERIES_SHARE * room:
        terms = (terms - 1) // 32 * 32 if terms > 32 else 16
    basis = basis_for(terms, drawing.sums)
    if address(basis) == 0:
        return Fault.MEMORY
    _draw_rest(state, rest, stored, line, scratch)
    most = lesser(lesser(4 + terms // 2, int((room - terms * TERM_BYTES) / KNOT_BYTES)), MOST_KNOTS - 20)
    stored.terms, most = terms, most + stored.atoms // 8
    for attempt in range(2):
        stored.log_floor, picking.gross = 0.0, GROSS if attempt else 1.0
        _fit_frame(rest, rows, most, budget, stored, scratch)
        set_axis(stored, drawing.axis)
        sample(drawing.axis, on_axis, basis, drawing.edge_ranks, scratch.places, scratch.ranks)
        if _chord_error(drawing.edge_ranks, basis) <= MISSED:
            break
    fit_series(drawing.edge_ranks, basis, stored, drawing.sums)
    return 0


@kernel
def _rank_error(state: State, misfit: float) -> float:
    """Add to the misfit what the tally could not see, and what merged sketches had lost."""
    tally, widest, margin = state.tally, 0.0, 0.0
    for i in range(tally.size if state.history.interpolated else 0):
        widest, margin = (
            greater(tally.mass[2 * i], widest),
            greater(lesser(tally.down[i], tally.up[i]), margin),
        )
    unseen = 0.04 * coarseness(state) * widest + (0.0 if state.history.sketches else 0.1 * margin)
    fresh = misfit + unseen + (not state.totals.fractional)
    return hypot(fresh, state.history.noise + state.history.bias) / whole_weight(state.totals)


@kernel
def fit(state: State, stored: Stored, drawn: Line, scratch: SeriesFitting) -> int:
    """Give a sketch a series body, and draw its CDF, which its bounds are proven from.

    The state's knots reach from its least value to its greatest.
    """
    rest, weight = scratch.rest, state.totals.weight
    rows = greater(state.history.rows, 1.0) if stored.totals.fractional else weight
    start_atoms(state.tally, rest, stored)
    find_gaps(rest, stored, state.history, scratch.gaps)
    take_gaps(rest, stored, scratch.gaps, 1 + stored.totals.order // 16)
    # In a small tally single rows are heavy, but they are not point masses.
    light = greater(LIGHT, 1.9 / rest.size if rest.size > 48 else 0.0) * weight
    heavy_bytes = DEFAULT_BYTES - SPARED_BYTES - encode(stored, scratch.bytes)
    take_ties(rest, stored, light, 8 * LIGHT_BYTES, HEAVY * weight, 8 * heavy_bytes, scratch.ties)
    give_rest(stored, total_of(rest.mass, 2 * rest.size) > 1e-9 * weight)
    fault = _fit_series(state, rest, rows, stored, scratch) if stored.body_weight else 0
    fault = fault or render(stored, drawn, scratch.drawing)
    if fault == 0:
        rank_gaps(stored)
        proven = true_limits(state.tally, state.history, scratch.cell_ends, scratch.proven)
        stored.rank_error = _rank_error(
            state, set_bounds(proven, stored, drawn, state.history.unlocated, scratch.proving)
        )
    if fault == 0 and state.history.smooth and is_lossless(state.history) and not state.history.displaced:
        line = scratch.gathered if stored.lattice.mode else drawn
        fault = render_gathered(stored, line, scratch.sloped, scratch.drawing) if stored.lattice.mode else 0
        tighten_bound(
            state.tally, stored, line, state.history.inherited + state.history.unlocated, scratch.proving
        )
    return fault
