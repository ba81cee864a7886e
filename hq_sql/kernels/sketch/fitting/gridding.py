"""From a tally of few values to a grid body: each value rounded to its cell of a grid, with its count.

A cell is a run of 2 ** shift doubles, so a coarser cell is made of whole finer ones. A merge puts each cell
into the coarser one that holds it, and no value is ever rounded twice.
"""

from hq_sql.kernels.machine.instructions import bit_length, clear, greater, lesser, wrapping_sub
from hq_sql.kernels.machine.language import Bytes, Ints, inline, kernel
from hq_sql.kernels.sketch.core.lattice import nearest_index
from hq_sql.kernels.sketch.core.line import half_span
from hq_sql.kernels.sketch.core.records import Pieces, Stored, Tally
from hq_sql.kernels.sketch.core.scratch import Gridding
from hq_sql.kernels.sketch.core.state import GRID_CELLS, State
from hq_sql.kernels.sketch.core.totals import whole_weight
from hq_sql.kernels.sketch.fitting.atoms import (
    find_gaps,
    give_rest,
    start_atoms,
    take_all,
    take_gaps,
    take_ties,
)
from hq_sql.kernels.sketch.fitting.steps import is_steps
from hq_sql.kernels.sketch.format.bits import excess_bits, number_bits
from hq_sql.kernels.sketch.format.bodies import first_cell, mass_quantum
from hq_sql.kernels.sketch.format.encoding import encode
from hq_sql.kernels.sketch.format.grid import cell_end
from hq_sql.kernels.sketch.format.wire import key_of
from hq_sql.native.constants import DEFAULT_BYTES

FINE = 43  # The middle of a cell of this shift is within 2 ** -10 of all of it: just under 0.1%.
COARSE = 46  # Within 0.8%, which among a thousand rows is still nearer than a series comes.
FEW_ROWS, FEW_VALUES = 250, 128  # Up to either, a grid is that fine or is not used.
WANTED_BITS = 16  # For each value, where there is room: a cell is then some 10,000 times finer than its step.
NEEDED_BITS = 12  # Atoms leave each value this many, for data far from zero.
COUNT_BITS, ROUGH_BITS = 12, 5  # Counts that are not kept exactly have about so many, or at worst so many.
FEW_WEIGHTED, WEIGHT_BITS = 300, 7  # Up to so many rows with weights, so many bits of a weight will do.
NEAR = 1 << 24  # Values whose keys are this close differ only by the rounding of arithmetic.
# Values that make at most SPLINTERED ties each get a coarser grid before they get a histogram. Its counts may
# be rounded to LARGEST_UNIT of the weight.
SPLINTERED, LARGEST_UNIT = 0.9, 2.0**-13
ATOM_BITS = 72  # What an atom takes, but for its weight.
SURE_GAPS = 4  # Many values are promised no fineness, so this many of their gaps come first,
STARK = 2.0  # and all that score this much, as a factor of four does.
HEAVY_CELL = 0.004  # A tie of this share is worth an atom.
SURE_TIE = 0.03  # A running total gives one to this share, or among few values to twice as much.
GRID_BITS = 40  # What a grid takes before its cells.
COLLAPSE = 0.007  # Many values get a series instead, if a cell would gather this share of them,
CROWDED_ROWS = 16.0  # or up to twice that for so many rows, which can meet in one by chance.


@kernel
def _find_pieces(tally: Tally, stored: Stored, pieces: Pieces) -> int:
    """List the pieces of a tally, and return how many."""
    x, mass, keys, weights, count, linked = tally.x, tally.mass, pieces.keys, pieces.weights, 0, False
    indexed = stored.grid.indexed
    for i in range(tally.size):
        weight = mass[2 * i + 1] + mass[2 * i + 2]
        if linked:
            weights[count - 1] += weight
        else:
            keys[count] = int(nearest_index(stored.lattice, x[i])) if indexed else key_of(x[i])
            weights[count] = weight
            count += weight > 0.0
        linked = mass[2 * i + 2] > 0.0
    pieces.count = count
    return count


