"""The direct view's tally: decayed weights at and between knots that follow the recent values.

Knots are values that occurred, so a tie is counted exactly. They stay while their cells are neither
crowded nor bare, since each move of a knot blurs the weights a little.
"""

import math
from typing import Annotated

from hq_sql.kernels.machine.float64x8 import leading_below, load_octet
from hq_sql.kernels.machine.instructions import clamp, clear, copy, greater, lesser, pick, sqrt
from hq_sql.kernels.machine.language import Doubles, Ints, Struct, inline, kernel
from hq_sql.kernels.machine.search import last_at_most
from hq_sql.kernels.machine.sort import sort_into
from hq_sql.kernels.machine.stack import local
from hq_sql.kernels.rolling.adaptive.state import BATCH, KNOTS, Direct
from hq_sql.kernels.sketch.core.line import between, fraction, half_span

FADED = 0.02  # Rows of weight for which no knot is kept.
CELL_ERRORS = 2.5  # A cell holds one or two times this many standard errors of its rank,
FINEST, COARSEST = 0.045, 0.12  # within these multiples of sqrt(p (1 - p)). Finer would need more knots.
TAIL_SHARE = 0.7  # Near an end, cells shrink in proportion to the weight beyond them.
CHASM = 6.3  # A cell this many times as wide as the three beside it. Not whole, which counts would tie with.
MANY_TIES = 6  # More than a smooth column has, such as zeros and a timeout.
MERGED = KNOTS + BATCH
SORTED = 128  # The sorting network pads a batch to a power of two.


class Work(Struct):
    """What counting one batch needs."""

    total: float  # The weight once it is counted.
    fineness: float
    discrete: int  # 1 if nearly all its values are knots already, or two in five are, of many knots.
    thorough: int  # 1 to look for crowded cells. In a calm stream they fill slowly.
    padded: Annotated[Doubles, KNOTS + 8]
    tops: Annotated[Doubles, 16]  # Every eighth knot.
    slots: Annotated[Ints, BATCH]  # 2 k + 1 at knot k, and 2 k in the cell before it.
    counts: Annotated[Ints, 2 * KNOTS + 1]
    wanted: Annotated[Ints, KNOTS + 1]  # 1 for a cell whose values may become knots.
    candidates: Annotated[Doubles, SORTED]
    ordered: Annotated[Doubles, SORTED]
    sorting: Annotated[Doubles, SORTED]
    size: int  # The knots merged with the candidates.
    knots: Annotated[Doubles, MERGED]
    rooms: Annotated[Doubles, MERGED]  # A knot stays if the one kept before it lies under this rank.
    below: Annotated[Doubles, MERGED]
    through: Annotated[Doubles, MERGED]
    new: Annotated[Ints, MERGED]
    chasms: Annotated[Ints, MERGED + 1]  # 1 for a knot that ends a chasm.


_work = local(Work)


@kernel
def weight_of(direct: Direct) -> float:
    return direct.through[int(direct.size) - 1] if direct.size else 0.0


@kernel
def fade(direct: Direct, keep: float) -> None:
    for k in range(int(direct.size)):
        direct.below[k] *= keep
        direct.through[k] *= keep


@kernel
def value_at(direct: Direct, level: float, shares: Doubles) -> float:
    """The quantile of a tally that has knots. Two `shares` get the weight below it and up to it."""
    size, weight = int(direct.size), weight_of(direct)
    rank = level * weight
    k = last_at_most(direct.below, size, rank)
    if rank <= direct.through[k] or k == size - 1:
        shares[0], shares[1] = direct.below[k] / weight, direct.through[k] / weight
        return direct.knots[k]
    shares[0] = shares[1] = level
    share = fraction(rank, direct.through[k], direct.below[k + 1])
    return between(direct.knots[k], direct.knots[k + 1], share)


@kernel
def level_at(direct: Direct, value: float, tied: float) -> float:
    """The share of the weight below a value, plus `tied` times the share at it."""
    size, knots = int(direct.size), direct.knots
    k = last_at_most(knots, size, value)
    if value == knots[k]:
        rank = between(direct.below[k], direct.through[k], tied)
    elif value < knots[k] or k == size - 1:
        return 1.0 * (value > knots[k])
    else:
        rank = between(direct.through[k], direct.below[k + 1], fraction(value, knots[k], knots[k + 1]))
    return rank / weight_of(direct)


@kernel
def _knot_density(direct: Direct, k: int) -> float:
    low, high = greater(k - 1, 0), lesser(k + 1, int(direct.size) - 1)
    before = direct.below[k] - direct.through[low] if low < k else 0.0
    after = direct.below[high] - direct.through[k] if k < high else 0.0
    return 0.5 * (before + after) / weight_of(direct) / half_span(direct.knots[low], direct.knots[high])


