"""Making the edges of a histogram: counting weight at one, and choosing where a bin is split.

A new edge is a round number wherever the data allow, since that stores in few bits.
"""

import math

from hq_sql.kernels.machine.instructions import bit_length, clamp, greater, lesser, trailing_zeros
from hq_sql.kernels.machine.language import inline, kernel
from hq_sql.kernels.sketch.core.lattice import point
from hq_sql.kernels.sketch.core.line import between, fraction, half_span
from hq_sql.kernels.sketch.core.records import Bins, Stored
from hq_sql.kernels.sketch.core.scratch import Binning, Edge
from hq_sql.kernels.sketch.fitting.bin_cost import edge_at, place_edge, value_place
from hq_sql.kernels.sketch.format.bin_curve import edge_value, share_under
from hq_sql.kernels.sketch.format.bins import edge_key, level_margin
from hq_sql.kernels.sketch.format.wire import key_of, value_of

FIRST, LAST = 0, 1  # The outer edges.
NEW = -1  # The level of an edge that the stored histogram lacks.
GAP = 0.5  # An empty stretch is a gap if it is this share of its bin,
GAP_ROWS = 20.0  # which has so many rows,
GAP_WIDTH, GAP_SHARE = 1.0, 0.05  # and either this width on the scale of values or this share of the weight.
GAP_SHIFT = 10  # Its ends are kept to within 2 ** -10 of its width.
SLIDE = 1 << 43  # The most keys that an edge moves into an empty stretch to be round: under 0.2%.
VISIBLE = 0.05  # A bend is sought only where this share of a bin's weight would show it.
FEW_ROWS = 3.0  # So many added rows in a bin tell half as much of its shape as very many.
TIE = 0.25  # A repeated value with this share of its bin is a point mass.
HEAVY_TIE = 0.01  # But only this share of the whole weight pays for all the digits of a value.


@kernel
def roundest(low: int, high: int) -> int:
    """The integer from `low` to `high` that ends in the most zero bits."""
    return 0 if low <= 0 <= high else high & -(1 << bit_length((low - 1) ^ high) - 1)


@inline
def part_way(low: int, high: int, shift: int) -> int:
    """The distance between two keys over 2 ** shift, but at most SLIDE."""
    return lesser((high >> shift) - (low >> shift), SLIDE)


@inline
def _count_added(binning: Binning, stored: Stored, edge: Edge, at: int) -> None:
    """Read the added line at an edge, with the margin that its limits leave. The search starts at `at`."""
    line, limits, value = binning.line, binning.limits, edge.value
    x, rank, size, below, above = line.x, line.rank, line.size, value_of(edge.key - 1), value
    if stored.lattice.mode:
        below, above = point(stored.lattice, edge.key - 1.0), point(stored.lattice, float(edge.key))
    while at + 16 < size and x[at + 16] <= below:
        at += 16
    passed = 0
    for i in range(16):
        passed += (at + i < size) & (x[at + i] <= below)
    at += passed
    least = limits.least[at - 1] if at else 0.0
    while at < size and x[at] < value:
        at += 1
    edge.point, edge.added = at, 0.0 if at == 0 else rank[at - 1]
    if 0 < at < size and rank[at] > rank[at - 1]:
        edge.added = between(rank[at - 1], rank[at], fraction(value, x[at - 1], x[at]))
    while at < size and x[at] < above:
        at += 1
    most = limits.most[at] if at < size else binning.added
    edge.added_margin = greater(greater(edge.added - least, most - edge.added), 0.0)


@kernel
def add_edge(binning: Binning, stored: Stored, before: int, key: int, old: float, old_bin: int) -> Edge:
    """Link a new edge in after another. `old` is the stored weight under it, and `stored` the result."""
    index, left = binning.made, edge_at(binning, before)
    edge = edge_at(binning, index)
    edge.key, edge.value, edge.old, edge.old_bin = key, edge_value(stored, key), old, old_bin
    edge.level, edge.margin, edge.before, edge.after = NEW, 0.0, before, left.after
    edge_at(binning, left.after).before = left.after = index
    edge.is_kept = False
    binning.made, binning.size = index + 1, binning.size + 1
    _count_added(binning, stored, edge, left.point)
    return edge


@kernel
def guess_margin(bins: Bins, at: int, under: float) -> float:
    """How far off a guess of the weight under a value inside stored bin `at` can be.

    It is sure only of what the stored edges are sure of: the nearest ones, or better ones further out.
    """
    down = up = math.inf
    below, above = at, at + 1
    while below >= 0 and under - bins.under[below] < down:
        down = lesser(level_margin(bins, bins.levels[below]) + (under - bins.under[below]), down)
        below -= 1
    while above < bins.size and bins.under[above] - under < up:
        up = lesser(level_margin(bins, bins.levels[above]) + (bins.under[above] - under), up)
        above += 1
    return greater(down, up)


