"""The frame: the warp from x to z under which the data suit a Hermite series.

It is a line through a few dozen knots, put where the CDF bends most. A knot's rank stands for the z
at which the basis' bell has that rank. Two knots of one rank skip an empty stretch of x, so a far
outlier or a second mode costs the rest no resolution.
"""

import math

from hq_sql.kernels.machine.float32x16 import store
from hq_sql.kernels.machine.float64x8 import TAG_BITS, highest_lane, leading_below, load_octet, octet, tagged
from hq_sql.kernels.machine.instructions import bits_of, clamp, clear, from_bits, greater, lesser, rint, sqrt
from hq_sql.kernels.machine.language import Doubles, Ints, inline, kernel
from hq_sql.kernels.sketch.line import between, fraction, half_span, ranks_at, rough_power
from hq_sql.kernels.sketch.state import Basis, Line, Work

POINT_BITS = 16  # Enough for the index of any point of a line.
LEAST_NORMAL = 2.0**-1022
RANK_CODES = 65535.0
ROUNDING = 2e-4  # How far, in rank, rounding its x may move a knot.


@kernel
def rank_of_code(code: float) -> float:
    """The rank that a 16-bit code stands for. Codes lie closer in the tails."""
    t = lesser(code, RANK_CODES - code) / RANK_CODES
    return 2.0 * t * t if 2.0 * code < RANK_CODES else 1.0 - 2.0 * t * t


@kernel
def code_of_rank(rank: float) -> float:
    code = rint(RANK_CODES * sqrt(0.5 * greater(lesser(rank, 1.0 - rank), 0.0)))
    return code if rank < 0.5 else greater(RANK_CODES - code, 32768.0)


@inline
def _worst(line: Line, emphasis: Doubles, first: int, last: int, stretch: int) -> float:
    """The largest error of a stretch's chord, tagged with the stretch and the point that has it."""
    x, rank = line.x, line.rank
    start, base = x[first], rank[first]
    if x[last] == start:
        return 0.0
    scale = 0.5 if x[last] - start > 1e-290 else 2.0**200  # The slope must not overflow.
    slope, worst = (rank[last] - base) / (scale * x[last] - scale * start), octet(0.0)
    at, label = first + 1, stretch << POINT_BITS
    while True:
        miss = slope * (scale * load_octet(x + at) - scale * start) - (load_octet(rank + at) - base)
        worst = greater(tagged(miss * load_octet(emphasis + at), label + at, label + last), worst)
        at += 8
        if at >= last:
            return float(highest_lane(worst))


