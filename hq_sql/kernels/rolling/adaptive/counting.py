"""Counting a batch into the direct view, and moving its knots where they no longer fit.

Values are counted in the cells between knots. Those in a cell that is crowded, spans a gap or lies at an end
become *candidates* for new knots instead. The candidates are merged with the old knots, and the result is
thinned. Knots stay while they can, since each move blurs the weights a little.
"""

import math
from typing import Annotated

from hq_sql.kernels.machine.instructions import clamp, clear, copy, greater, lesser, pick, sqrt
from hq_sql.kernels.machine.language import Doubles, Ints, Struct, inline, kernel
from hq_sql.kernels.machine.search import last_at_most
from hq_sql.kernels.machine.sort import sort_into
from hq_sql.kernels.machine.stack import local
from hq_sql.kernels.rolling.adaptive.state import BATCH, KNOTS, Direct
from hq_sql.kernels.rolling.adaptive.tally import weight_of
from hq_sql.kernels.rolling.search import count_below
from hq_sql.kernels.sketch.core.line import between, fraction, half_span

FADED = 0.02  # Rows of weight for which no knot is kept.
CELL_ERRORS = 2.5  # A cell holds one or two times this many standard errors of its rank,
FINEST, COARSEST = 0.045, 0.12  # within these multiples of sqrt(p (1 - p)). Finer would need more knots.
TAIL_SHARE = 0.7  # Near an end, cells shrink in proportion to the weight beyond them.
GAP = 6.3  # A cell this many times as wide as the three beside it. Not whole, which counts would tie with.
WIDE = 2.1  # A cell this many times as wide as all those on one side of it is a gap too.
MANY_TIES = 6  # More than a smooth column has, such as zeros and a timeout.
MERGED = KNOTS + BATCH
SORTED = 256  # The sorting network pads a batch to a power of two.


class Counts(Struct):
    """A batch by slots: slot 2 k + 1 is knot k, and slot 2 k the cell before it."""

    discrete: int  # 1 if nearly all its values are knots already, or two in five are, of many knots.
    slots: Annotated[Ints, BATCH]  # Of each row.
    rows: Annotated[Ints, 2 * KNOTS + 1]
    weights: Annotated[Doubles, 2 * KNOTS + 1]  # For the reference.
    padded_knots: Annotated[Doubles, KNOTS + 8]


class Candidates(Struct):
    """The values that may become knots."""

    size: int
    gaps: Annotated[Ints, KNOTS + 1]  # 1 for each cell of the old knots that spans a gap,
    wanted: Annotated[Ints, KNOTS + 1]  # and for each whose values are candidates.
    values: Annotated[Doubles, BATCH]
    weights: Annotated[Doubles, BATCH]
    ordered: Annotated[Doubles, SORTED]
    before: Annotated[Doubles, BATCH + 1]  # The reference's weight of the first i in order.
    places: Annotated[Ints, BATCH]
    sorting: Annotated[Doubles, SORTED]


class Merged(Struct):
    """The old knots and the candidates together, with the tally's weights and the reference's."""

    size: int
    knots: Annotated[Doubles, MERGED]
    below: Annotated[Doubles, MERGED]
    through: Annotated[Doubles, MERGED]
    reference_below: Annotated[Doubles, MERGED]
    reference_through: Annotated[Doubles, MERGED]
    new: Annotated[Ints, MERGED]
    gaps: Annotated[Ints, MERGED + 1]
    needed_under: Annotated[Doubles, MERGED]  # A knot stays if the one kept before it lies under this rank.


_counts, _candidates, _merged = local(Counts), local(Candidates), local(Merged)


@inline
def _fair_weight(low: float, high: float, total: float, fineness: float) -> float:
    """The weight that suits a cell between two ranks."""
    under = 0.5 * (low + high)
    over = total - under
    return lesser(fineness * sqrt(abs(under * over)), TAIL_SHARE * lesser(under, over))


@inline
def _fineness(total: float) -> float:
    return float(clamp(CELL_ERRORS / sqrt(total), FINEST, COARSEST))


@kernel
def _find_gaps(knots: Doubles, size: int, gaps: Ints) -> None:
    """Weight that is spread over an empty stretch would put quantiles there."""
    clear(gaps, 8 * (size + 1))
    for k in range(size - 4):
        inside = lesser(GAP * half_span(knots[k], knots[k + 3]), WIDE * half_span(knots[0], knots[k + 3]))
        gaps[k + 4] = half_span(knots[k + 3], knots[k + 4]) > inside
    for k in range(size - 4):
        inside = lesser(
            GAP * half_span(knots[k + 1], knots[k + 4]), WIDE * half_span(knots[k + 1], knots[size - 1])
        )
        gaps[k + 1] |= half_span(knots[k], knots[k + 1]) > inside