@kernel
def density_at(direct: Direct, value: float) -> float:
    """Drawn straight between the knots, which is smoother than the cells and has the same area."""
    size, knots = int(direct.size), direct.knots
    if size < 2 or not knots[0] <= value <= knots[size - 1]:
        return 0.0
    k = last_at_most(knots, size - 1, value)
    share = fraction(value, knots[k], knots[k + 1])
    return greater((1.0 - share) * _knot_density(direct, k) + share * _knot_density(direct, k + 1), 0.0)


@kernel
def tied_share(direct: Direct, low: float, high: float) -> float:
    """How much of the levels from low to high lies within ties."""
    weight, tied = weight_of(direct), 0.0
    for k in range(int(direct.size)):
        tied += greater(
            lesser(direct.through[k], high * weight) - greater(direct.below[k], low * weight), 0.0
        )
    return tied / (weight * (high - low))


@inline
def _room(low: float, high: float, total: float, fineness: float) -> float:
    """The weight that suits a cell between two ranks."""
    under = 0.5 * (low + high)
    over = total - under
    return lesser(fineness * sqrt(abs(under * over)), TAIL_SHARE * lesser(under, over))


@kernel
def _find_chasms(knots: Doubles, size: int, chasms: Ints) -> None:
    """Weight that is spread over an empty stretch would put quantiles there."""
    clear(chasms, 8 * (size + 1))
    for k in range(size - 4):
        chasms[k + 4] = half_span(knots[k + 3], knots[k + 4]) > CHASM * half_span(knots[k], knots[k + 3])
    for k in range(size - 4):
        chasms[k + 1] |= half_span(knots[k], knots[k + 1]) > CHASM * half_span(knots[k + 1], knots[k + 4])


@inline
def _slot(padded: Doubles, first: int, value: float) -> int:
    k = first + leading_below(load_octet(padded + first), value)
    return int(2 * k + (padded[k] == value))


@kernel
def _count(direct: Direct, work: Work, values: Doubles, count: int) -> None:
    size, padded, tops, slots, counts = int(direct.size), work.padded, work.tops, work.slots, work.counts
    for k in range(KNOTS + 8):
        padded[k] = math.inf
    copy(padded, direct.knots, 8 * size)
    for k in range(16):
        tops[k] = padded[8 * k + 7] if k < KNOTS // 8 else math.inf
    clear(counts, 8 * (2 * size + 1))
    first, second = load_octet(tops), load_octet(tops + 8)
    if size < 72:  # The first eight tops reach that far.
        for i in range(count):
            slots[i] = _slot(padded, 8 * leading_below(first, values[i]), values[i])
    else:
        for i in range(count):
            eights = leading_below(first, values[i]) + leading_below(second, values[i])
            slots[i] = _slot(padded, 8 * eights, values[i])
    hits = tied = 0
    for i in range(count):
        counts[slots[i]] += 1
    for i in range(count):
        hits += slots[i] & 1
    for k in range(size if 5 * hits >= 2 * count else 0):
        tied += counts[2 * k + 1] > 0
    work.discrete = (count >= 8 and 10 * hits >= 9 * count) or tied >= MANY_TIES


@kernel
def _take_candidates(direct: Direct, work: Work, values: Doubles, count: int, keep: float) -> int:
    """Take the values out of the cells that need more knots. Returns how many."""
    size, wanted, counts = int(direct.size), work.wanted, work.counts
    total, fineness, discrete = work.total, work.fineness, work.discrete
    _find_chasms(direct.knots, size, work.chasms)
    copy(wanted, work.chasms, 8 * (size + 1))
    for k in range(1, size if work.thorough | discrete else 0):
        low, high = keep * direct.through[k - 1], keep * direct.below[k]
        room = _room(low, high, total - count, fineness)
        wanted[k] |= discrete | (high - low + counts[2 * k] > 2.0 * room + 2.0)
    wanted[0] = wanted[lesser(size, 1)] = wanted[greater(size - 1, 0)] = wanted[size] = 1
    taken = 0
    for k in range(size + 1):
        taken += wanted[k] * counts[2 * k]
    if taken:
        taken = 0
        for i in range(count):
            slot = work.slots[i]
            chosen, work.candidates[taken] = wanted[slot >> 1] & ~slot & 1, values[i]
            taken += chosen
        for k in range(size + 1):
            counts[2 * k] *= 1 - wanted[k]
    return taken


@kernel
def _add_counts(direct: Direct, counts: Ints, keep: float) -> None:
    below, through, running = direct.below, direct.through, 0
    for k in range(int(direct.size)):
        running += counts[2 * k]
        below[k] = below[k] * keep + running
        running += counts[2 * k + 1]
        through[k] = through[k] * keep + running