@kernel
def rank_knots(line: Line, most: int, chosen: Ints, work: Work) -> int:
    """List points of a line from 0 to 1 in the order of their worth as knots, the ends first.

    `work.bend` is set to the error that the last of them removed.
    """
    emphasis, rank = work.left, line.rank
    for i in range(line.size):
        emphasis[i] = rough_power(abs(rank[i] * (1.0 - rank[i])) + 1e-4, -1)
    ends, errors = chosen + most, work.right  # Of the stretch that each knot starts.
    clear(errors, 8 * (most + 8))
    chosen[0], chosen[1], ends[0] = 0, line.size - 1, line.size - 1
    worst = _worst(line, emphasis, 0, line.size - 1, 0)
    for count in range(2, most):
        work.bend = worst
        if worst < 1e-6:
            return count
        split, at = divmod(bits_of(worst) % (1 << TAG_BITS), 1 << POINT_BITS)
        errors[split], others = 0.0, octet(0.0)
        for step in range((most + 7) // 8):
            others = greater(load_octet(errors + 8 * step), others)
        chosen[count], ends[count], ends[split] = at, ends[split], at
        left = errors[split] = _worst(line, emphasis, chosen[split], at, split)
        right = errors[count] = _worst(line, emphasis, at, ends[count], count)
        worst = greater(greater(left, highest_lane(others)), right)
    return most


@kernel
def to_logarithms(line: Line, out: Line) -> int:
    """Copy a line onto a logarithmic axis and return the sign of its x, or 0 for none.

    Over a narrow range logarithms gain nothing, and lose digits.
    """
    first, last = line.x[0], line.x[line.size - 1]
    sign = 1 if 0.0 <= 4.0 * first < last else -1 if first < 4.0 * last <= 0.0 else 0
    for i in range(line.size if sign else 0):
        out.x[i], out.rank[i] = sign * math.log(greater(abs(line.x[i]), 5e-324)), line.rank[i]
    out.size = line.size
    return sign


@kernel
def from_logarithms(line: Line, sign: int) -> None:
    before = -math.inf
    for i in range(line.size):
        before = line.x[i] = greater(sign * math.exp(sign * line.x[i]), before)


@kernel
def _rounded(x: float, slack: float) -> float:
    """A number within `slack` of x that ends in many zero bits, and so stores in few bytes."""
    word = bits_of(abs(x))
    # Subnormal numbers store the exponent 0, and their last bit is worth what it is at exponent 1.
    exponent = bits_of(slack) >> 52 if slack >= LEAST_NORMAL else (bits_of(slack * 2.0**64) >> 52) - 64
    shift = lesser(exponent - greater(word >> 52, 1) + 52, 52)
    if shift < 1:
        return x
    size = from_bits((word + (1 << shift - 1)) >> shift << shift)
    return x if math.isinf(size) else size if x >= 0.0 else -size


@kernel
def _slack(line: Line, first: int, last: int, row: float) -> float:
    mass, span = line.rank[last] - line.rank[first], half_span(line.x[first], line.x[last])
    if span == 0.0 and mass <= 1.5 * row:
        return math.inf
    return span * lesser(2.0 * ROUNDING / mass, 1.0 / 128.0)


@kernel
def _round_knot(line: Line, at: int, slack: float, row: float) -> float:
    """A point's x, rounded by up to `slack` but past little weight."""
    x, rank, last, most = line.x, line.rank, line.size - 1, 2.0 * ROUNDING + 2.0 * row
    for side in range(-1, 2, 2):
        near = at
        while 0 <= near + side <= last and abs(x[near + side] - x[at]) < slack:
            near += side
            if abs(rank[near] - rank[at]) > most and x[near] != x[at]:
                slack = 0.25 * abs(x[near] - x[at])
    rounded = _rounded(x[at], slack)
    if (at == 0 and rounded < x[at]) or (at == last and rounded > x[at]):
        # The ends round inwards, or each merge would leak weight into the extremes.
        return _rounded(x[at] + (0.5 if at == 0 else -0.5) * slack, 0.5 * slack)
    return rounded


@kernel
def set_frame(frame: Line, line: Line, chosen: Ints, count: int, row: float, work: Work) -> None:
    """Make a frame of the first `count` chosen points. `row` is the rank that one row takes."""
    order = work.slots
    for i in range(count):
        place, point = 0, chosen[i]
        for j in range(count):
            place += chosen[j] < point
        order[place] = point
    before = math.inf
    for i in range(count):
        after = _slack(line, order[i], order[i + 1], row) if i + 1 < count else math.inf
        slack = lesser(before, after)
        x = _round_knot(line, order[i], 0.0 if math.isinf(slack) else slack, row)
        frame.x[i] = greater(x, frame.x[i - 1]) if i else x
        frame.rank[i], before = line.rank[order[i]], after
    ranks = frame.rank
    for i in range(count):
        ranks[i] = rank_of_code(code_of_rank(ranks[i]))
    frame.size = count


@inline
def _walk(frame: Line, knot: int, bell: Doubles, edge: int, x: Doubles) -> int:
    """Put in `x[edge]` and on the x of the cells' edges before a knot, and return the next edge.

    It reads and writes up to eight places too many.
    """
    low, high, start, stop = frame.x[knot - 1], frame.x[knot], frame.rank[knot - 1], frame.rank[knot]
    scale, span, passed = 1.0 / (stop - start), half_span(low, high), 8
    while passed == 8:
        ranks = load_octet(bell + edge)
        steps = (ranks - start) * scale * span
        store(x + edge, lesser(low + steps + steps, octet(high)))  # As `between`.
        passed = leading_below(ranks, stop)
        edge += passed
    return edge


@kernel
def sample(frame: Line, line: Line, basis: Basis, out: Doubles, work: Work) -> None:
    """The ranks that a line from 0 to 1 has at the edges of the basis' cells."""
    x, bell, under, through, edge = work.values, basis.ranks, work.left, work.right, 1
    for knot in range(1, frame.size):
        edge = _walk(frame, knot, bell, edge, x)
    ranks_at(line, x + 1, basis.cells - 1, under + 1, through + 1, work.slots)
    for edge in range(1, basis.cells):
        out[edge] = clamp(bell[edge], under[edge], through[edge])
    out[0], out[basis.cells] = 0.0, 1.0


@kernel
def unwarp(frame: Line, basis: Basis, ranks: Doubles, weight: float, out: Line) -> None:
    """Draw the series' CDF over x, from its `ranks` at the edges of the cells."""
    x, rank, bell, edge = out.x, out.rank, basis.ranks, 1
    x[0], rank[0] = frame.x[0], 0.0
    for knot in range(1, frame.size):
        # Each knot so far has pushed the edges along by one place.
        first, edge = edge, _walk(frame, knot, bell, edge, x + (knot - 1))
        while first < edge:
            store(rank + (first + knot - 1), weight * load_octet(ranks + first))
            first += 8
        share = fraction(frame.rank[knot], bell[edge - 1], bell[edge])
        x[edge + knot - 1] = frame.x[knot]
        rank[edge + knot - 1] = weight * between(ranks[edge - 1], ranks[edge], share)
    out.size = edge + frame.size - 1
    rank[out.size - 1] = weight
