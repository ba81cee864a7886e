"""Where the rows of a bucket are taken to lie.

Over log x, or over x where values may be negative, the normal scores of most distributions' shares are
nearly straight. So the CDF is a monotone cubic through the scores at the edges, which goes on as a straight
line into the first and the last bucket. If an empty bucket lies beyond those, it bends to fade out before it.
"""

import math

from hq_sql.kernels.machine.instructions import clamp, greater, lesser
from hq_sql.kernels.machine.language import Doubles, Ints, Struct, kernel
from hq_sql.kernels.sketch.core.normal import normal_cdf, normal_score
from hq_sql.kernels.sketch.fitting.bin_choice import axis_place
from hq_sql.kernels.sketch.format.wire import value_of

INFINITY = 0x7FF << 52  # Its key.
LARGEST = 1.7976931348623157e308
FLAT = 0.01  # Across so small a range of scores, the normal density is even.
LONGEST_TAIL = 12.0  # An outer bucket's rows reach at most so far in log x, or so many spans of the others.


class Buckets(Struct):
    """Bucket i holds the values from `keys[i]` on and under `keys[i + 1]`. The outer two are not empty."""

    keys: Ints  # Rising. The first and the last may be infinite.
    under: Doubles  # The weight under each key.
    last: int  # The index of the last key.
    logarithmic: bool
    furthest: float  # The score of the outermost row.
    fades_low: bool  # The first edge is taken to have the score of the least row,
    fades_high: bool  # and the last edge that of the greatest.


class Arc(Struct):
    """The scores across the part of a bucket that holds its rows: a cubic in the share of that way."""

    start: float  # On the axis.
    stop: float
    start_score: float
    stop_score: float
    start_slope: float  # Over the slope of the chord.
    stop_slope: float


@kernel
def place_of(buckets: Buckets, key: int) -> float:
    return axis_place(value_of(lesser(key, INFINITY)), buckets.logarithmic)


@kernel
def value_at_place(buckets: Buckets, place: float) -> float:
    return clamp(math.exp(place) if buckets.logarithmic else 2.0 * place, -LARGEST, LARGEST)


@kernel
def _width(buckets: Buckets, i: int) -> float:
    return place_of(buckets, buckets.keys[i + 1]) - place_of(buckets, buckets.keys[i])


@kernel
def _score(buckets: Buckets, i: int) -> float:
    if i == 0 or i == buckets.last:
        return greater(buckets.furthest, 1.0) * (1.0 if i else -1.0)
    return normal_score(clamp(buckets.under[i] / buckets.under[buckets.last], 1e-15, 1.0 - 1e-15))


@kernel
def _is_knot(buckets: Buckets, i: int) -> bool:
    """Whether edge i has both a score and a place. A bucket that ends at zero has no place in log x."""
    has_score = 1 - buckets.fades_low <= i < buckets.last + buckets.fades_high
    return has_score and not (buckets.logarithmic and buckets.keys[i] <= 1)


@kernel
def _chord(buckets: Buckets, i: int) -> float:
    return greater(_score(buckets, i + 1) - _score(buckets, i), 0.0) / greater(_width(buckets, i), 1e-300)


@kernel
def _lone_slope(buckets: Buckets, i: int) -> float:
    """With one knot there is no chord, so its narrower bucket is taken to span a few deviations."""
    width = lesser(_width(buckets, i - 1), _width(buckets, i))
    scale = 2.0 if buckets.logarithmic else greater(abs(place_of(buckets, buckets.keys[i])), 0.5)
    return 3.0 / greater(lesser(width, scale) if buckets.logarithmic or math.isinf(width) else width, 1e-300)


@kernel
def _slope(buckets: Buckets, i: int) -> float:
    """The slope at a knot: that of a parabola through three knots, limited so that the cubics rise."""
    has_left, has_right = _is_knot(buckets, i - 1), _is_knot(buckets, i + 1)
    counted_left, counted_right = has_left and i > 1, has_right and i + 1 < buckets.last
    if counted_left or counted_right:  # The score at an outer edge is a guess, so counted ones come first.
        has_left, has_right = counted_left, counted_right
    if has_left and has_right:
        left, right, width = _chord(buckets, i - 1), _chord(buckets, i), _width(buckets, i - 1)
        slope = left + (right - left) * width / (width + _width(buckets, i))
        return clamp(slope, 0.0, 2.0 * lesser(left, right))
    if not (has_left or has_right):
        return _lone_slope(buckets, i)
    near, far = (i - 1, i - 2) if has_left else (i, i + 1)
    chord, width = _chord(buckets, near), _width(buckets, near)
    if not (0 < far < buckets.last - 1 and _is_knot(buckets, far)):
        return chord
    slope = chord + (chord - _chord(buckets, far)) * width / (width + _width(buckets, far))
    return clamp(slope, 0.7 * chord, 1.5 * chord)


@kernel
def _overshoots(buckets: Buckets, knot: int, side: int) -> bool:
    """Whether a straight tail from a knot would put rows past the end of the bucket on side 1 or -1."""
    reach = (_slope(buckets, knot) or _lone_slope(buckets, knot)) * _width(buckets, knot - (side < 0))
    return _is_knot(buckets, knot) and side * _score(buckets, knot) + reach < buckets.furthest


