"""The adaptive EWGH: a quantile is a moving location, plus a moving scale times a slow shape.

Each value is standardised by the state *before* it, so the shape is that of the next value and its
quantiles are calibrated. docs/method.md gives the reasons for the rest.
"""

import math

from hq_sql.kernels.machine.instructions import address, clamp, greater, lesser, pick, view
from hq_sql.kernels.machine.language import Doubles, Struct, inline, kernel
from hq_sql.kernels.rolling.shape import HALF, PRIOR_ROWS, Shape, find_level, place_of, sum_functions
from hq_sql.kernels.rolling.steering import ANCHORS, probability_of, start_levels, steer
from hq_sql.kernels.sketch.line import half_span

SHAPE_MEMORY = 15.0  # The shape forgets this many times slower than the location.
CLIP = 6.0  # A lone value moves the state as if it lay no further out than this many scales.
# These two act in proportion to a stream's persistence, and so not on independent values:
LEAN = 0.5  # how much a recent drift widens the scale on its side and narrows the other,
JOLT = 0.5  # and how much the last deviation widens the scale on its side.
STALL = 0.02  # Repeats stop teaching the shape once they shrink the scale to this share.
SPOILED = 7.3  # A scale this many times the range of the trial rows.
TRIAL = 6.0  # After so many varying rows, a start that an outlier spoiled is made again.
BATCH = 80  # The most rows between refreshes of the shape.
UNIT = 0.0625  # Deviations are held in this unit, so that no sum of them overflows.


class Stream(Struct):
    """A stream's state, in checkpoint order. Its levels, marks, notes and series follow it."""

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
    varied: float  # Rows since values first changed, up to TRIAL,
    early_low: float  # and their range.
    early_high: float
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
    place: float  # The last place on the shape's grid, from its middle,
    place_mean: float  # and the means of places, their squares and their lagged products.
    place_square: float
    place_product: float
    persistence: float  # The square of the places' autocorrelation.


STREAM_BYTES = Stream.nbytes


@kernel
def levels_of(stream: Stream) -> Doubles:
    return view(address(stream) + STREAM_BYTES, Doubles)


@kernel
def marks_of(stream: Stream) -> Doubles:
    """The places on the grid of the anchors' quantiles."""
    return levels_of(stream) + (ANCHORS + 2)


@kernel
def notes_of(stream: Stream) -> Doubles:
    return marks_of(stream) + ANCHORS


@kernel
def series_of(stream: Stream) -> Doubles:
    return notes_of(stream) + 2 * BATCH


@kernel
def _value_of(stream: Stream, u: float) -> float:
    deviation = stream.offset + u * pick(u > 0.0, stream.up, stream.down)
    return clamp((stream.last + deviation) / UNIT, stream.lowest, stream.highest)


@inline
def _note(stream: Stream, x: float, deviation: float) -> None:
    """Keep a deviation and its scale for the next refresh. A negated scale marks a record value."""
    scale, at = pick(deviation > 0.0, stream.up, stream.down), notes_of(stream) + int(stream.fresh)
    record = (x > stream.highest) | (x < stream.lowest)
    stream.fresh += 1.0
    at[0], at[BATCH] = deviation, pick(record, -scale, scale)


@kernel
def _follow_persistence(stream: Stream, places: Doubles, count: int, share: float) -> None:
    total = squares = products = 0.0
    before = stream.place
    for i in range(count):
        place = places[i] - HALF
        total, squares, products, before = (
            total + place,
            squares + place * place,
            products + place * before,
            place,
        )
    stream.place = before
    stream.place_mean += share * (total / count - stream.place_mean)
    stream.place_square += share * (squares / count - stream.place_square)
    stream.place_product += share * (products / count - stream.place_product)
    centre = stream.place_mean * stream.place_mean
    stream.persistence = (
        clamp((stream.place_product - centre) / (stream.place_square - centre + 1.0), 0.0, 1.0) ** 2
    )


