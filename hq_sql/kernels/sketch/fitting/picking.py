"""Which points of the data's CDF become the frame's knots.

Each new knot goes where a chord misses the data most, measured against what is tolerable there: in rank,
for the series to mend, and in value, where the series cannot help. That is in the far tails and at the
edges of clusters, where few rows lie far apart.
"""

from hq_sql.kernels.machine.float64x8 import TAG_BITS, highest_lane, load_octet, octet, tagged
from hq_sql.kernels.machine.instructions import bits_of, clamp, clear, from_bits, greater, lesser
from hq_sql.kernels.machine.language import Ints, inline, kernel
from hq_sql.kernels.sketch.core.line import half_span, rough_power, value_at
from hq_sql.kernels.sketch.core.records import Line
from hq_sql.kernels.sketch.core.scratch import Picking

POINT_BITS = 16  # Enough for the index of any point of a line.
RANK_TOLERANCE = 0.003  # Times (q * (1 - q)) ** 0.75 at rank q.
# The tolerable relative error of a value, with k rows beyond it: TAIL / sqrt(k), which is about what chance
# puts between knots, but no less than FINEST. It rises with the rank to LOOSEST, as the series takes over.
TAIL, FINEST, LOOSEST = 0.09, 0.005, 0.06
GRAVE = 0.07  # An error of value over this comes before all others but a gross one of rank.
# Values under this share of the median may span a hundred decades, and get no knots for it.
VANISHING = 1e-12
SETTLED = 0.02  # Errors under this share of the tolerance are not worth a knot.
HUGE = 1e30


@inline
def _rough_inverse_root(x: float) -> float:
    """About 1 / sqrt(x), as `rough_power`."""
    return from_bits(bits_of(1.0) + (bits_of(1.0) - bits_of(x) >> 1))


@kernel
def weigh_points(line: Line, rows: float, zero: float, floor: float, picking: Picking) -> None:
    """Set the tolerances at the points of a line from 0 to 1. `zero` is the x of the value 0.

    An error of value is relative to the value, but to no less than `floor`. Where the data lie far from
    zero, it is relative to the distance from their middle.
    """
    x, rank = line.x, line.rank
    emphasis, closeness, strictness = picking.emphasis, picking.closeness, picking.strictness
    middle, spread = value_at(line, 0.5), 4.0 * half_span(value_at(line, 0.25), value_at(line, 0.75))
    floor = greater(floor, VANISHING * abs(middle - zero))
    for i in range(line.size):
        q = abs(rank[i] * (1.0 - rank[i]))
        emphasis[i] = rough_power(q + 1e-4, -1) * (1.0 / RANK_TOLERANCE)
        tolerance = greater(TAIL * _rough_inverse_root(q * rows + 1.0), FINEST + 0.6 * q)
        strictness[i] = 1.0 / lesser(tolerance, LOOSEST)
    for i in range(line.size):
        closeness[i] = lesser(1.0 / lesser(abs(x[i] - zero) + floor, abs(x[i] - middle) + spread), 1e300)


@inline
def _worst(line: Line, picking: Picking, first: int, last: int, stretch: int) -> float:
    """The largest error of a stretch's chord, tagged with the stretch and the point that has it."""
    x, rank = line.x, line.rank
    emphasis, closeness, strictness = picking.emphasis, picking.closeness, picking.strictness
    start, base, mass = x[first], rank[first], rank[last] - rank[first]
    if x[last] == start or mass == 0.0:
        return 0.0
    scale = 0.5 if x[last] - start > 1e-290 else 2.0**200  # The slope must not overflow.
    slope, worst = mass / (scale * x[last] - scale * start), octet(0.0)
    width, per_mass = clamp(x[last] - start, 0.0, 1e308), lesser(1.0 / mass, HUGE)
    at, label, gross = first + 1, stretch << POINT_BITS, picking.gross
    while True:
        miss = slope * (scale * load_octet(x + at) - scale * start) - (load_octet(rank + at) - base)
        miss = greater(miss, 0.0 - miss)
        relative = miss * per_mass * lesser(width * load_octet(closeness + at), octet(HUGE))
        error = greater(miss * load_octet(emphasis + at), relative * load_octet(strictness + at))
        error = greater((relative - GRAVE) * 1e3, error)
        error = greater((miss - gross) * (HUGE * HUGE), error)
        worst = greater(tagged(error, label + at, label + last), worst)
        at += 8
        if at >= last:
            return float(highest_lane(worst))


@kernel
def rank_knots(line: Line, most: int, chosen: Ints, picking: Picking) -> int:
    """Add points to the ends of the clusters in `chosen`, up to `most` in all, and return their number."""
    ends, errors, worst = picking.ends, picking.errors, 0.0  # Of the stretch that each knot starts.
    clear(errors, 8 * (greater(most, picking.fixed) + 8))
    for start in range(0, picking.fixed, 2):
        ends[start] = chosen[start + 1]
        errors[start] = _worst(line, picking, chosen[start], ends[start], start)
        worst = greater(errors[start], worst)
    picking.bend = worst
    for count in range(picking.fixed, most):
        picking.bend = worst
        if worst < SETTLED:
            return count
        split, at = divmod(bits_of(worst) % (1 << TAG_BITS), 1 << POINT_BITS)
        errors[split], others = 0.0, octet(0.0)
        for step in range((count + 7) // 8):
            others = greater(load_octet(errors + 8 * step), others)
        chosen[count], ends[count], ends[split] = at, ends[split], at
        left = errors[split] = _worst(line, picking, chosen[split], at, split)
        right = errors[count] = _worst(line, picking, at, ends[count], count)
        worst = greater(greater(left, highest_lane(others)), right)
    return greater(most, picking.fixed)
