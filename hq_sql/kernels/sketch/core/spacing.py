"""Which stretches between rising values are wide, and which are gaps between clusters.

A small error of rank is harmless until it straddles a wide stretch, where it is a large error of value.
"""

from hq_sql.kernels.machine.instructions import address, bits_of, greater, lesser, pick
from hq_sql.kernels.machine.language import Doubles, Ints, inline, kernel
from hq_sql.kernels.machine.search import last_at_most
from hq_sql.kernels.sketch.core.line import half_span
from hq_sql.kernels.sketch.core.records import Tally
from hq_sql.kernels.sketch.core.totals import total_of

OCTAVE = 1 << 51  # A factor of two, as `octave` counts. Any difference of two places fits in a word.
NARROW = OCTAVE // 6  # About 12%: the widest cell that takes weight, and so a tally's worst error of value.
WIDE_CELLS = 400  # Data over so many octaves that this many narrow cells do not span them get wider ones.
# A local gap is LOCAL_GAP times as wide as the mean of the NEIGHBOURS stretches on one side. Among evenly
# spread values, one stretch in 2,000 is that by chance.
NEIGHBOURS, LOCAL_GAP = 6, 18.0
CELL_GAP = 3.0  # Among cells, each of which spans many values, it is at least so many times as wide.
NARROW_GAP = 0.01  # A share of the spread.


@kernel
def _weight_in(mass: Doubles, first: int, last: int) -> float:
    return total_of(mass + (2 * first + 2), 2 * (last - first)) if address(mass) else float(last - first)


@kernel
def _evenness(x: Doubles, mass: Doubles, size: int, left: int, right: int, below: int, above: int) -> float:
    """The density over thrice so many knots out from `left` and `right`, beside that over so many."""
    first, last = greater(left - 3 * below, 0), lesser(right + 3 * above, size - 1)
    near = half_span(x[left - below], x[right + above]) / half_span(x[first], x[last])
    outer = _weight_in(mass, first, left) + _weight_in(mass, right, last)  # A tie at zero has no density.
    return near * outer / (_weight_in(mass, left - below, left) + _weight_in(mass, right, right + above))


