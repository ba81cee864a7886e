"""The histogram body of a running total: a sketch that small parts are added to again and again.

Fitting a new series at each step would apply the fit's small bias once for every step. So a total keeps
its edges, and each part is only counted at them. An edge goes, and another comes, only when that is clearly
better. Just then is any weight guessed, and the guess shrinks as a share while the total grows.
"""

import math

from hq_sql.kernels.machine.instructions import (
    address,
    bit_length,
    bits_of,
    clamp,
    clear,
    copy,
    floor,
    from_bits,
    greater,
    lesser,
    pick,
    sqrt,
    trailing_zeros,
    view,
    wrapping_sub,
)
from hq_sql.kernels.machine.language import Bytes, Doubles, Ints, inline, kernel
from hq_sql.kernels.machine.stack import local
from hq_sql.kernels.sketch.core.lattice import is_sound, lattice_step, nearest_index, point
from hq_sql.kernels.sketch.core.limits import ROUNDING, draw_with_limits
from hq_sql.kernels.sketch.core.line import extend
from hq_sql.kernels.sketch.core.records import LATTICE_BYTES, TOTALS_BYTES, Bins, Lattice, Line, Stored
from hq_sql.kernels.sketch.core.scratch import EDGE_BYTES, MOST_EDGES, Binning, Edge
from hq_sql.kernels.sketch.core.state import GRID_CELLS, MOST_BINS, State
from hq_sql.kernels.sketch.core.totals import MAX_WEIGHT, combine, whole_weight
from hq_sql.kernels.sketch.counting.accumulate import advance, decay
from hq_sql.kernels.sketch.counting.stand_ins import true_limits
from hq_sql.kernels.sketch.fitting.bin_cost import (
    bend_at,
    bin_cost,
    edge_at,
    place_edge,
    set_scales,
    weight_under,
)
from hq_sql.kernels.sketch.fitting.bin_edges import (
    FIRST,
    LAST,
    NEW,
    add_edge,
    find_bend,
    part_way,
    roundest,
    split,
)
from hq_sql.kernels.sketch.fitting.bin_gaps import cut_gaps, keep_gaps, shrink_gaps
from hq_sql.kernels.sketch.format.bin_curve import edge_value
from hq_sql.kernels.sketch.format.bins import (
    MOST_LEVELS,
    bin_quantum,
    count_unit,
    counts_rows,
    edge_key,
    level_margin,
)
from hq_sql.kernels.sketch.format.encoding import empty_body, encode
from hq_sql.native.constants import DEFAULT_BYTES, SKETCH_VERSION
from hq_sql.native.faults import Fault

VAGUE = 0.025  # Beside a margin of this share of the weight, only heavy bins are split.
HYSTERESIS = 1.5  # A new edge must be so many times as useful as the stored one that it replaces.
KEPT = 1e-9  # The edges of the widest gaps go so much less gladly.
DIGIT = 0.12  # What each needless bit of an edge adds to the price of keeping it.
LEAST_MARGIN = 2.0**-11  # A share of the weight. Smaller margins are rounded up to about this, to store well.
DROPPED_BITS, PART_QUANTA = 9, 512.0  # Up to so many bits of a count go, while a part is still so many units.
LEAST_BYTES = 200  # With fewer bins than these hold, a total would be no better than a series that drifts.
MOST_UNLOCATED = 5e-4  # A total stays a grid until rounded counts may have moved this share of it,
MOST_CROWDED = 0.25  # or this share lies in cells that have weight in the cells on both sides,
HEAVIEST_OF_FEW, HEAVIEST_OF_MANY, MANY_CELLS = 0.08, 0.015, 250  # or one cell has such a share,
CHANCE_ROWS = 12.0  # in more rows than meet by chance,
LONE_ROWS = 1.5  # while the other cells have fewer rows than this on average.

_no_histogram = local(Stored, zeroed=True)


@kernel
def _largest(values: Doubles, count: int) -> int:
    """The index of the largest of some values that are not negative, to within 1e-12."""
    words, best = view(address(values), Ints), 0
    for i in range(count):  # As integers, whose maximum vectorises.
        best = greater(words[i] & -4096 | i, best)
    return best & 4095


@inline
def _borders_exact(left: Edge, edge: Edge, right: Edge) -> bool:
    """Whether an edge has a gap or a point mass on one side."""
    is_gap = weight_under(left) == weight_under(edge) or weight_under(edge) == weight_under(right)
    return is_gap or left.key + 1 == edge.key or edge.key + 1 == right.key


