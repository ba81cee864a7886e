"""A stream's state. Every field is a double, so that a checkpoint can write each by name."""

from typing import Annotated

from hq_sql.kernels.machine.instructions import address, view
from hq_sql.kernels.machine.language import Doubles, Struct, kernel
from hq_sql.kernels.rolling.adaptive.steering import ANCHORS

BATCH = 160  # The most rows between refreshes.
KNOTS = 96
ZONES = 4  # Ranges of p that choose their view. The three inner anchors part them.
RUN = 3  # The most values in a row that can move a tail before the next refresh.
STALE = 0.9  # A refresh is also due after so much decay at the shape's rate.
SHAPE_MEMORY = 15.0  # The shape forgets this many times slower than the location.
UNIT = 0.0625  # Deviations are held in this unit, so that no sum of them overflows.


class Motion(Struct):
    """What every row changes of the moving view."""

    lowest: float  # The recent range, which holds its quantiles.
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
    lead: float  # LEAD, times the share of the series that was learned with it.
    ahead: float  # How far the centre of the next value lies from the location.
    up: float  # The scales above and below the location.
    down: float
    persistence: float  # The square of the places' autocorrelation.


class Moving(Struct):
    """The rest of the moving view, but for its series."""

    weight: float  # Of the series.
    fresh: float  # How many rows have left a residual for the series,
    fading: float  # and how far it had decayed by the last refresh since it last learned.
    place: float  # The last place on the shape's grid, from its middle,
    place_mean: float  # and the means of places, their squares and their lagged products.
    place_square: float
    place_product: float
    levels: Annotated[Doubles, ANCHORS + 2]
    marks: Annotated[Doubles, ANCHORS]  # The places on the grid of the anchors' quantiles.
    residuals: Annotated[Doubles, 2 * BATCH]  # Deviations from the centre, then their scales.


class Weights(Struct):
    """Cumulative weights at the knots, in rows. They lie evenly between knots."""

    below: Annotated[Doubles, KNOTS]
    through: Annotated[Doubles, KNOTS]  # With the knot's own.


class Direct(Struct):
    """The direct view, and the reference on the same knots."""

    size: float
    memory: float  # The tally's, as a multiple of 1 / alpha.
    stride: float  # The most rows in the next batch. Few after an alarm, since more change may follow.
    levels: Annotated[Doubles, ANCHORS + 2]
    excess: Annotated[Doubles, 2 * ANCHORS]  # Recent rows below each anchor, then up to it, less those due,
    variance: Annotated[Doubles, 2 * ANCHORS]  # and its variance if nothing has changed.
    knots: Annotated[Doubles, KNOTS]  # Values that occurred, in rising order.
    tally: Weights
    reference: Weights  # They decay at the rate that the user gave.


class Contest(Struct):
    """The views' pinball losses at each anchor."""

    moving_rest: float  # Batches that a view far behind has yet to sit out.
    direct_rest: float
    loss: Annotated[Doubles, ANCHORS]  # The recent sum, in which the next two are measured.
    lead: Annotated[Doubles, ANCHORS]  # The direct view's loss less the moving view's,
    variance: Annotated[Doubles, ANCHORS]  # and its variance.
    streak: Annotated[Doubles, ANCHORS]  # The standard errors by which the direct view has won of late.
    moving: Annotated[Doubles, ZONES]  # 1 where the moving view answers.


class Guard(Struct):
    """What the guard found at the last refresh. Weights are the reference's, with the batch's added."""

    wait: float  # Rows until the reference knows enough, in a stream that an old checkpoint left without one.
    active: float  # 1 while the reference answers.
    total: float
    deadline: float  # The total by which an inner fence may have been crossed.
    low: float  # The outermost fences,
    high: float
    under: float  # and the weight beyond each.
    over: float


class Batch(Struct):
    """The finite rows since the last refresh. Entry i is the moving view before row i."""

    count: float
    lowest: float  # The recent range at entry 0.
    highest: float
    unit: float  # The weight of a row at the latest time, which is 1 at entry 0.
    under: float  # How many fell beyond the direct view's outer anchors.
    over: float
    values: Annotated[Doubles, RUN + BATCH]  # They follow the last RUN before them.
    weights: Annotated[Doubles, BATCH]  # For the reference. Rather than decay, they grow.
    centres: Annotated[Doubles, BATCH + 1]
    ups: Annotated[Doubles, BATCH + 1]
    downs: Annotated[Doubles, BATCH + 1]


class Stream(Struct):
    """A stream's state, all zeros until it has a value. The moving view's series follows it."""

    rows: float
    time: float  # The latest one.
    least: float  # The range of all finite values up to the last refresh.
    most: float
    below: float  # The weights of -inf, finite values and +inf, at the shape's rate.
    finite: float
    above: float
    pending: float  # Rows since the last refresh,
    fading: float  # and the decay meanwhile, at the shape's rate.
    age: float  # Rows from the start, or from a pause that changed the stream, to the last refresh.
    pace: float  # The newest row's share of the weight at the last refresh.
    next_low: float  # The range that will become the recent one,
    next_high: float
    next_rows: float  # the rows that it covers,
    next_fade: float  # and the memories that they span.
    on_trial: float  # 1 while the rows after a pause are on trial,
    rank_sum: float  # with the sums of their ranks and of those ranks' distances from a half.
    distance_sum: float
    motion: Motion
    moving: Moving
    direct: Direct
    contest: Contest
    guard: Guard
    batch: Batch


STREAM_BYTES = Stream.nbytes


@kernel
def series_of(stream: Stream) -> Doubles:
    return view(address(stream) + STREAM_BYTES, Doubles)
