"""The moving view: a quantile is a moving location, plus a moving scale times a slow shape.

Each value is standardised by the state *before* it, so the shape is that of the next value and its
quantiles are calibrated. docs/method.md gives the reasons for the rest.
"""

from typing import Annotated

from hq_sql.kernels.machine.instructions import address, clamp, greater, lesser, pick, view
from hq_sql.kernels.machine.language import Doubles, Floats, Struct, inline, kernel, vector_kernel
from hq_sql.kernels.machine.stack import local
from hq_sql.kernels.rolling.adaptive.shape import HALF, PRIOR_ROWS, ROOM, Shape, place_of, sum_functions
from hq_sql.kernels.rolling.adaptive.state import BATCH, STALE, UNIT, Motion, Moving, Stream, series_of
from hq_sql.kernels.rolling.adaptive.steering import ANCHORS, PROBABILITIES, start_levels, steer

CLIP = 6.0  # A lone value moves the state as if it lay no further out than this many scales.
# These three act in proportion to a stream's persistence, and so not on independent values:
LEAD = 0.5  # how much of a recent drift the centre runs ahead of the location,
LEAN = 0.5  # how much that drift widens the scale on its side and narrows the other,
JOLT = 0.5  # and how much the last deviation widens the scale on its side.
ODDS_LIMIT = 20.0  # Narrow modes leave the series' tails about this far off.
FEW_RESIDUALS = 12.0  # Reading the shape anew costs about as much as so many rows.
KEPT_ROWS = 20.0  # With the weight of fewer rows, a p99 is exceeded over 2% of the time.