@kernel
def _rate_split(binning: Binning, index: int) -> None:
    """Set what splitting the bin after an edge gains. A bin that took no weight has nothing new to tell."""
    left = edge_at(binning, index)
    right = edge_at(binning, left.after)
    binning.gains[index], weight = 0.0, weight_under(right) - weight_under(left)
    # Each guess rounds a margin up. In light bins that are split and joined again, it would have no end.
    is_vague = greater(left.margin, right.margin) > greater(VAGUE * binning.scales.weight, 2.0 * weight)
    if right.added > left.added and left.key + 1 < right.key and not is_vague:
        binning.gains[index] = bin_cost(binning.scales, left, right, find_bend(binning, left, right))


@kernel
def _rate_join(binning: Binning, index: int) -> None:
    """Set how gladly an edge goes: the bits that this saves, over the cost of the bin that it leaves."""
    if index == FIRST or index == LAST:
        binning.join_scores[index] = 0.0
        return
    edge = edge_at(binning, index)
    left, right = edge_at(binning, edge.before), edge_at(binning, edge.after)
    digits = bit_length(wrapping_sub(right.key, left.key)) - trailing_zeros(edge.key)
    saving = 1.0 if _borders_exact(left, edge, right) else 1.0 + DIGIT * lesser(greater(digits - 3, 0), 16)
    saving *= HYSTERESIS if edge.level == NEW and edge.margin > 0.0 else 1.0
    saving *= KEPT if edge.is_kept else 1.0
    binning.join_scores[index] = saving / (
        bin_cost(binning.scales, left, right, bend_at(left, edge, right)) + 1e-30
    )


@kernel
def _join_cheapest(binning: Binning) -> None:
    index = _largest(binning.join_scores, binning.made)
    edge = edge_at(binning, index)
    edge_at(binning, edge.before).after, edge_at(binning, edge.after).before = edge.after, edge.before
    binning.join_scores[index], binning.size = 0.0, binning.size - 1
    _rate_join(binning, edge.before)
    _rate_join(binning, edge.after)


@kernel
def _split_costly(binning: Binning, old: Stored, stored: Stored, room: int) -> None:
    """Split the bins that cost more than a join would, and those above average while edges have room."""
    usual, rated = 0.0, binning.made
    for index in range(rated):
        binning.gains[index] = 0.0
        _rate_join(binning, index)
        if index != LAST:
            edge = edge_at(binning, index)
            usual += bin_cost(binning.scales, edge, edge_at(binning, edge.after), 0.0) / rated
            _rate_split(binning, index)
    worthwhile = HYSTERESIS / binning.join_scores[_largest(binning.join_scores, rated)]
    usual = lesser(usual * (old.bins.size / room) ** 2, worthwhile)
    while binning.made < MOST_EDGES - 2 and binning.size < 2 * room:
        index = _largest(binning.gains, binning.made)
        if not binning.gains[index] > (usual if binning.size < room else worthwhile):
            break
        made = binning.made
        split(binning, old, stored, index)
        for new in range(made, binning.made):
            _rate_split(binning, new)
        _rate_split(binning, index)
        binning.gains[index] *= binning.made > made
    for index in range(binning.made if binning.made > rated else 0):
        _rate_join(binning, index)


@kernel
def _round_up(margin: float) -> float:
    """To 32 bits, which store in fewer bytes and compound too slowly to matter."""
    return from_bits(bits_of(margin) + (1 << 20) - 1 & -(1 << 20))


@kernel
def _level(bins: Bins, margin: float) -> int:
    if not margin > 0.0:
        return 0
    halves = 2.0 / math.log(2.0) * math.log(margin / bins.margin_unit)
    return int(clamp(floor(halves + 1e-9) + 2.0, 1.0, MOST_LEVELS))