@kernel
def _cost(lengths: Ints, usual: int, shift: int) -> int:
    """The bits that numbers of these lengths take without their last `shift`."""
    total = 0
    for length in range(65):
        total += lengths[length] * (usual + excess_bits(length - shift - usual))
    return total


@kernel
def _shifted_cost(lengths: Ints, usual: int, shift: int) -> int:
    """A little under the bits that steps of these lengths take between cells of a shift."""
    left = greater(usual - shift, 0)
    # A step just short of a cell often crosses into the next.
    return _cost(lengths, left, shift) + (lengths[shift] // 2 if left == 0 else 0)


@kernel
def _usual_length(lengths: Ints, count: int) -> int:
    """The best code lies near the median length."""
    median, passed = 0, lengths[0]
    while 2 * passed < count:
        median += 1
        passed += lengths[median]
    lower, median = greater(median - 1, 0), lesser(median, 63)
    return lower if _cost(lengths, lower, 0) < _cost(lengths, median, 0) else median


@kernel
def _measure_steps(stored: Stored, pieces: Pieces, lengths: Ints) -> int:
    """Count the steps between pieces by length, set the usual one, and return their bits if not rounded."""
    keys, count, before = pieces.keys, pieces.count, 0 if stored.grid.indexed else key_of(stored.totals.low)
    clear(lengths, 8 * 65)
    for i in range(count):
        lengths[bit_length(wrapping_sub(keys[i], before))] += 1
        before = keys[i]
    stored.grid.step_bits = _usual_length(lengths, count)
    return _cost(lengths, stored.grid.step_bits, 0)


@kernel
def _measure_counts(stored: Stored, pieces: Pieces, unit: float, lengths: Ints) -> int:
    """Set the usual length of the counts, and return about how many bits they will take."""
    weights, count, repeats = pieces.weights, pieces.count, stored.body_weight / unit - pieces.count
    stored.grid.count_bits = 0
    if repeats < 0.5:
        return 0
    clear(lengths, 8 * 65)
    for i in range(count):
        lengths[bit_length(int(greater(weights[i] / unit - 0.5, 0.0)))] += 1
    stored.grid.count_bits = _usual_length(lengths, count)
    return int(lesser(float(_cost(lengths, stored.grid.count_bits, 0)), WANTED_BITS * repeats))


@kernel
def _fill(stored: Stored, pieces: Pieces, unit: float) -> int:
    """Gather the pieces in cells, and return the bits that those take."""
    grid, keys, weights, shift, count = (
        stored.grid,
        pieces.keys,
        pieces.weights,
        stored.grid.shift,
        pieces.count,
    )
    cells, counts, size, total, scale, before = grid.cells, grid.counts, 0, 0.0, 1.0 / unit, keys[0] >> shift
    for i in range(count):
        cell = keys[i] >> shift
        size, before, total = size + (cell != before), cell, total + weights[i]
        # The running total is rounded, so that errors do not add up.
        cells[size], counts[size] = cell, int(total * scale + 0.5)
    filled, size, before, counted, steps, step_bits = size + 1, 0, first_cell(stored), 0, 0, grid.step_bits
    for i in range(filled):
        cell, upto = cells[i], counts[i]
        if upto > counted:
            steps += number_bits(wrapping_sub(cell, before), step_bits)
            cells[size], counts[size] = cell, upto - counted
            size, before, counted = size + 1, cell, upto
    repeats, tallies = lesser(counted - size, 1 << 20) * (step_bits + 1), size  # A count takes a bit or more.
    for i in range(size if repeats > size else 0):
        tallies += number_bits(counts[i] - 1, grid.count_bits) - 1
    grid.size, grid.counted = size, tallies < repeats
    return steps + lesser(tallies, repeats)


@kernel
def _pack(
    state: State, stored: Stored, pieces: Pieces, unit: float, room: int, coarsest: int, lengths: Ints
) -> bool:
    """Put the pieces on the finest grid that is wanted and fits in `room` bits, up to a coarsest shift."""
    grid, count = stored.grid, pieces.count
    # A lattice point beside the middle of a cell can be twice as far from a value.
    coarsest = 0 if grid.indexed else greater(coarsest - (stored.lattice.mode != 0), state.history.shift)
    counts, steps = _measure_counts(stored, pieces, unit, lengths), _measure_steps(stored, pieces, lengths)
    usual, excess = grid.step_bits, steps + counts - room
    # A shift by one more saves at most a bit for each piece.
    shift = greater((excess + count - count // 8) // count, lesser(steps // count - WANTED_BITS, FINE - 1))
    shift = lesser(greater(shift, state.history.shift), coarsest)
    while counts == 0 and shift < coarsest and _shifted_cost(lengths, usual, shift) > room:
        shift += 1
    while True:
        grid.shift, grid.step_bits = shift, greater(usual - shift, 0)
        excess = _fill(stored, pieces, unit) - room
        if excess <= 0 or shift == coarsest:
            return excess <= 0 and grid.size > 0
        shift = lesser(shift + 1 + excess // count, coarsest)


@kernel
def _heaviest_cell(stored: Stored, unit: float) -> float:
    """Of those that can hold more than one value."""
    grid, heaviest = stored.grid, 0
    for i in range(grid.size if grid.shift else 0):
        cell = grid.cells[i]
        if grid.counts[i] > heaviest and cell_end(stored, cell, -1) < cell_end(stored, cell, 1):
            heaviest = grid.counts[i]
    return heaviest * unit


@kernel
def _room(stored: Stored, budget: int, trial: Bytes) -> int:
    """Share out the weight, and return the bits that are left for cells."""
    stored.grid.size = 0
    give_rest(stored, True)
    return 8 * (budget - encode(stored, trial)) - GRID_BITS


@kernel
def _keep_exactly(state: State, tally: Tally, stored: Stored, budget: int, scratch: Gridding) -> None:
    """Spend the bits that the cells can spare on the edges of gaps, and then on ties."""
    gaps, pieces, weight = scratch.gaps, scratch.pieces, state.totals.weight
    quantum, whole, mass, ties = mass_quantum(stored.totals), not stored.totals.fractional, tally.mass, 0
    least = greater(HEAVY_CELL * weight, 1.5 if whole else 2.0 * weight / state.history.rows)
    for i in range(tally.size):
        ties += mass[2 * i + 1] >= least
    find_gaps(tally, stored, state.history, gaps)
    stark = 0
    for i in range(gaps.count):
        stark += gaps.scores[gaps.ends[i]] >= STARK
    sure = greater(stark, SURE_GAPS)
    if ties == 0 and tally.size > 2 * FEW_ROWS and not state.history.rounded:
        take_gaps(tally, stored, gaps, sure)
        return
    count = _find_pieces(tally, stored, pieces) if gaps.count + ties else 0
    if not 0 < count <= GRID_CELLS:
        return
    if stored.added_to:  # A tie that a running total rounds once stays rounded, so the heaviest come first.
        heavy = greater((SURE_TIE if count > FEW_ROWS else 2.0 * SURE_TIE) * weight, least)
        take_ties(tally, stored, heavy, 4 * budget, heavy, 4 * budget, scratch.ties)
    room = _room(stored, budget, scratch.bytes)
    steps = _measure_steps(stored, pieces, scratch.lengths)
    needed = greater(steps - (FINE - 2) * count, NEEDED_BITS * count if count <= FEW_ROWS else 0)
    counts = _measure_counts(stored, pieces, quantum, scratch.lengths)
    spare = room - needed - (counts if quantum == 1.0 else (COUNT_BITS + 3) * count)
    each = ATOM_BITS + number_bits(int(weight / quantum / count), 0)
    spare = greater(spare, 2 * sure * each) if count > FEW_ROWS else spare
    before = stored.atoms
    take_gaps(tally, stored, gaps, spare // (2 * each))
    spare -= each * (stored.atoms - before)
    take_ties(tally, stored, least, spare // 3, 0.03 * weight, spare, scratch.ties)


@kernel
def _unflag_narrow_gaps(stored: Stored) -> None:
    """A gap within one cell cannot tell on which side the cell's weight lies."""
    x, shift = stored.atom_x, stored.grid.shift
    for i in range(stored.atoms - 1):
        if key_of(x[i]) >> shift == key_of(x[i + 1]) >> shift:
            stored.gaps[i] = 0


@kernel
def _is_all_ties(state: State, rest: Tally, stored: Stored, pieces: Pieces, unit: float) -> bool:
    """Whether counts may be as rough as `unit`: it would swallow no rare value, and move no wide gap."""
    x, weights, count = stored.atom_x, pieces.weights, pieces.count
    fits = state.history.rows >= (count << ROUGH_BITS)
    for i in range(count):
        fits &= weights[i] >= 4.0 * unit
    spread = half_span(rest.x[rest.size // 4], rest.x[3 * rest.size // 4])
    for i in range(stored.atoms - 1):
        is_wide = half_span(x[i], x[i + 1]) > lesser(lesser(abs(x[i]), abs(x[i + 1])), 8.0 * spread)
        fits &= not (stored.gaps[i] and is_wide)
    return fits


@inline
def _is_near(pieces: Pieces, i: int) -> bool:
    """Whether a piece differs from the one before only in its last bits."""
    return i > 0 and 0 <= wrapping_sub(pieces.keys[i], pieces.keys[i - 1]) < NEAR


@kernel
def _count_ties(pieces: Pieces) -> int:
    count = 0
    for i in range(pieces.count):
        count += not _is_near(pieces, i)
    return count


@kernel
def _try_cells(state: State, rest: Tally, stored: Stored, budget: int, scratch: Gridding) -> float:
    """Fill the grid from what the atoms left, and return the weight of a count, or zero if it fails."""
    pieces, lengths = scratch.pieces, scratch.lengths
    count, room = _find_pieces(rest, stored, pieces), _room(stored, budget, scratch.bytes)
    unit = mass_quantum(stored.totals)
    if count == 0 or stored.body_weight == 0.0:
        stored.grid.shift = state.history.shift
        give_rest(stored, False)
        return unit if room >= 0 else 0.0
    if count > GRID_CELLS:
        return 0.0
    rows, mean = state.history.rows, stored.body_weight / count
    shift = FINE if count <= FEW_VALUES or rows <= FEW_ROWS else COARSE if rows < 2 * count else FINE + 1
    if unit == 1.0 and _pack(state, stored, pieces, unit, room, shift, lengths):
        return unit
    coarse = greater(mean / (1 << COUNT_BITS), unit)
    if (unit != 1.0 or (coarse > 1.0 and count <= FEW_VALUES)) and _pack(
        state, stored, pieces, coarse, room, shift, lengths
    ):
        return coarse
    rough = mean / (1 << ROUGH_BITS)
    if (
        rough > unit
        and _is_all_ties(state, rest, stored, pieces, rough)
        and _pack(state, stored, pieces, rough, room, shift, lengths)
    ):
        return rough
    # Ties that differ in their last bits share a cell of any grid, but no other body keeps them together.
    # Merged grids may hold such ties unseen.
    may_be_splintered = state.history.rounded or _count_ties(pieces) <= SPLINTERED * count
    if may_be_splintered and not stored.grid.indexed and is_steps(state, stored.lattice):
        coarse = unit if unit == 1.0 else coarse
        while coarse == unit or coarse <= LARGEST_UNIT * stored.totals.weight:
            if _pack(state, stored, pieces, coarse, room, COARSE + 1, lengths):
                return coarse
            coarse *= 2.0
    # A few rows with weights are each a step of the CDF, which a coarser grid keeps and a series would not.
    for bits in range(WEIGHT_BITS + 2, WEIGHT_BITS - 1 if rows <= FEW_WEIGHTED else WEIGHT_BITS + 2, -1):
        coarse = greater(mean / (1 << bits), unit)
        if _pack(state, stored, pieces, coarse, room, COARSE - (bits - WEIGHT_BITS), lengths):
            return coarse
    return 0.0


@kernel
def _try_bodies(state: State, tally: Tally, stored: Stored, budget: int, scratch: Gridding) -> float:
    """As `_try_cells`: without rounding if that fits, and otherwise with it. `tally` gets the rest."""
    lossless = state.history.shift == 0
    stored.grid.indexed = lossless and stored.lattice.mode != 0
    start_atoms(state.tally, tally, stored)
    unit = _try_cells(state, tally, stored, budget, scratch) if stored.grid.indexed else 0.0
    stored.grid.indexed &= unit > 0.0
    if unit == 0.0 and lossless and tally.size <= 64 and state.history.rows >= 1.5 * tally.size:
        take_all(tally, stored)
        unit = _try_cells(state, tally, stored, budget, scratch)
        if unit == 0.0:
            start_atoms(state.tally, tally, stored)
    if unit == 0.0:
        _keep_exactly(state, tally, stored, budget, scratch)
        unit = _try_cells(state, tally, stored, budget, scratch)
    if unit and _heaviest_cell(stored, unit) > greater(HEAVY_CELL * stored.totals.weight, 8.0 * unit):
        # Values that share cells have left bytes over. The heaviest ties get them.
        spare = 8 * (budget - encode(stored, scratch.bytes)) - GRID_BITS
        atoms = stored.atoms
        take_ties(tally, stored, HEAVY_CELL * stored.totals.weight, spare, 0.0, spare, scratch.ties)
        unit = _try_cells(state, tally, stored, budget, scratch) if stored.atoms > atoms else unit
    return unit


@kernel
def _heaviest_tie(pieces: Pieces) -> float:
    """Among pieces, of which those that differ only in their last bits count as one."""
    heaviest = run = 0.0
    for i in range(pieces.count):
        run = pieces.weights[i] + run * _is_near(pieces, i)
        heaviest = greater(run, heaviest)
    return heaviest


@kernel
def fit_grid(state: State, stored: Stored, scratch: Gridding) -> bool:
    """Give a sketch a grid body, unless the state's values are too many for one to do them justice."""
    rest, weight = scratch.rest, state.totals.weight
    if state.tally.size > GRID_CELLS and not state.history.rounded:
        return False
    stored.gridded = True
    # A low order asks for a small sketch, so the grid gets about what its series would take.
    unit = _try_bodies(state, rest, stored, lesser(80 + 2 * stored.totals.order, DEFAULT_BYTES), scratch)
    heaviest = _heaviest_cell(stored, unit) if unit else 0.0
    rows = state.history.rows
    collapse = weight * greater(lesser(CROWDED_ROWS / rows, 2.0 * COLLAPSE), COLLAPSE)
    if heaviest > greater(collapse, 4.5 * weight / rows) and rows > FEW_ROWS:
        count = _find_pieces(rest, stored, scratch.pieces)
        piece = _heaviest_tie(scratch.pieces)
        # Two or three ties share a cell by chance, and a series would do them no better.
        allowed = greater(collapse, 2.5 * stored.body_weight / count if count <= FEW_ROWS else 0.0)
        unit = 0.0 if count > FEW_VALUES and heaviest - piece > allowed else unit
    if unit == 0.0:
        stored.gridded, stored.grid.size = False, 0
        return False
    _unflag_narrow_gaps(stored)
    # Atoms are rounded down to the quantum, and counts to the unit and then scaled to the rest.
    unlocated = state.history.unlocated + (
        0.0 if unit == 1.0 == mass_quantum(stored.totals) else 2.0 * unit + 1e-9 * weight
    )
    stored.unlocated, stored.bound = unlocated / weight, (heaviest + unlocated) / weight
    stored.rank_error = (heaviest + unlocated + (not stored.totals.fractional)) / whole_weight(state.totals)
    return True