@kernel
def _cut(binning: Binning, old: Stored, stored: Stored, before: int, key: int, share: float) -> int:
    """Split a bin at a key inside it, with a share of its stored weight under that. Return the key's edge."""
    left = edge_at(binning, before)
    right = edge_at(binning, left.after)
    if not left.key < key < right.key:
        return before
    edge = add_edge(binning, stored, before, key, between(left.old, right.old, share), left.old_bin)
    place_edge(binning.scales, edge)
    edge.margin = guess_margin(old.bins, left.old_bin, edge.old) if left.old_bin >= 0 else 0.0
    return left.after


@kernel
def _old_share(binning: Binning, old: Stored, left: Edge, right: Edge, key: int, value: float) -> float:
    """The share of a bin's stored weight that is guessed to lie under a key, which is at `value`."""
    if right.old == left.old:
        return 0.0
    at, probe = left.old_bin, edge_at(binning, binning.made)
    start, stop = share_under(old, at, left.value), share_under(old, at, right.value)
    probe.key, probe.value = key, value
    _count_added(binning, old, probe, left.point)
    like_curve = fraction(share_under(old, at, value), start, stop)
    return between(0.0, 1.0 - left.alike, like_curve) + left.alike * fraction(
        probe.added, left.added, right.added
    )


@inline
def _density(left: Edge, right: Edge) -> float:
    width = right.value_place - left.value_place
    return (right.old - left.old) / width if width > 0.0 and left.key + 1 < right.key else math.nan


@kernel
def _excess(binning: Binning, left: Edge, right: Edge) -> float:
    """The share of a bin's stored weight beyond what the bins beside it suggest."""
    before = _density(edge_at(binning, left.before), left) if left.before != LAST else 0.0
    after = _density(right, edge_at(binning, right.after)) if left.after != LAST else 0.0
    before, after = after if math.isnan(before) else before, before if math.isnan(after) else after
    usual = 0.5 * (before + after)
    return clamp(1.0 - usual / _density(left, right), 0.0, 1.0)


@kernel
def find_bend(binning: Binning, left: Edge, right: Edge) -> float:
    """How far a bin's CDF seems to lie from its chord, as a share of its weight. It sets `left.alike`.

    Only the added rows can show that. A bin that stands out from its neighbours has probably been taking
    rows like them for a while, so that share of its stored weight is taken to be alike.
    """
    x, rank, added, worst = binning.line.x, binning.line.rank, right.added - left.added, 0.0
    old = right.old - left.old
    left.alike = (
        _excess(binning, left, right) * added / (added + FEW_ROWS * binning.row) if old > 0.0 else 0.0
    )
    shown = (added + left.alike * old) / (added + old)
    if shown < VISIBLE:
        return 0.0
    slope = added / greater(right.value_place - left.value_place, 1e-200)
    for i in range(left.point, right.point):
        if math.isnan(binning.places[i]):
            binning.places[i] = value_place(binning.scales, x[i])
        bend = rank[i] - left.added - clamp(slope * (binning.places[i] - left.value_place), 0.0, added)
        worst = greater(abs(bend), worst)
    return shown * worst / added


@kernel
def _middle(binning: Binning, stored: Stored, left: Edge, right: Edge) -> int:
    """The roundest key in the middle third of a bin."""
    low, high = left.value, right.value
    if low < 0.0 < high and stored.lattice.mode == 0:
        return 0
    near = lesser(abs(low), abs(high)) + binning.scales.floor
    growth = lesser(math.log1p((high - low) / near), 2000.0) if low * high >= 0.0 else 0.0
    first, second = 1.0 / 3.0, 2.0 / 3.0
    if growth > 0.01:
        first = math.exp(-second * growth) * math.expm1(-first * growth) / math.expm1(-growth)
        second = math.exp(-growth / 3.0) * math.expm1(-second * growth) / math.expm1(-growth)
    if low >= 0.0:
        first, second = between(low, high, first), between(low, high, second)
    else:  # From the end nearer to zero, where a tiny share keeps its digits.
        first, second = -between(-high, -low, second), -between(-high, -low, first)
    start = lesser(greater(edge_key(stored, first), left.key + 1), right.key - 1)
    return roundest(start, lesser(greater(edge_key(stored, second), start), right.key - 1))


@kernel
def _cut_empty(binning: Binning, old: Stored, stored: Stored, index: int, key: int, inner: int) -> int:
    """Find or make an edge from `key` to `inner`, past edge `index`, where no stored weight lies."""
    low, high = lesser(key, inner), greater(key, inner)
    while index != LAST and edge_at(binning, edge_at(binning, index).after).key <= high:
        index = edge_at(binning, index).after
    if edge_at(binning, index).key >= low:
        return index
    return _cut(binning, old, stored, index, roundest(low, high), 0.0)


@kernel
def cut_out(binning: Binning, old: Stored, stored: Stored, index: int, start: int, stop: int) -> None:
    """Put edges at both keys of an empty stretch past an edge. Each moves a little into it, to be round."""
    near = 0 if stored.lattice.mode else part_way(start, stop, GAP_SHIFT)
    index = _cut_empty(binning, old, stored, index, start, start + near)
    _cut_empty(binning, old, stored, index, stop, stop - near)