@kernel
def _write_bins(binning: Binning, old: Bins, stored: Stored, unlocated: float) -> None:
    """Give `stored` the listed edges, with their weights in whole quanta and their margins."""
    bins, totals, quantum, lowered = stored.bins, stored.totals, count_unit(stored), 0
    bins.margin_unit = _round_up(old.margin_unit)
    while bins.margin_unit < LEAST_MARGIN * totals.weight:
        bins.margin_unit, lowered = 2.0 * bins.margin_unit, lowered + 2
    # Rounding to the nearest would lose every part too small to move a count. A random offset has no bias.
    noise = 0.6180339887498949 * ((bits_of(totals.mean) ^ bits_of(totals.spread) >> 3) & (1 << 26) - 1)
    offset, scale, index, widening = clamp(noise - floor(noise), 1e-4, 0.9999), 1.0 / quantum, FIRST, 0.0
    for i in range(binning.size):
        edge = edge_at(binning, index)
        under = lesser(floor(weight_under(edge) * scale + offset) * quantum, totals.weight)
        bins.edges[i], bins.under[i] = edge.key, greater(under, bins.under[i - 1]) if i else 0.0
        # A level cannot take in a little more at each step: rounded up each time, it would explode.
        own = 0.0 if old.size else edge.added_margin * (edge.added_margin > ROUNDING * totals.weight)
        widening = greater(abs(bins.under[i] - weight_under(edge)) + (edge.added_margin - own), widening)
        if edge.level == NEW:
            bins.levels[i] = _level(bins, edge.margin + own)
        else:
            bins.levels[i] = greater(edge.level - lowered, lesser(edge.level, 1))
        # Equal levels store in one bit, so only the edges of gaps and point masses say that they are exact.
        is_exact = _borders_exact(edge_at(binning, edge.before), edge, edge_at(binning, edge.after))
        bins.levels[i] = greater(bins.levels[i], 0 < i < binning.size - 1 and not is_exact)
        index = edge.after
    bins.size, bins.under[binning.size - 1] = binning.size, totals.weight
    bins.shared_margin = _round_up(
        old.shared_margin + unlocated + widening + 1e-5 * (quantum != 1.0) * quantum
    )


@kernel
def _set_bound(stored: Stored) -> None:
    bins, bound, before = stored.bins, 0.0, 0.0
    for i in range(bins.size - 1):
        weight = pick(bins.edges[i] + 1 < bins.edges[i + 1], bins.under[i + 1] - bins.under[i], 0.0)
        margin = level_margin(bins, bins.levels[i + 1])
        bound, before = greater(weight + greater(before, margin), bound), margin
    stored.bound = (bound + bins.shared_margin) / stored.totals.weight + ROUNDING


@kernel
def _estimate_error(binning: Binning, stored: Stored, shared: float) -> None:
    """Set `rank_error`: what a bin's bend and chance can hide, and a part of the margins."""
    totals, left, error, bend = stored.totals, edge_at(binning, FIRST), 0.0, 1.0
    row = totals.weight / greater(totals.effective_rows, 1.0)
    while left.key != edge_at(binning, LAST).key:
        right = edge_at(binning, left.after)
        weight = weight_under(right) - weight_under(left) if left.key + 1 < right.key else 0.0
        next_bend = abs(bend_at(left, right, edge_at(binning, right.after))) if left.after != LAST else 1.0
        unseen = weight * lesser(0.03 + 1.5 * lesser(bend, next_bend), 0.5)
        chance = 0.7 * sqrt(weight) * sqrt(lesser(row, weight))
        error = greater(
            unseen + chance + 0.25 * (greater(left.margin, right.margin) + right.added_margin), error
        )
        left, bend = right, next_bend
    stored.rank_error = (error + 0.2 * shared + (not totals.fractional)) / whole_weight(totals)


@kernel
def _list_edges(binning: Binning, old: Stored, stored: Stored) -> None:
    """Start the list with the ends of the range and the stored edges, and count the added weight there."""
    first, last, bins, totals = edge_at(binning, FIRST), edge_at(binning, LAST), old.bins, stored.totals
    clear(first, 2 * EDGE_BYTES)
    first.key, last.key = edge_key(stored, totals.low), edge_key(stored, totals.high) + 1
    last.old_bin = -1
    first.before, first.after, last.before, last.after = LAST, LAST, FIRST, LAST
    first.old_bin, last.point = 0 if bins.size and bins.edges[0] == first.key else -1, binning.line.size
    last.old, last.added, binning.made, binning.size = old.totals.weight, binning.added, 2, 2
    first.value, last.value = edge_value(stored, first.key), edge_value(stored, last.key)
    for i in range(bins.size):
        key = bins.edges[i]
        if not first.key < key < last.key:
            continue
        if i == 0 and not stored.lattice.mode:  # An end of the old range need no longer be exact.
            key = roundest(greater(key - part_way(key, bins.edges[1] - 1, 6), first.key + 1), key)
        elif i == bins.size - 1 and not stored.lattice.mode:
            key = roundest(key, lesser(key + part_way(bins.edges[i - 1] + 1, key, 6), last.key - 1))
        edge = add_edge(binning, stored, last.before, key, bins.under[i], i if i < bins.size - 1 else -1)
        edge.level, edge.margin = bins.levels[i], level_margin(bins, bins.levels[i])
    if bins.size:  # Rows that widen the range bring a round edge, so that the old end's can go.
        start = edge_at(binning, first.after).key
        if first.old_bin < 0 and first.key + 1 < start:
            add_edge(binning, stored, FIRST, roundest(first.key + 1, start - 1), 0.0, -1)
        stop = edge_at(binning, last.before)
        if stop.old_bin < 0 and stop.key + 1 < last.key:
            add_edge(binning, stored, last.before, roundest(stop.key + 1, last.key - 1), last.old, -1)


