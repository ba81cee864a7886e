"""From a tally to the parts of a series sketch: atoms, frame, coefficients and rank error."""

from hq_sql.kernels.machine.instructions import address, copy, greater, lesser, sqrt, view
from hq_sql.kernels.machine.language import Ints, kernel
from hq_sql.kernels.sketch.atoms import take_atoms
from hq_sql.kernels.sketch.basis import basis_for, fit_series, series_ranks
from hq_sql.kernels.sketch.encoding import encode
from hq_sql.kernels.sketch.frame import rank_knots, sample, set_frame, to_logarithms
from hq_sql.kernels.sketch.lattice import by_cells, find_lattice, from_indices, to_indices
from hq_sql.kernels.sketch.line import copy_line, ranks_at, trace
from hq_sql.kernels.sketch.render import render_series
from hq_sql.kernels.sketch.state import Basis, Line, State, Stored, Work
from hq_sql.kernels.sketch.tally import coarseness
from hq_sql.kernels.sketch.totals import hypot, total_of, whole_weight
from hq_sql.native.constants import DEFAULT_BYTES, DEFAULT_ORDER, MAX_ORDER
from hq_sql.native.faults import Fault

FRAME_BYTES = 110  # Left for the frame before the series takes its bytes.
FEW_ROWS = 2048.0  # Up to here fewer terms do, which saves time and leaves room for extremes.
TINY_ROWS = 128.0
ENOUGH = 0.35  # A misfit under ENOUGH / sqrt(rows) is less than chance puts in the rows themselves.
LOG_BEND = 0.003  # A frame that bends more than this is tried on a logarithmic axis too.


@kernel
def _row(stored: Stored) -> float:
    """The weight of one row, where that is known."""
    return 0.0 if stored.totals.fractional else 1.0


@kernel
def _draw_rest(state: State, stored: Stored, work: Work) -> None:
    """Draw the weight that the atoms left in `work.line`, with ranks from 0 to 1."""
    line, whole = work.line, work.other
    slight = 0.0 if stored.lattice.mode else greater(1e-4 * stored.series_weight, _row(stored))
    trace(state.tally, whole, slight, work.slots)
    if stored.lattice.mode:
        copy_line(line, whole)
        by_cells(stored.lattice, line, False, state.loss.joined, whole, work)
        to_indices(stored.lattice, whole)
    first, last = 0, whole.size - 1
    total = whole.rank[last]
    while whole.rank[first + 1] == 0.0:
        first += 1
    while whole.rank[last - 1] == total:
        last -= 1
    line.size = last - first + 1
    copy(line.x, whole.x + first, 8 * line.size)
    shares, ranks = line.rank, whole.rank + first
    for i in range(line.size):
        shares[i] = ranks[i] / total


@kernel
def _most_bytes(stored: Stored) -> int:
    """A bound on the size, which saves small sketches a trial encoding."""
    return 128 + 19 * stored.atoms + 13 * stored.frame.size + stored.terms + stored.terms // 16


@kernel
def _first_terms(rows: float) -> int:
    if rows > FEW_ROWS:
        return MAX_ORDER + 1
    return 32 if rows <= TINY_ROWS else 64 if rows <= 2.0 * TINY_ROWS else 128


@kernel
def _most_terms(stored: Stored, room: int) -> int:
    """As many terms as the order allows and the bytes hold."""
    terms = stored.totals.order + 1
    while terms > 16 and terms + terms // 16 + lesser(FRAME_BYTES, 2 * terms) > room:
        terms = (terms - 1) // 32 * 32 if terms > 32 else 16
    return terms