class _Lesson(Struct):
    """The fresh residuals, as the shape learns them."""

    places: Annotated[Doubles, BATCH]  # On the shape's grid.
    steering_places: Annotated[Doubles, BATCH]  # The same, with record values off its ends.
    sums: Annotated[Doubles, ROOM // 2]  # Room for a float32 sum of each Hermite function.


_lesson = local(_Lesson)


@kernel
def start_moving(stream: Stream, shape: Shape) -> None:
    """Start with a little weight of a plain shape."""
    series = series_of(stream)
    for k in range(shape.width):
        series[k] = shape.prior[k]
    stream.moving.weight, stream.moving.fading = PRIOR_ROWS, 1.0
    stream.motion.lead = LEAD
    start_levels(stream.moving.levels)


@inline
def has_rates(motion: Motion, keep: float) -> bool:
    """The newest row's share of the weight settles at 1 - keep, and then needs no division."""
    return abs(motion.rate + keep - 1.0) <= 1e-6 * motion.rate and motion.rate != 0.0 and keep == motion.keep


@kernel
def least_keep(rate: float) -> float:
    """What no gap in time takes of a weight of 1 / rate rows. Even gaps leave all but a row, so more."""
    return lesser(0.75 * (1.0 - rate), KEPT_ROWS * rate)


@inline
def set_rates(motion: Motion, keep: float) -> None:
    """Weigh a new row against what `keep` leaves of the old ones."""
    rate, scale_rate = motion.rate, motion.scale_rate
    kept, scale_kept = greater(keep, least_keep(rate)), greater(keep * keep, least_keep(scale_rate))
    motion.rate = rate / (rate + kept) if rate else 1.0
    motion.scale_rate = scale_rate / (scale_rate + scale_kept) if scale_rate else 1.0
    motion.keep = kept


@inline
def set_spread(motion: Motion, clipped: float) -> None:
    # With one row's worth of weight there is no spread.
    share = lesser(2.0 - 2.0 * motion.rate, 1.0)
    lean, jolt = LEAN * motion.persistence * motion.drift, JOLT * motion.persistence * clipped
    motion.ahead = motion.lead * motion.persistence * motion.drift
    motion.up = share * (motion.scale + lean + greater(jolt, 0.0))
    motion.down = share * (motion.scale - lean + greater(-jolt, 0.0))


@kernel
def relocate(motion: Motion, last: float, location: float, width: float) -> None:
    """Take up a stream again that has gone on without this view, at a location and with a width in UNITs."""
    motion.last, motion.offset, motion.drift = UNIT * last, location - UNIT * last, 0.0
    motion.scale = lesser(motion.scale, width)
    set_spread(motion, 0.0)


@inline
def move(motion: Motion, value: float, residual: Doubles) -> bool:
    """Take a finite value. Tell whether the `residual` that it wrote is one for the shape to learn."""
    x = UNIT * value
    step = x - motion.last
    deviation = clipped = step - motion.offset
    # A negated scale marks a record value.
    miss = deviation - motion.ahead
    side = pick(miss > 0.0, motion.up, motion.down)
    residual[0], residual[BATCH] = miss, pick((value > motion.highest) | (value < motion.lowest), -side, side)
    varies = motion.usual > 0.0
    teaches = varies & (motion.scale > 0.0)
    if varies:
        limit = CLIP * greater(motion.usual, motion.surprise)  # A second far value in a row is believed.
        clipped = clamp(deviation, -limit, limit)
    motion.offset = clipped * motion.rate - deviation
    motion.scale += (abs(clipped) - motion.scale) * motion.scale_rate
    motion.drift += (clipped - motion.drift) * motion.scale_rate
    if step != 0.0:
        motion.usual = greater(motion.scale, motion.usual * motion.keep)
    elif motion.scale < 1e-30 * motion.usual:
        motion.scale = motion.drift = motion.offset = clipped = 0.0
    set_spread(motion, clipped)
    motion.last, motion.surprise = x, abs(deviation)
    motion.lowest, motion.highest = lesser(value, motion.lowest), greater(value, motion.highest)
    return teaches


@inline
def follow(stream: Stream, value: float, keep: float) -> None:
    """`move`, with what the first row and uneven gaps in time need beside."""
    motion, moving = stream.motion, stream.moving
    if motion.rate == 0.0:
        motion.last, motion.lowest, motion.highest = UNIT * value, value, value
    if not has_rates(motion, keep):
        set_rates(motion, keep)
    moving.fresh += move(motion, value, moving.residuals + int(moving.fresh))


@vector_kernel
def _follow_persistence(moving: Moving, places: Doubles, count: int, share: float) -> float:
    place = places[0] - HALF
    total, squares, products = place, place * place, place * moving.place
    for i in range(1, count):
        place = places[i] - HALF
        total += place
        squares += place * place
        products += place * (places[i - 1] - HALF)
    moving.place = places[count - 1] - HALF
    moving.place_mean += share * (total / count - moving.place_mean)
    moving.place_square += share * (squares / count - moving.place_square)
    moving.place_product += share * (products / count - moving.place_product)
    centre = moving.place_mean * moving.place_mean
    return clamp((moving.place_product - centre) / (moving.place_square - centre + 1.0), 0.0, 1.0) ** 2


@kernel
def learn(stream: Stream, shape: Shape) -> bool:
    """Fold the residuals into the series and steer by them, unless they are too few yet. Tells if it did."""
    moving, series, lesson = stream.moving, series_of(stream), _lesson()
    places, steering_places, sums = lesson.places, lesson.steering_places, view(address(lesson.sums), Floats)
    residuals, count = moving.residuals, int(moving.fresh)
    moving.fading = moving.fading * stream.fading if count else 1.0  # It fades only with something to learn.
    if count < clamp(moving.weight / 8.0, FEW_RESIDUALS, BATCH / 2) and moving.fading >= STALE:
        return False
    sides, keep = residuals + BATCH, greater(moving.fading, lesser(PRIOR_ROWS / moving.weight, 1.0))
    for i in range(count):
        place = places[i] = place_of(residuals[i], abs(sides[i]))
        # A record lies beyond every quantile, since they are held within the range.
        steering_places[i] = pick(sides[i] < 0.0, pick(place < HALF, -1.0, 3.0 * HALF), place)
    for anchor in range(ANCHORS):
        below, mark = 0, moving.marks[anchor]
        for i in range(count):
            below += steering_places[i] < mark
        steer(moving.levels, anchor + 1, PROBABILITIES[anchor + 1] * count - below, ODDS_LIMIT)
    sum_functions(shape.functions, shape.width, places, count, sums)
    for k in range(shape.width):
        series[k] = series[k] * keep + sums[k]
    moving.weight, moving.fresh, moving.fading = moving.weight * keep + count, 0.0, 1.0
    stream.motion.lead += (LEAD - stream.motion.lead) * count / moving.weight
    stream.motion.persistence = _follow_persistence(moving, places, count, count / moving.weight)
    return True


@kernel
def load_series(stream: Stream, shape: Shape) -> None:
    """Copy the series, over its weight, to where the shape is read."""
    series, out, scale = series_of(stream), shape.series, 1.0 / stream.moving.weight
    for k in range(shape.width):
        out[k] = series[k] * scale