@kernel
def zero_floor(x: Doubles, mass: Doubles, size: int) -> float:
    """If zero lies inside a cluster, the magnitude under which ratios mean nothing. Otherwise zero.

    `mass` is a tally's, or at address zero for plain values.
    """
    if not x[0] < 0.0 < x[size - 1]:
        return 0.0
    right = last_at_most(x, size, 0.0) + 1
    left = right - 1 - (x[right - 1] == 0.0)
    steps, most_below, most_above = greater(size // 40, 8), (left + 1) // 2, (size - right) // 2
    if lesser(most_below, most_above) < 3:
        return 0.0
    least = _weight_in(mass, 0, size - 1) / 40.0
    while steps < lesser(most_below, most_above) and _weight_in(mass, left - steps, right + steps) < least:
        steps += steps // 2
    below, above = lesser(steps, most_below), lesser(steps, most_above)
    # The density must be about even up to the floor. One that rises all the way to zero has none.
    evenness = first = _evenness(x, mass, size, left, right, below, above)
    while evenness < 0.6 and lesser(below, above) >= 6:
        below, above = below // 2, above // 2
        evenness = _evenness(x, mass, size, left, right, below, above)
    if first < 0.3 and lesser(below, above) < 6:
        return 0.0
    reach = lesser(-x[left - below], x[right + above])
    return reach if greater(-x[left], x[right]) < 0.6 * reach else 0.0


@inline
def octave(x: float, floor: float) -> int:
    """The place of x on a scale that is logarithmic beyond `floor`: a double's bits are nearly its log."""
    place = bits_of(abs(x) + floor) - bits_of(floor) >> 1
    return pick(x < 0.0, -place, place)


@kernel
def find_octaves(x: Doubles, mass: Doubles, size: int, out: Ints) -> None:
    floor = zero_floor(x, mass, size)
    for i in range(size):
        out[i] = octave(x[i], floor)


@inline
def is_local_gap(x: Doubles, size: int, i: int) -> bool:
    """Whether the stretch before x[i] dwarfs those beside it. This finds gaps far from zero."""
    width, left, right = x[i] - x[i - 1], lesser(NEIGHBOURS, i - 1), lesser(NEIGHBOURS, size - 1 - i)
    behind = (left >= 3) & (width * left > LOCAL_GAP * (x[i - 1] - x[i - 1 - left]))
    return behind | (right >= 3) & (width * right > LOCAL_GAP * (x[i + right] - x[i]))


@kernel
def is_narrow(x: Doubles, size: int, i: int) -> bool:
    """Whether the stretch before x[i] is a small part of the spread."""
    return half_span(x[i - 1], x[i]) < NARROW_GAP * half_span(x[size // 4], x[size - 1 - size // 4])


@kernel
def _lacks_rows(x: Doubles, mass: Doubles, size: int, i: int) -> bool:
    """Whether an inner stretch is empty, where the cells around it would give it many rows.

    The values at its ends tell what a row weighs.
    """
    if mass[2 * i] > 0.0 or is_narrow(x, size, i):
        return False
    first, last, width = i - 1 - NEIGHBOURS, i + NEIGHBOURS, x[i] - x[i - 1]
    around, row = _weight_in(mass, first, last), greater(mass[2 * i - 1], mass[2 * i + 1])
    in_cells = 0.0
    for near in range(first + 1, last + 1):
        in_cells += mass[2 * near]
    expected = around * (width / (x[last] - x[first] - width))
    return row > 0.0 and expected > LOCAL_GAP * row and in_cells > 0.5 * around


@kernel
def _mark_local_gaps(x: Doubles, mass: Doubles, size: int, out: Doubles) -> None:
    """Put 1 in `out` where `is_local_gap` or `_lacks_rows`, and 0 elsewhere."""
    for i in range(NEIGHBOURS + 1, size - NEIGHBOURS):  # This loop takes no branch.
        beside = lesser(x[i - 1] - x[i - 1 - NEIGHBOURS], x[i + NEIGHBOURS] - x[i])
        width = (x[i] - x[i - 1]) * NEIGHBOURS
        out[i] = pick(width > LOCAL_GAP * beside, 1.0, pick(width > CELL_GAP * beside, 0.5, 0.0))
    for i in range(NEIGHBOURS + 1, size - NEIGHBOURS):
        if out[i] == 0.5:
            out[i] = address(mass) != 0 and _lacks_rows(x, mass, size, i)
    for i in range(1, lesser(NEIGHBOURS + 1, size)):
        out[i], out[size - i] = is_local_gap(x, size, i), is_local_gap(x, size, size - i)


@kernel
def seal(tally: Tally, octaves: Ints, local_gaps: Doubles) -> int:
    """Seal the wide cells and the empty local gaps, and return the greatest width that is not wide.

    A value that falls in a sealed cell becomes a knot, and no join crosses one. So an empty stretch
    stays empty, and the weight on each side of it is exact.
    """
    x, mass, sealed, size, spanned = tally.x, tally.mass, tally.sealed, tally.size, 0
    find_octaves(x, mass, size, octaves)
    for i in range(1, size):
        spanned += lesser(octaves[i] - octaves[i - 1], 8 * OCTAVE)
    widest = greater(spanned // WIDE_CELLS, NARROW)
    _mark_local_gaps(x, mass, size, local_gaps)
    for i in range(1, size):
        sealed[i] = (octaves[i] - octaves[i - 1] > widest) | (mass[2 * i] == 0.0) & (local_gaps[i] > 0.0)
    sealed[0] = 1
    return widest


@kernel
def _stands_out(octaves: Ints, size: int, i: int) -> bool:
    """Whether a stretch is wider than the usual on one side. A few outliers at its edge do not count."""
    width, near, far = octaves[i] - octaves[i - 1], 8, 8 + NEIGHBOURS
    behind, ahead = i > far, i + far < size
    if behind and width > (octaves[i - 1 - near] - octaves[i - 1 - far]) // 3 * 2:
        return True
    if ahead and width > (octaves[i + far] - octaves[i + near]) // 3 * 2:
        return True
    return not (behind or ahead)


@kernel
def _is_deep(x: Doubles, size: int, i: int, relative: float) -> bool:
    """Whether a local gap is wide beside the spread, or a sixteenth of the knots."""
    quarter, steps = 0.25 * (x[i] - x[i - 1]), greater(size // 16, NEIGHBOURS)
    behind = i > steps and quarter > x[i - 1] - x[i - 1 - steps]
    ahead = i + steps < size and quarter > x[i + steps] - x[i]
    is_inner = size // 32 < i < size - size // 32
    return relative > (0.01 if is_inner else 0.05) or behind or ahead


@kernel
def score_gaps(x: Doubles, mass: Doubles, size: int, step: float, octaves: Ints, out: Doubles) -> None:
    """Rate the stretch before each x as a gap, were it empty: zero for none, and more the more it matters.

    `step` is that of the data's lattice, or zero. `mass` is as for `zero_floor`.
    """
    find_octaves(x, mass, size, octaves)
    middle, quartiles = x[size // 2], half_span(x[size // 4], x[size - 1 - size // 4])
    _mark_local_gaps(x, mass, size, out)
    out[0] = 0.0
    for i in range(1, size):
        ratio, is_wide = octaves[i] - octaves[i - 1], out[i] > 0.0
        if not (is_wide | (ratio >= OCTAVE // 2)):
            continue
        out[i] = 0.0
        # Within a tail, a factor of 1.5 from one value to the next is ordinary.
        by_ratio = ratio >= pick((i >= 8) & (i <= size - 8), OCTAVE // 2, OCTAVE)
        if (by_ratio or is_wide) and x[i] - x[i - 1] > 2.5 * step:
            nearest = lesser(abs(half_span(middle, x[i - 1])), abs(half_span(middle, x[i])))
            relative = half_span(x[i - 1], x[i]) / (nearest + quartiles)
            if (by_ratio and _stands_out(octaves, size, i)) or (is_wide and _is_deep(x, size, i, relative)):
                out[i] = ratio / OCTAVE + lesser(relative, 2.0)