@kernel
def _count(direct: Direct, values: Doubles, weights: Doubles, count: int, counts: Counts) -> None:
    size, knots, slots, rows = int(direct.size), counts.padded_knots, counts.slots, counts.rows
    copy(knots, direct.knots, 8 * size)
    count_below(knots, size, values, count, slots)
    clear(rows, 8 * (2 * size + 1))
    clear(counts.weights, 8 * (2 * size + 1))
    hits = tied = 0
    for i in range(count):
        hit = knots[slots[i]] == values[i]
        slot = slots[i] = 2 * slots[i] + hit
        rows[slot] += 1
        counts.weights[slot] += weights[i]
        hits += hit
    for k in range(size if 5 * hits >= 2 * count else 0):
        tied += rows[2 * k + 1] > 0
    counts.discrete = (count >= 8 and 10 * hits >= 9 * count) or tied >= MANY_TIES


@kernel
def _want_crowded_cells(direct: Direct, counts: Counts, keep: float, count: int, wanted: Ints) -> None:
    tally, old, discrete = direct.tally, keep * weight_of(direct, direct.tally), counts.discrete
    fineness, growth = _fineness(old + count), (old + count) / greater(old, 1e-300)
    for k in range(1, int(direct.size)):
        low, high = keep * tally.through[k - 1], keep * tally.below[k]
        fair = _fair_weight(low, high, old, fineness) * growth
        wanted[k] |= discrete | (high - low + counts.rows[2 * k] > 2.0 * fair + 2.0)


@kernel
def _take_candidates(
    size: int, values: Doubles, weights: Doubles, count: int, counts: Counts, candidates: Candidates
) -> None:
    """Move the values of the wanted cells, and of those at the ends, from `counts` to `candidates`."""
    wanted, taken = candidates.wanted, 0
    wanted[0] = wanted[lesser(size, 1)] = wanted[greater(size - 1, 0)] = wanted[size] = 1
    for k in range(size + 1):
        taken += wanted[k] * counts.rows[2 * k]
    candidates.size = taken
    if taken:
        taken = 0
        for i in range(count):
            slot, candidates.values[taken], candidates.weights[taken] = counts.slots[i], values[i], weights[i]
            taken += wanted[slot >> 1] & ~slot & 1
        for k in range(size + 1):
            counts.rows[2 * k] *= 1 - wanted[k]
            counts.weights[2 * k] *= 1 - wanted[k]


@kernel
def _add_counts(direct: Direct, counts: Counts, keep: float, reference_keep: float) -> None:
    tally, reference, rows, weight = direct.tally, direct.reference, 0, 0.0
    for k in range(int(direct.size)):
        rows, weight = rows + counts.rows[2 * k], weight + counts.weights[2 * k]
        tally.below[k] = tally.below[k] * keep + rows
        reference.below[k] = (reference.below[k] + weight) * reference_keep
        rows, weight = rows + counts.rows[2 * k + 1], weight + counts.weights[2 * k + 1]
        tally.through[k] = tally.through[k] * keep + rows
        reference.through[k] = (reference.through[k] + weight) * reference_keep


@kernel
def _sort_candidates(candidates: Candidates, reference_keep: float) -> None:
    size, before, running = candidates.size, candidates.before, 0.0
    sort_into(candidates.values, size, candidates.ordered, candidates.sorting)
    count_below(candidates.ordered, size, candidates.values, size, candidates.places)
    clear(before, 8 * (size + 1))
    for i in range(size):
        before[candidates.places[i] + 1] += candidates.weights[i]
    for i in range(size):
        running += before[i + 1]
        before[i + 1] = running * reference_keep


@kernel
def _share_below(first: bool, last: bool) -> float:
    """A value seen once is no tie. Its weight goes to either side, or inwards from an end or a gap."""
    return 0.0 if first else 1.0 if last else 0.5


@kernel
def _share_of_cell(candidates: Candidates, knots: Doubles, k: int, i: int) -> float:
    """How much of the old weight in the cell before knot k lies under candidate i.

    A gap's weight is anything but even, so there the candidates' order says more than their values.
    """
    values, count = candidates.ordered, candidates.size
    if not candidates.gaps[k]:
        return fraction(values[i], knots[k - 1], knots[k])
    first = last_at_most(values, count, knots[k - 1])
    first += values[first] < knots[k - 1]
    return (i - first + 1) / (last_at_most(values, count, knots[k]) - first + 2)


