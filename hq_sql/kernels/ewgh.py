"""The adaptive EWGH: a quantile is a moving location, plus a moving scale times a slow shape.

Each value is standardised by the state *before* it, so the shape is that of the next value and its
quantiles are calibrated. docs/method.md gives the reasons for the rest.
"""

import math

from hq_sql.kernels.ewgh_shape import Shape, find_level, place_of, sum_functions
from hq_sql.kernels.language import Doubles, Struct, inline, kernel
from hq_sql.kernels.line import clamp
from hq_sql.kernels.machine import address, greater, lesser, pick, view

SHAPE_MEMORY = 15.0  # The shape forgets this many times slower than the location.
CLIP = 6.0  # A lone value moves the state as if it lay no further out than this many scales.
LEAN = 0.4  # How much a recent drift widens the scale on its side and narrows the other.
JOLT = 0.25  # How much the last deviation widens the scale on its side.
STALL = 0.02  # Repeats stop teaching the shape once they shrink the scale to this share.
TAIL, BODY = 0.01, 0.1  # The tail level that feedback steers, and the level where it has no say.
GAIN = 0.03
BATCH = 48  # The most rows between refreshes of the shape.
UNIT = 0.0625  # Values are held in this unit, so that no sum of deviations overflows.


class Stream(Struct):
    """A stream's state, in checkpoint order. Notes on the fresh rows follow it, then its series."""

    rows: float
    lowest: float
    highest: float
    last: float
    offset: float  # The location less `last`: it keeps its precision in a constant run.
    keep: float  # What the last row left of the weight before it.
    rate: float
    scale: float  # The mean absolute deviation.
    drift: float  # The mean deviation.
    scale_rate: float
    usual: float  # The scale as it was when values last changed.
    surprise: float  # The size of the last deviation.
    up: float  # The scales above and below the location.
    down: float
    shape_weight: float
    below: float  # The weights of -inf, finite values and +inf, at the shape's rate.
    finite: float
    above: float
    pending: float  # Rows since the last refresh,
    fresh: float  # how many of them left a note for the series,
    fading: float  # and how far the series has decayed meanwhile.
    low_tail: float  # The places on the grid of the two steered levels.
    high_tail: float
    low_trim: float  # The logarithms of the factors on those levels,
    high_trim: float
    low_factor: float  # and the factors as of the last refresh.
    high_factor: float


STREAM_BYTES = Stream.nbytes


@kernel
def series_of(stream: Stream) -> Doubles:
    return notes_of(stream) + 2 * BATCH


@kernel
def notes_of(stream: Stream) -> Doubles:
    return view(address(stream) + STREAM_BYTES, Doubles)


@kernel
def _value_of(stream: Stream, u: float) -> float:
    deviation = stream.offset + u * pick(u > 0.0, stream.up, stream.down)
    return clamp(stream.last + deviation, stream.lowest, stream.highest)


@inline
def _note(stream: Stream, x: float, deviation: float) -> None:
    """Keep a deviation and its scale for the next refresh. A negated scale marks a record value."""
    scale, at = pick(deviation > 0.0, stream.up, stream.down), notes_of(stream) + int(stream.fresh)
    record = (x > stream.highest) | (x < stream.lowest)
    stream.fresh += 1.0
    at[0], at[BATCH] = deviation, pick(record, -scale, scale)


@kernel
def _learn(stream: Stream, shape: Shape) -> None:
    """Steer the tails by the notes, and sum their Hermite functions in `shape.series`."""
    notes, count, low, high = notes_of(stream), int(stream.fresh), stream.low_tail, stream.high_tail
    under = over = 0
    for i in range(count):
        record, deviation = notes[BATCH + i] < 0.0, notes[i]
        place = notes[i] = place_of(deviation, abs(notes[BATCH + i]))
        under += (place < low) | (record & (deviation < 0.0))
        over += (place > high) | (record & (deviation > 0.0))
    stream.low_trim = clamp(stream.low_trim + GAIN * (TAIL * count - under), -3.0, 0.7)
    stream.high_trim = clamp(stream.high_trim + GAIN * (TAIL * count - over), -3.0, 0.7)
    stream.low_factor, stream.high_factor = math.exp(stream.low_trim), math.exp(stream.high_trim)
    sum_functions(shape.functions, shape.width, notes, count, shape.series)