@kernel
def _has_grown(binning: Binning) -> bool:
    """Whether some bin's weight has passed into another quarter of an octave. Until then the edges serve."""
    passed = 0
    for index in range(binning.made):
        left = edge_at(binning, index)
        right = edge_at(binning, left.after)
        old = right.old - left.old
        passed |= bits_of(old) ^ bits_of(old + (right.added - left.added))
    return passed >> 50 != 0


@kernel
def _rebalance(binning: Binning, old: Stored, stored: Stored, room: int) -> None:
    """Rate all edges, and add those that are worth having. About `room` of them will fit."""
    line = binning.line
    for i in range(line.size):
        binning.places[i] = math.nan
    shape = _draw_chords(old, binning.chords) if old.bins.size else line
    set_scales(binning.scales, shape, stored.totals.weight, lattice_step(stored.lattice))
    for index in range(binning.made):
        place_edge(binning.scales, edge_at(binning, index))
    if stored.totals.half_life > 0.0:  # Faded weight leaves empty bins that are no gaps, and must be joined.
        shrink_gaps(binning, old, stored)
    else:
        cut_gaps(binning, old, stored)
        keep_gaps(binning, stored)
    _split_costly(binning, old, stored, greater(lesser(room, MOST_BINS), 2))
    for _ in range(binning.size - 1 - MOST_BINS):
        _join_cheapest(binning)


@kernel
def _dropped_bits(stored: Stored, old: Bins, added: float) -> int:
    """Coarser counts leave room for more edges. They only ever get finer, so that this room is steady."""
    needless = (
        bit_length(int(added / bin_quantum(stored.totals) / PART_QUANTA)) - 1 if added else DROPPED_BITS
    )
    return 0 if counts_rows(stored.totals) else greater(lesser(needless, old.dropped_bits), 0)