@kernel
def _fit_frame(stored: Stored, budget: int, work: Work) -> Line:
    """Choose as many knots as fit beside the series, and return the data's line on their axis."""
    line, most = work.line, lesser(4 + stored.terms // 4, 56)
    chosen, rival = view(address(work.strays), Ints), view(address(work.stray_weights), Ints)
    row = _row(stored) / stored.series_weight
    count = rank_knots(line, most, chosen, work)
    bend = work.bend
    sign = to_logarithms(line, work.other) if bend > LOG_BEND + 20.0 * row else 0
    if sign:
        rivals = rank_knots(work.other, most, rival, work)
        if work.bend < 0.6 * bend:
            line, chosen, count, stored.log_sign = work.other, rival, rivals, sign
    while True:
        set_frame(stored.frame, line, chosen, count, row, work)
        excess = _most_bytes(stored) - budget
        if excess > 0:
            excess = encode(stored, work.bytes, work.cursor) - budget
        if excess <= 0 or count == 2:
            return line
        # Most knots take under 7 bytes, but those that cannot be rounded take twice that.
        count = greater(count - 1 - lesser(excess // 7, count // 3), 2)


@kernel
def _misfit(line: Line, stored: Stored, work: Work) -> float:
    """The largest distance in weight between the series, as it will be read, and the data."""
    under, through, worst = work.left, work.right, 0.0
    render_series(stored, work)
    if stored.lattice.mode:
        from_indices(stored.lattice, line)
    ranks_at(work.smooth, line.x, line.size, under, through, work.slots)
    for i in range(line.size):
        rank = line.rank[i] * stored.series_weight
        worst = greater(greater(under[i] - rank, rank - through[i]), worst)
    return worst


@kernel
def _grid_misfit(stored: Stored, basis: Basis, work: Work) -> float:
    """The same from the ranks in `work.sorted` alone, for a few rows: a cell hides about one."""
    data, series, worst = work.sorted, work.left, 0.0
    series_ranks(stored, basis, series, work)
    for edge in range(basis.cells):
        worst = greater(abs(series[edge] - data[edge]), worst)
    return (worst + 0.6 / basis.cells) * stored.series_weight


@kernel
def _rank_error(state: State, misfit: float, row: float) -> float:
    """Add to the misfit what the tally could not see, and what merged sketches had lost."""
    widest = 0.0
    for i in range(state.tally.size if state.loss.blurred else 0):
        widest = greater(state.tally.mass[2 * i], widest)
    fresh = misfit + 0.04 * coarseness(state) * widest + row
    return hypot(fresh, state.loss.noise + state.loss.bias) / whole_weight(state.totals)


@kernel
def _fit_series(state: State, rows: float, work: Work) -> float:
    """Fit a frame and a series, and return their misfit, or -1 if memory ran out.

    Few rows start with few terms, which saves time, and get more only if those do not do.
    """
    stored = work.result
    budget = DEFAULT_BYTES + 3 * greater(stored.totals.order - DEFAULT_ORDER, 0) // 2
    most = _most_terms(stored, budget - _most_bytes(stored))
    terms = _first_terms(rows)
    while True:
        stored.terms = stored.frame.size = stored.log_sign = 0
        if terms > most:
            most = _most_terms(stored, budget - encode(stored, work.bytes, work.cursor))
        stored.terms = lesser(terms, most)
        basis = basis_for(stored.terms, work)
        if address(basis) == 0:
            return -1.0
        _draw_rest(state, stored, work)
        sample(stored.frame, _fit_frame(stored, budget, work), basis, work.sorted, work)
        fit_series(work.sorted, basis, stored, work)
        misfit = _misfit(work.line, stored, work) if terms > 32 else _grid_misfit(stored, basis, work)
        if terms > lesser(most, stored.totals.order) or misfit < ENOUGH * stored.totals.weight / sqrt(rows):
            return misfit
        terms *= 2


@kernel
def fit(state: State, distinct: int, work: Work) -> int:
    """Fill `work.result` from a state's tally, which it uses up. `work.values` lists its distinct values."""
    stored, tally = work.result, state.tally
    find_lattice(stored.lattice, work.values, 0 if state.loss.continuous else distinct)
    rows = state.loss.rows if stored.totals.fractional else stored.totals.weight
    take_atoms(tally, stored, 1 if rows > FEW_ROWS else 4 if rows > TINY_ROWS else 3, work)
    stored.series_weight, misfit = total_of(tally.mass, 2 * tally.size), 0.0
    if stored.series_weight > 1e-9 * stored.totals.weight:
        # A sketch that is merged again and again must lose as little as it can each time.
        merged = state.loss.sketches > 0 and state.loss.blurred
        misfit = _fit_series(state, greater(rows, 2.0 * FEW_ROWS) if merged else rows, work)
    stored.rank_error = _rank_error(state, misfit, _row(stored))
    return Fault.MEMORY if misfit < 0.0 else 0