@kernel
def _merge(direct: Direct, candidates: Candidates, discrete: bool, merged: Merged) -> None:
    """Make a knot of each candidate. None equals an old knot."""
    size, old, tally, reference = int(direct.size), direct.knots, direct.tally, direct.reference
    count, values, before = candidates.size, candidates.ordered, candidates.before
    weight, k, i, n = weight_of(direct, tally), 0, 0, 0
    while True:
        limit = values[i] if i < count else math.inf
        while k < size and old[k] < limit:
            merged.knots[n], merged.new[n] = old[k], 0
            merged.below[n], merged.through[n] = tally.below[k] + i, tally.through[k] + i
            merged.reference_below[n] = reference.below[k] + before[i]
            merged.reference_through[n] = reference.through[k] + before[i]
            if size == 1 and weight <= 1.0:
                merged.below[n] = merged.through[n] = i + weight * _share_below(n == 0, i == count)
            k, n = k + 1, n + 1
        if i == count:
            break
        rank, reference_rank = (weight, weight_of(direct, reference)) if k else (0.0, 0.0)
        if 0 < k < size:
            share = _share_of_cell(candidates, old, k, i)
            rank = between(tally.through[k - 1], tally.below[k], share)
            reference_rank = between(reference.through[k - 1], reference.below[k], share)
        first = i
        while i < count and values[i] == limit:
            i += 1
        merged.knots[n], merged.new[n], merged.below[n], merged.through[n] = limit, 1, rank + first, rank + i
        merged.reference_below[n] = reference_rank + before[first]
        merged.reference_through[n] = reference_rank + before[i]
        if i == first + 1 and not discrete:
            # Weight that went outwards into a gap would keep the knot beyond it from ever fading.
            gap, upper = 0 < k < size and candidates.gaps[k] != 0, 2.0 * rank > weight
            lowest = n == 0 or (gap and not upper and merged.new[n - 1] == 0)
            highest = (i == count and k == size) or (gap and upper and (i == count or values[i] > old[k]))
            rank += first + _share_below(lowest, highest)
            merged.below[n] = merged.through[n] = rank
        n += 1
    merged.size, merged.below[0], merged.through[n - 1] = n, 0.0, weight + count
    _find_gaps(merged.knots, n, merged.gaps)


@kernel
def _thin(merged: Merged, stretch: float, keep_gaps: bool, direct: Direct) -> bool:
    """Keep the knots that cells of `stretch` times their fair weight need. False if they are too many."""
    below, through, gaps, needed_under = merged.below, merged.through, merged.gaps, merged.needed_under
    tally, reference, first, last = direct.tally, direct.reference, 0, merged.size - 1
    total, fineness = through[last], _fineness(through[last])
    while first < last and below[first + 1] < FADED:
        first += 1
    while first < last and total - through[last - 1] < FADED:
        last -= 1
    direct.knots[0], tally.below[0], tally.through[0] = merged.knots[first], 0.0, through[first]
    reference.below[0], reference.through[0] = 0.0, merged.reference_through[first]
    needed_under[last] = math.inf
    for k in range(first + 1, last):
        fair = _fair_weight(through[k - 1], below[k + 1], total, fineness) * pick(
            merged.new[k] != 0, 2.0, 1.0
        )
        fair = pick(keep_gaps & ((gaps[k] | gaps[k + 1]) != 0), 0.0, fair)
        needed_under[k] = below[k + 1] - stretch * greater(fair, FADED)
    n, low = 1, through[first]
    for k in range(first + 1, last + 1):
        if n == KNOTS:
            return False
        direct.knots[n], tally.below[n], tally.through[n] = merged.knots[k], below[k], through[k]
        reference.below[n], reference.through[n] = merged.reference_below[k], merged.reference_through[k]
        kept = needed_under[k] > low
        n, low = n + kept, pick(kept, through[k], low)
    direct.size, tally.through[n - 1] = n, total
    reference.through[n - 1] = merged.reference_through[merged.size - 1]
    return True


@kernel
def _has_faded_end(direct: Direct) -> bool:
    size, tally = int(direct.size), direct.tally
    return size > 1 and lesser(tally.below[1], tally.through[size - 1] - tally.through[size - 2]) < FADED


@kernel
def add_batch(
    direct: Direct, values: Doubles, weights: Doubles, count: int, keep: float, reference_keep: float
) -> None:
    """Count finite values.

    The tally keeps the share `keep` of its weight, and then counts each as a row. The reference adds their
    `weights`, and then keeps the share `reference_keep` of the sum.
    """
    size, counts, candidates, merged = int(direct.size), _counts(), _candidates(), _merged()
    _count(direct, values, weights, count, counts)
    _find_gaps(direct.knots, size, candidates.gaps)
    copy(candidates.wanted, candidates.gaps, 8 * (size + 1))
    _want_crowded_cells(direct, counts, keep, count, candidates.wanted)
    _take_candidates(size, values, weights, count, counts, candidates)
    _add_counts(direct, counts, keep, reference_keep)
    if candidates.size or _has_faded_end(direct):
        _sort_candidates(candidates, reference_keep)
        _merge(direct, candidates, counts.discrete != 0, merged)
        fits, stretch = _thin(merged, 0.25 if counts.discrete else 1.0, True, direct), 0.5
        while not fits:
            fits, stretch = _thin(merged, stretch, False, direct), 1.5 * stretch