@kernel
def _share_below(first: bool, last: bool) -> float:
    """A value seen once is no tie. Its weight goes to either side, or inwards from an end."""
    return 0.0 if first else 1.0 if last else 0.5


@kernel
def _share_of_cell(work: Work, knots: Doubles, k: int, i: int, count: int) -> float:
    """How much of the old weight in the cell before knot k lies under candidate i.

    A chasm's weight is anything but even, so there the candidates' order says more than their places.
    """
    values = work.ordered
    if not work.chasms[k]:
        return fraction(values[i], knots[k - 1], knots[k])
    first = last_at_most(values, count, knots[k - 1])
    first += values[first] < knots[k - 1]
    return (i - first + 1) / (last_at_most(values, count, knots[k]) - first + 2)


@kernel
def _merge(direct: Direct, work: Work, count: int) -> None:
    """Make a knot of each candidate. None equals an old knot."""
    size, old, values = int(direct.size), direct.knots, work.ordered
    k = i = n = 0
    weight = weight_of(direct)
    while True:
        limit = values[i] if i < count else math.inf
        while k < size and old[k] < limit:
            work.knots[n], work.new[n] = old[k], 0
            work.below[n], work.through[n] = direct.below[k] + i, direct.through[k] + i
            if size == 1 and weight <= 1.0:
                work.below[n] = work.through[n] = i + weight * _share_below(n == 0, i == count)
            k, n = k + 1, n + 1
        if i == count:
            break
        rank, first = 0.0 if k == 0 else weight, i
        if 0 < k < size:
            rank = between(direct.through[k - 1], direct.below[k], _share_of_cell(work, old, k, i, count))
        while i < count and values[i] == limit:
            i += 1
        work.knots[n], work.new[n], work.below[n], work.through[n] = limit, 1, rank + first, rank + i
        if i == first + 1 and not work.discrete:
            work.below[n] = work.through[n] = rank + (first + _share_below(n == 0, i == count and k == size))
        n += 1
    work.size, work.below[0], work.through[n - 1] = n, 0.0, weight + count


@kernel
def _thin(direct: Direct, work: Work, stretch: float, guarded: bool) -> bool:
    """Keep the merged knots that cells of `stretch` times their room need. False if they are too many.

    If `guarded`, those beside a chasm stay too.
    """
    below, through, chasms = work.below, work.through, work.chasms
    first, last, fineness = 0, work.size - 1, work.fineness
    total = through[last]
    while first < last and below[first + 1] < FADED:
        first += 1
    while first < last and total - through[last - 1] < FADED:
        last -= 1
    direct.knots[0], direct.below[0], direct.through[0] = work.knots[first], 0.0, through[first]
    rooms = work.rooms
    rooms[last] = math.inf
    for k in range(first + 1, last):
        room = _room(through[k - 1], below[k + 1], total, fineness) * pick(work.new[k] != 0, 2.0, 1.0)
        room = pick(guarded & ((chasms[k] | chasms[k + 1]) != 0), 0.0, room)
        rooms[k] = below[k + 1] - stretch * greater(room, FADED)
    n, low = 1, through[first]
    for k in range(first + 1, last + 1):
        if n == KNOTS:
            return False
        direct.knots[n], direct.below[n], direct.through[n] = work.knots[k], below[k], through[k]
        kept = rooms[k] > low
        n, low = n + kept, pick(kept, through[k], low)
    direct.size, direct.through[n - 1] = n, total
    return True


@kernel
def _has_faded_end(direct: Direct) -> bool:
    size = int(direct.size)
    return size > 1 and lesser(direct.below[1], weight_of(direct) - direct.through[size - 2]) < FADED


@kernel
def add_batch(direct: Direct, values: Doubles, count: int, keep: float, thorough: bool) -> None:
    """Count finite values, once the old weights have decayed to the share `keep`."""
    work = _work()
    work.total, work.thorough = weight_of(direct) * keep + count, thorough
    work.fineness = clamp(CELL_ERRORS / sqrt(work.total), FINEST, COARSEST)
    _count(direct, work, values, count)
    taken = _take_candidates(direct, work, values, count, keep)
    _add_counts(direct, work.counts, keep)
    if taken or _has_faded_end(direct):
        sort_into(work.candidates, taken, work.ordered, work.sorting)
        _merge(direct, work, taken)
        _find_chasms(work.knots, work.size, work.chasms)
        fits, stretch = _thin(direct, work, 0.25 if work.discrete else 1.0, True), 0.5
        while not fits:
            fits, stretch = _thin(direct, work, stretch, False), 1.5 * stretch