@kernel
def _update(state: State, old: Stored, old_bytes: int, stored: Stored, out: Bytes, binning: Binning) -> None:
    """Make `stored`, whose totals and lattice are set, the sum of a histogram and a state's tally.

    Edges are dropped until it fits, so it is encoded to `out` on the way.
    """
    line = binning.line
    stored.exact, stored.gridded, stored.binned, stored.atoms = False, False, True, 0
    draw_with_limits(
        true_limits(state.tally, state.history, binning.cell_ends, binning.proven), line, binning.limits
    )
    binning.added = line.rank[line.size - 1] if line.size else 0.0
    binning.row = binning.added / greater(state.history.rows, 1.0) if state.totals.fractional else 1.0
    stored.bins.dropped_bits = _dropped_bits(stored, old.bins, binning.added)
    _list_edges(binning, old, stored)
    budget = lesser(greater(80 + 2 * stored.totals.order, LEAST_BYTES), DEFAULT_BYTES)
    if binning.size == old.bins.size and not _has_grown(binning):
        stored.rank_error = 0.999 * old.rank_error  # It is rounded up again to what it was.
        if _write(binning, old.bins, stored, state.history.unlocated, out) <= budget:
            return
    bits = 8 + bit_length(int(0.01 * stored.totals.weight / count_unit(stored)))  # Of a cheap bin.
    room = old.bins.size + 8 * (budget - old_bytes) // (bits + 8) - 1 if old.bins.size else 8 * budget // bits
    _rebalance(binning, old, stored, room)
    while True:
        _estimate_error(binning, stored, old.bins.shared_margin + state.history.unlocated)
        size = _write(binning, old.bins, stored, state.history.unlocated, out)
        if size <= budget or binning.size == 2:
            return
        for _ in range(lesser(1 + (size - budget) * binning.size // size, binning.size - 2)):
            _join_cheapest(binning)


@kernel
def _write(binning: Binning, old: Bins, stored: Stored, unlocated: float, out: Bytes) -> int:
    _write_bins(binning, old, stored, unlocated)
    _set_bound(stored)
    return encode(stored, out)


@kernel
def _draw_chords(stored: Stored, line: Line) -> Line:
    edges, line.size = stored.bins.edges, 0
    for i in range(stored.bins.size):
        is_step = i > 0 and stored.lattice.mode == 0 and edges[i] == edges[i - 1] + 1
        extend(line, line.x[i - 1] if is_step else edge_value(stored, edges[i]), stored.bins.under[i])
    return line


@kernel
def has_outgrown_grid(state: State, stored: Stored) -> bool:
    """Whether a total is better off as a histogram than on the grid that has just been fitted to it.

    A grid suits values that lie apart. Once they fill runs of cells, it can only get coarser as they come.
    A tie that comes a few rows at a time is never heavy enough for an atom, and piles up in its cell.
    But where the other values repeat too, a histogram would smooth over steps that the grid keeps.
    """
    grid, crowded, counted = stored.grid, 0.0, 0.0
    heaviest = HEAVIEST_OF_MANY if grid.size > MANY_CELLS else HEAVIEST_OF_FEW
    others = state.history.rows * (stored.body_weight / stored.totals.weight - stored.bound)
    if stored.bound > greater(heaviest, CHANCE_ROWS / state.history.rows) and others < LONE_ROWS * grid.size:
        return True
    for i in range(1, grid.size - 1 if grid.shift and state.history.rows > GRID_CELLS else 0):
        counted += grid.counts[i]
        crowded += grid.counts[i] * (grid.cells[i - 1] + 2 == grid.cells[i + 1])
    return stored.unlocated > MOST_UNLOCATED or crowded > MOST_CROWDED * counted


@kernel
def start_histogram(state: State, stored: Stored, out: Bytes, scratch: Binning) -> None:
    """Give a sketch, whose totals and lattice are set, a histogram of a state's tally, and encode it."""
    nothing = _no_histogram()
    nothing.bins.dropped_bits = DROPPED_BITS
    nothing.bins.margin_unit = from_bits(bits_of(2.0 * LEAST_MARGIN * state.totals.weight) >> 52 << 52)
    _update(state, nothing, 0, stored, out, scratch)


@inline
def _is_on(lattice: Lattice, value: float) -> bool:
    return point(lattice, nearest_index(lattice, value)) == value


@kernel
def can_update(old: Stored, state: State) -> bool:
    """Whether a histogram can take a state's values in place. It must keep its lattice, and some weight."""
    lattice, tally, totals = old.lattice, state.tally, state.totals
    age = greater(totals.latest - old.totals.latest, 0.0)
    fits = old.totals.weight * (decay(age, totals.half_life) if age else 1.0) > 1.0 / MAX_WEIGHT
    if lattice.mode and totals.ranged:
        fits &= is_sound(lattice, totals.low, totals.high) and not state.history.continuous
        fits &= _is_on(lattice, totals.low) and _is_on(lattice, totals.high)
        for i in range(tally.size):
            fits &= tally.mass[2 * i + 1] == 0.0 or _is_on(lattice, tally.x[i])
    return fits


@kernel
def update_histogram(old: Stored, state: State, stored: Stored, out: Bytes, scratch: Binning) -> int:
    """Make `stored` the sum of a histogram and a state's tally, and encode it. Both are changed too."""
    bins, totals, factor = old.bins, state.totals, 1.0
    if totals.half_life > 0.0:
        advance(state, old.totals.latest)
        factor = decay(totals.latest - old.totals.latest, totals.half_life)
    combine(totals, old.totals, factor)
    if not whole_weight(totals) <= MAX_WEIGHT:
        return Fault.TOTAL_WEIGHT
    for i in range(bins.size):
        bins.under[i] *= factor
    old.totals.weight, bins.shared_margin = bins.under[bins.size - 1], factor * bins.shared_margin
    bins.margin_unit = greater(factor * bins.margin_unit, 1e-300)
    copy(stored.totals, totals, TOTALS_BYTES)
    empty_body(stored, SKETCH_VERSION)
    copy(stored.lattice, old.lattice, LATTICE_BYTES)
    _update(state, old, state.held_size, stored, out, scratch)
    return 0