@inline
def _observe_finite(stream: Stream, x: float, keep: float) -> None:
    if stream.rate == 0.0:
        stream.last = stream.lowest = stream.highest = x
    step = x - stream.last
    deviation = clipped = step - stream.offset
    # The newest row's share of the weight. It settles at 1 - keep, and then needs no division.
    rate, scale_rate = stream.rate, stream.scale_rate
    if abs(rate + keep - 1.0) > 1e-6 * rate or rate == 0.0 or keep != stream.keep:
        rate = stream.rate = rate / (rate + keep) if rate else 1.0
        scale_rate = stream.scale_rate = scale_rate / (scale_rate + keep * keep) if scale_rate else 1.0
        stream.keep = keep
    if stream.usual > 0.0:
        if stream.scale > (0.0 if step != 0.0 else STALL * stream.usual):
            _note(stream, x, deviation)
        # A second far value in a row is believed, and so is one whose past is all but forgotten.
        limit = CLIP * greater(stream.usual, stream.surprise)
        clipped = clamp(deviation, -limit, limit) if rate < 0.6 or stream.rows < 2.0 else deviation
    stream.offset = clipped * rate - deviation
    stream.scale += (abs(clipped) - stream.scale) * scale_rate
    stream.drift += (clipped - stream.drift) * scale_rate
    if step != 0.0:
        stream.usual = greater(stream.scale, stream.usual * keep)
    elif stream.scale < 1e-30 * stream.usual:
        stream.scale = stream.drift = stream.offset = clipped = 0.0
    # With one row's worth of weight there is no spread.
    share = lesser(2.0 - 2.0 * rate, 1.0)
    stream.up = share * (stream.scale + LEAN * stream.drift + JOLT * greater(clipped, 0.0))
    stream.down = share * (stream.scale - LEAN * stream.drift + JOLT * greater(-clipped, 0.0))
    stream.last, stream.surprise = x, abs(deviation)
    stream.lowest, stream.highest = lesser(x, stream.lowest), greater(x, stream.highest)


@inline
def observe(stream: Stream, value: float, keep: float, slow_keep: float) -> bool:
    """Take a value that is not NaN, and tell whether the shape is due for a refresh."""
    if math.isinf(value) or stream.below + stream.above > 0.0:
        stream.below = _faded(stream.below * slow_keep) + (value == -math.inf)
        stream.above = _faded(stream.above * slow_keep) + (value == math.inf)
    stream.finite *= slow_keep
    if not math.isinf(value):
        stream.finite += 1.0
        _observe_finite(stream, UNIT * value, keep)
    stream.rows += 1.0
    stream.pending += 1.0
    stream.fading *= slow_keep
    due = stream.pending >= lesser(stream.shape_weight * 0.125, BATCH) or stream.fading < 0.9
    return due or math.isinf(value)


@kernel
def _faded(weight: float) -> float:
    return weight if weight > 1e-9 else 0.0


@kernel
def publish(stream: Stream, shape: Shape) -> None:
    """Hand the series to the shape's readers."""
    series, out, scale = series_of(stream), shape.series, 1.0 / stream.shape_weight
    for k in range(shape.width):
        out[k] = series[k] * scale


@kernel
def start(stream: Stream, shape: Shape) -> None:
    """Start a zeroed stream with a little weight of a plain shape."""
    series = series_of(stream)
    for k in range(shape.width):
        series[k] = shape.prior[k]
    stream.shape_weight, stream.fading, stream.low_factor, stream.high_factor = 2.0, 1.0, 1.0, 1.0