@inline
def _last_digit(key: int) -> int:
    """Half the value of a key's lowest one bit."""
    return 1 << lesser(trailing_zeros(key), 62) >> 1


@kernel
def _cut_roundly(binning: Binning, old: Stored, stored: Stored, index: int, start: int, stop: int) -> None:
    """As `cut_out` inside one bin, but each end may move as far as the stored end's digits suggest."""
    left = edge_at(binning, index)
    right = edge_at(binning, left.after)
    near = 0 if stored.lattice.mode else part_way(start, stop, GAP_SHIFT)
    far = (stop >> 2) - (start >> 2) if left.old_bin >= 0 else 0
    if start - 1 > left.key:
        start = roundest(start, start + greater(lesser(_last_digit(left.key), far), near))
    if left.key < stop < right.key - 1:
        stop = roundest(stop - greater(lesser(_last_digit(right.key), far), near), stop)
    _cut(binning, old, stored, _cut(binning, old, stored, index, start, 0.0), stop, 0.0)


@kernel
def cut_gap(binning: Binning, old: Stored, stored: Stored, index: int) -> bool:
    """Give a gap a bin of its own, if it is most of the bin after an edge. That bin has no stored weight."""
    left, x, rank = edge_at(binning, index), binning.line.x, binning.line.rank
    right, size = edge_at(binning, left.after), binning.line.size
    widest, found = GAP * half_span(left.value, right.value), -1
    for i in range(left.point, right.point + 1):  # The stretch before each point.
        low, high = x[i - 1] if i > left.point else left.value, x[i] if i < right.point else right.value
        if (i == 0 or i == size or rank[i - 1] == rank[i]) and half_span(low, high) > widest:
            widest, found = half_span(low, high), i
    if found < 0:
        return False
    made = binning.made
    start = edge_key(stored, x[found - 1]) + 1 if found > left.point else left.key
    stop = edge_key(stored, x[found]) if found < right.point else right.key
    if stored.totals.half_life > 0.0:  # Its empty bins are mostly faded tails, whose ends deserve few digits.
        _cut_roundly(binning, old, stored, index, start, stop)
    else:
        cut_out(binning, old, stored, index, start, stop)
    return binning.made > made


@kernel
def _heaviest_step(binning: Binning, left: Edge, right: Edge) -> int:
    """The foot of the added line's highest step in a bin, or -1."""
    x, rank, found, highest = binning.line.x, binning.line.rank, -1, 0.0
    for i in range(left.point, right.point - 1):
        if x[i] == x[i + 1] and rank[i + 1] - rank[i] > highest:
            found, highest = i, rank[i + 1] - rank[i]
    return found


@kernel
def _cut_point_mass(binning: Binning, old: Stored, stored: Stored, index: int) -> bool:
    """Give a point mass a bin of its own, if the bin after an edge seems to hold one."""
    left, x, rank = edge_at(binning, index), binning.line.x, binning.line.rank
    right = edge_at(binning, left.after)
    step, added = _heaviest_step(binning, left, right), right.added - left.added
    if step < 0:
        return False
    key, mass, weight = key_of(x[step]), rank[step + 1] - rank[step], added + (right.old - left.old)
    excess = _excess(binning, left, right) if weight > added else 0.0
    likely = mass / added * (added + excess * (weight - added))
    repeats = mass > 1.5 * binning.row or (key == left.key and left.level != NEW and weight > added)
    if likely < greater((TIE if repeats else 0.6) * weight, HEAVY_TIE * binning.scales.weight):
        return False
    left.alike = excess if repeats else left.alike
    under = _old_share(binning, old, left, right, key, x[step])
    through = _old_share(binning, old, left, right, key + 1, value_of(key + 1))
    # A value that has come only once gets just the first edge, so that it is known when it comes again.
    index = _cut(binning, old, stored, index, key, under)
    if repeats or (key == left.key and weight == added):
        _cut(binning, old, stored, index, key + 1, fraction(through, under, 1.0))
    return True


@kernel
def split(binning: Binning, old: Stored, stored: Stored, index: int) -> None:
    """Split the bin after an edge: around a point mass, around a gap, or else in the middle."""
    if stored.lattice.mode == 0 and _cut_point_mass(binning, old, stored, index):
        return
    left = edge_at(binning, index)
    right = edge_at(binning, left.after)
    added, is_wide = right.added - left.added, right.value_place - left.value_place > GAP_WIDTH
    is_large = added >= GAP_ROWS * binning.row and (is_wide or added > GAP_SHARE * binning.scales.weight)
    if not (left.old == right.old and is_large and cut_gap(binning, old, stored, index)):
        key = _middle(binning, stored, left, right)
        _cut(
            binning,
            old,
            stored,
            index,
            key,
            _old_share(binning, old, left, right, key, edge_value(stored, key)),
        )