@kernel
def confirm_fading(buckets: Buckets) -> None:
    """`fades_low` and `fades_high` come set where an empty bucket lies beyond. Keep those that are needed."""
    is_empty_below, is_empty_above = buckets.fades_low, buckets.fades_high
    buckets.fades_low = buckets.fades_high = False
    if buckets.last == 1:
        low = high = is_empty_below and is_empty_above and math.isfinite(_width(buckets, 0))
    else:
        low = is_empty_below and _overshoots(buckets, 1, -1)
        high = is_empty_above and _overshoots(buckets, buckets.last - 1, 1)
    buckets.fades_low, buckets.fades_high = low, high


@kernel
def _tail(buckets: Buckets, knot: int, side: int, arc: Arc) -> None:
    """A straight arc from a knot outwards, through the bucket on side 1 or -1.

    The bucket's end may cut the tail short. Then it is made flatter, so that the density has no step.
    """
    place, score = place_of(buckets, buckets.keys[knot]), _score(buckets, knot)
    span = place_of(buckets, buckets.keys[buckets.last - 1]) - place_of(buckets, buckets.keys[1])
    longest = LONGEST_TAIL * (1.0 if buckets.logarithmic else span if span > 0.0 else abs(place) + 0.5)
    width, slope = _width(buckets, knot - (side < 0)), _slope(buckets, knot)
    longest = width if math.isfinite(width) and not buckets.logarithmic else lesser(width, longest)
    if slope == 0.0:  # Beyond an empty bucket.
        slope = _lone_slope(buckets, knot)
    outward = side * score
    width = lesser(lesser(greater(buckets.furthest - outward, 0.5) / slope, longest), 0.5 * LARGEST)
    whole = rise = clamp(slope * width, FLAT, 20.0)
    for _ in range(20):
        rise = greater(whole * (1.0 - normal_cdf(-outward - rise) / normal_cdf(-outward)), FLAT)
    arc.start, arc.start_score = (place, score) if side > 0 else (place - width, score - rise)
    arc.stop, arc.stop_score = (place + width, score + rise) if side > 0 else (place, score)


@kernel
def _even(buckets: Buckets, i: int, arc: Arc) -> None:
    """An even spread over a bucket without a knot. A missing end is put as far away as zero is."""
    low, high = value_of(buckets.keys[i]), value_of(lesser(buckets.keys[i + 1] - 1, INFINITY))
    if math.isinf(low):
        low = 0.0 if high >= 0.0 else high - greater(-high, 1.0)
    if math.isinf(high):
        high = low + greater(abs(low), 1.0)
    low = greater(low, 0.01 * high) if buckets.logarithmic else low
    arc.start = axis_place(greater(low, -LARGEST), buckets.logarithmic)
    arc.stop = axis_place(lesser(high, LARGEST), buckets.logarithmic)
    arc.start_score, arc.stop_score = -FLAT, FLAT


@kernel
def find_arc(buckets: Buckets, i: int, arc: Arc) -> None:
    """Set the arc of bucket i."""
    arc.start_slope = arc.stop_slope = 1.0
    if _is_knot(buckets, i) and _is_knot(buckets, i + 1):
        chord = _chord(buckets, i)
        arc.start, arc.stop = place_of(buckets, buckets.keys[i]), place_of(buckets, buckets.keys[i + 1])
        arc.start_score, arc.stop_score = _score(buckets, i), _score(buckets, i + 1)
        arc.start_slope = clamp(_slope(buckets, i) / chord, 0.0, 2.0)
        arc.stop_slope = clamp(_slope(buckets, i + 1) / chord, 0.0, 2.0)
    elif _is_knot(buckets, i):
        _tail(buckets, i, 1, arc)
    elif _is_knot(buckets, i + 1):
        _tail(buckets, i + 1, -1, arc)
    else:
        _even(buckets, i, arc)


@kernel
def _risen(arc: Arc, way: float) -> float:
    """The share of the scores' rise that a share of the way brings."""
    rest = 1.0 - way
    return way * (way * (3.0 - 2.0 * way) + rest * (arc.start_slope * rest - arc.stop_slope * way))


@kernel
def share_at_score(arc: Arc, score: float) -> float:
    """The share of a bucket's weight under a score."""
    low, high = normal_cdf(arc.start_score), normal_cdf(arc.stop_score)
    return clamp((normal_cdf(score) - low) / (high - low), 0.0, 1.0)


@kernel
def share_at_place(arc: Arc, place: float) -> float:
    way = clamp((place - arc.start) / (arc.stop - arc.start), 0.0, 1.0)
    return share_at_score(arc, arc.start_score + _risen(arc, way) * (arc.stop_score - arc.start_score))


@kernel
def place_at_share(arc: Arc, share: float) -> float:
    """The inverse of `share_at_place`."""
    low, high = normal_cdf(arc.start_score), normal_cdf(arc.stop_score)
    score = normal_score(clamp(low + share * (high - low), 1e-300, 1.0 - 1e-16))
    risen, way, step = (score - arc.start_score) / (arc.stop_score - arc.start_score), 0.5, 0.25
    for _ in range(16):
        way, step = way + (step if _risen(arc, way) < risen else -step), 0.5 * step
    return arc.start + way * (arc.stop - arc.start)