@kernel
def refresh(stream: Stream, shape: Shape) -> None:
    """Fold the fresh notes into the series. It fades only while it has something to learn."""
    series, fresh = series_of(stream), shape.series
    if stream.fresh > 0.0:
        _learn(stream, shape)
        # However long the pause, a little of the old shape stays to start from.
        keep = greater(stream.fading, lesser(2.0 / stream.shape_weight, 1.0))
        for k in range(shape.width):
            series[k] = series[k] * keep + fresh[k]
        stream.shape_weight = stream.shape_weight * keep + stream.fresh
    stream.pending, stream.fresh, stream.fading = 0.0, 0.0, 1.0
    publish(stream, shape)


@kernel
def _bend(tail: float, before: float, after: float) -> float:
    """A monotone map of tail probabilities that takes `before` to `after` and leaves the body."""
    if tail >= BODY:
        return tail
    return (
        tail * after / before if tail < before else after + (tail - before) * (BODY - after) / (BODY - before)
    )


@kernel
def steered(stream: Stream, p: float) -> float:
    """The level of the shape that the next value stays under with probability p."""
    if p < 0.5:
        return _bend(p, TAIL, TAIL * stream.low_factor)
    return 1.0 - _bend(1.0 - p, TAIL, TAIL * stream.high_factor)


@kernel
def finite_share(stream: Stream, p: float) -> float:
    """p among the finite values. It lies outside [0, 1] where the quantile is infinite."""
    infinite = stream.below + stream.above
    return (p * (infinite + stream.finite) - stream.below) / stream.finite if infinite > 0.0 else p


@inline
def plain_quantiles(stream: Stream, u: Doubles, count: int, out: Doubles) -> None:
    """`quantile_of` for a stream without infinities, and p strictly between 0 and 1."""
    last, offset, up, down = stream.last, stream.offset, stream.up, stream.down
    lowest, highest = stream.lowest, stream.highest
    for i in range(count):
        out[i] = clamp(last + (offset + u[i] * pick(u[i] > 0.0, up, down)), lowest, highest) / UNIT


@kernel
def quantile_of(stream: Stream, p: float, u: float) -> float:
    """The quantile whose u was found at `steered(finite_share(p))`."""
    if stream.below + stream.above > 0.0:
        share = finite_share(stream, p)
        if stream.below > 0.0 and not share > 0.0 and not (p == 1.0 and stream.above > 0.0):
            return -math.inf
        if stream.above > 0.0 and not share < 1.0:
            return math.inf
    return (stream.lowest if p == 0.0 else stream.highest if p == 1.0 else _value_of(stream, u)) / UNIT


@kernel
def cdf_of(stream: Stream, shape: Shape, value: float) -> float:
    x, level = UNIT * value, 1.0
    if x < stream.lowest:
        level = 0.0
    elif x < stream.highest:
        deviation = x - stream.last - stream.offset
        scale = stream.up if deviation > 0.0 else stream.down
        level = find_level(shape, place_of(deviation, scale)) if scale > 0.0 else 1.0 * (deviation >= 0.0)
        if level < 0.5:
            level = _bend(level, TAIL * stream.low_factor, TAIL)
        else:
            level = 1.0 - _bend(1.0 - level, TAIL * stream.high_factor, TAIL)
    weight = stream.below + level * stream.finite + (stream.above if value == math.inf else 0.0)
    return weight / (stream.below + stream.finite + stream.above)


@kernel
def pdf_of(stream: Stream, shape: Shape, value: float) -> float:
    """The slope of the CDF over about one cell of the grid."""
    deviation = UNIT * value - stream.last - stream.offset
    reach = 0.02 * (stream.up + stream.down) + 0.04 * abs(deviation)
    low, high = greater(UNIT * value - reach, stream.lowest), lesser(UNIT * value + reach, stream.highest)
    if not (stream.lowest <= UNIT * value <= stream.highest and high > low):
        return 0.0
    high -= 1e-9 * (high - low)  # What the clamp piles on the highest value is no density.
    rise = cdf_of(stream, shape, high / UNIT) - cdf_of(stream, shape, low / UNIT)
    return greater(rise, 0.0) * UNIT / (high - low)