@kernel
def _learn(stream: Stream, shape: Shape, keep: float) -> None:
    """Fold the notes into the series, which keeps a share `keep` of its weight, and steer by them."""
    notes, count, series, sums = notes_of(stream), int(stream.fresh), series_of(stream), shape.series
    sides = notes + BATCH
    for i in range(count):
        place = notes[i] = place_of(notes[i], abs(sides[i]))
        # A record lies beyond every quantile, since they are held within the range.
        sides[i] = pick(sides[i] < 0.0, pick(place < HALF, -1.0, 3.0 * HALF), place)
    for anchor in range(ANCHORS):
        below, mark = 0, marks_of(stream)[anchor]
        for i in range(count):
            below += sides[i] < mark
        steer(levels_of(stream), anchor + 1, below, count)
    sum_functions(shape.functions, shape.width, notes, count, sums)
    for k in range(shape.width):
        series[k] = series[k] * keep + sums[k]
    stream.shape_weight = stream.shape_weight * keep + count
    _follow_persistence(stream, notes, count, count / stream.shape_weight)


@kernel
def _try_start(stream: Stream, x: float) -> None:
    """The first values had no scale to be clipped by. Start from the next ones if they were far out."""
    stream.early_low = lesser(x, stream.early_low) if stream.varied else x
    stream.early_high = greater(x, stream.early_high) if stream.varied else x
    stream.varied += 1.0
    extent = stream.early_high - stream.early_low
    if stream.varied == TRIAL and stream.scale > SPOILED * extent > 0.0:
        stream.offset, stream.drift = stream.early_low + 0.5 * extent - x, 0.0
        stream.scale = stream.usual = stream.up = stream.down = stream.surprise = extent / 3.0


@kernel
def _has_rates(stream: Stream, keep: float) -> bool:
    """The newest row's share of the weight settles at 1 - keep, and then needs no division."""
    return abs(stream.rate + keep - 1.0) <= 1e-6 * stream.rate and stream.rate != 0.0 and keep == stream.keep


@inline
def _move(stream: Stream, value: float, keep: float) -> None:
    """Move the location, the scales and the range by a finite value."""
    x, rate, scale_rate = UNIT * value, stream.rate, stream.scale_rate
    step = x - stream.last
    deviation = clipped = step - stream.offset
    if stream.usual > 0.0:
        if stream.scale > (0.0 if step != 0.0 else STALL * stream.usual):
            _note(stream, value, deviation)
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
    lean, jolt = LEAN * stream.persistence * stream.drift, JOLT * stream.persistence * clipped
    stream.up = share * (stream.scale + lean + greater(jolt, 0.0))
    stream.down = share * (stream.scale - lean + greater(-jolt, 0.0))
    stream.last, stream.surprise = x, abs(deviation)
    stream.lowest, stream.highest = lesser(value, stream.lowest), greater(value, stream.highest)


@inline
def _observe_finite(stream: Stream, value: float, keep: float) -> None:
    rate, scale_rate, trying = stream.rate, stream.scale_rate, stream.varied < TRIAL and stream.usual > 0.0
    if rate == 0.0:
        stream.last, stream.lowest, stream.highest = UNIT * value, value, value
    if not _has_rates(stream, keep):
        stream.rate = rate / (rate + keep) if rate else 1.0
        stream.scale_rate = scale_rate / (scale_rate + keep * keep) if scale_rate else 1.0
        stream.keep = keep
    _move(stream, value, keep)
    if trying:
        _try_start(stream, UNIT * value)


@kernel
def _is_due(stream: Stream, slow_keep: float) -> bool:
    """Whether the next row is the last before a refresh."""
    return (
        stream.pending + 1.0 >= lesser(stream.shape_weight * 0.125, BATCH) or stream.fading * slow_keep < 0.9
    )


@kernel
def _count_row(stream: Stream, slow_keep: float) -> None:
    stream.rows += 1.0
    stream.pending += 1.0
    stream.fading *= slow_keep


@inline
def observe(stream: Stream, value: float, keep: float, slow_keep: float) -> bool:
    """Take a value that is not NaN, and tell whether the shape is due for a refresh."""
    if math.isinf(value) or stream.below + stream.above > 0.0:
        stream.below = _faded(stream.below * slow_keep) + (value == -math.inf)
        stream.above = _faded(stream.above * slow_keep) + (value == math.inf)
    stream.finite *= slow_keep
    if not math.isinf(value):
        stream.finite += 1.0
        _observe_finite(stream, value, keep)
    due = _is_due(stream, slow_keep)
    _count_row(stream, slow_keep)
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
    stream.shape_weight, stream.fading = PRIOR_ROWS, 1.0
    start_levels(levels_of(stream))


@kernel
def refresh(stream: Stream, shape: Shape) -> None:
    """Bring the shape up to date. It fades only while it has something to learn."""
    if stream.fresh > 0.0:
        # However long the pause, a little of the old shape stays to start from.
        _learn(stream, shape, greater(stream.fading, lesser(PRIOR_ROWS / stream.shape_weight, 1.0)))
    stream.pending, stream.fresh, stream.fading = 0.0, 0.0, 1.0
    publish(stream, shape)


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
        out[i] = clamp((last + (offset + u[i] * pick(u[i] > 0.0, up, down))) / UNIT, lowest, highest)


@inline
def cruise(
    stream: Stream,
    values: Doubles,
    rows: int,
    keep: float,
    slow_keep: float,
    u: Doubles,
    count: int,
    out: Doubles,
) -> int:
    """`observe` and `plain_quantiles` for as many rows as need none of their checks. Returns how many."""
    if stream.varied < TRIAL or stream.below + stream.above > 0.0 or not _has_rates(stream, keep):
        return 0
    for row in range(rows):
        value = values[row]
        if not abs(value) < math.inf or _is_due(stream, slow_keep):
            return row
        stream.finite = stream.finite * slow_keep + 1.0
        _move(stream, value, keep)
        _count_row(stream, slow_keep)
        plain_quantiles(stream, u, count, out + row * count)
    return rows


@kernel
def quantile_of(stream: Stream, p: float, u: float) -> float:
    """The quantile whose u was found at the level of `finite_share(p)`."""
    if stream.below + stream.above > 0.0:
        share = finite_share(stream, p)
        if stream.below > 0.0 and not share > 0.0 and not (p == 1.0 and stream.above > 0.0):
            return -math.inf
        if stream.above > 0.0 and not share < 1.0:
            return math.inf
    return stream.lowest if p == 0.0 else stream.highest if p == 1.0 else _value_of(stream, u)


@kernel
def cdf_of(stream: Stream, shape: Shape, value: float) -> float:
    level = 1.0
    if value < stream.lowest:
        level = 0.0
    elif value < stream.highest:
        deviation = UNIT * value - stream.last - stream.offset
        scale = stream.up if deviation > 0.0 else stream.down
        level = find_level(shape, place_of(deviation, scale)) if scale > 0.0 else 1.0 * (deviation >= 0.0)
        level = probability_of(levels_of(stream), level)
    weight = stream.below + level * stream.finite + (stream.above if value == math.inf else 0.0)
    return weight / (stream.below + stream.finite + stream.above)


@kernel
def pdf_of(stream: Stream, shape: Shape, value: float) -> float:
    """The slope of the CDF over about one cell of the grid."""
    deviation = UNIT * value - stream.last - stream.offset
    reach = (0.02 * (stream.up + stream.down) + 0.04 * abs(deviation)) / UNIT
    low, high = greater(value - reach, stream.lowest), lesser(value + reach, stream.highest)
    if not (stream.lowest <= value <= stream.highest and high > low):
        return 0.0
    high -= 1e-9 * half_span(low, high)  # What the clamp piles on the highest value is no density.
    return greater(
        0.5 * (cdf_of(stream, shape, high) - cdf_of(stream, shape, low)) / half_span(low, high), 0.0
    )
