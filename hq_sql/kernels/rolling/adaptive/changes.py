"""How much the direct view forgets: little while its anchors are passed as often as it says, else fast."""

import math
from typing import Annotated

import numpy as np

from hq_sql.kernels.machine.instructions import greater, lesser, sqrt
from hq_sql.kernels.machine.language import Doubles, Struct, inline, kernel
from hq_sql.kernels.machine.stack import local
from hq_sql.kernels.rolling.adaptive.state import BATCH, RUN, SHAPE_MEMORY, ZONES, Direct, Stream
from hq_sql.kernels.rolling.adaptive.steering import ANCHORS, PROBABILITIES, start_levels, steer
from hq_sql.kernels.rolling.adaptive.tally import weight_of

# Its memory, as a multiple of the location's. The shortest is about as quick as a window of 2 / alpha
# rows, and the longest is the shape's.
SHORTEST, FIRST_MEMORY = 0.5, 2.0
GROWTH = 0.4  # Of the time since a change. What came before it then fades as that time to the power 2.5.
CHANGE = 3.5  # Standard errors. Ten counts are tested in each batch, so less would be common by chance.
ALARMS = 3.0  # So many values beyond the p1, or the p99, end a batch.
# Steering makes up for what a short memory misses of the tails. Its gain beside the shape's is small where
# noise would cost more than that, in the middle and at a slower pace than this.
STEERING, STEERED_PACE, ODDS_LIMIT = np.array([1.2, 0.8, 0.4, 0.8, 1.2]), 0.01, 6.0


class _Seen(Struct):
    rows: Annotated[Doubles, 2 * ANCHORS]  # Of the batch: below each anchor, and up to it.


_seen = local(_Seen)


@kernel
def start_direct(direct: Direct) -> None:
    direct.size, direct.memory, direct.stride = 0.0, FIRST_MEMORY, BATCH
    start_levels(direct.levels)
    for i in range(2 * ANCHORS):
        direct.excess[i] = direct.variance[i] = 0.0


@inline
def _errors(excess: float, variance: float, share: float) -> float:
    """The square of a count's distance in standard errors, allowing for the skew of rare events."""
    return float(excess * excess / (variance + 0.4 * greater(excess * (1.0 - 2.0 * share), 0.0) + 0.5))


@kernel
def _count_anchors(values: Doubles, count: int, anchors: Doubles, seen: Doubles) -> None:
    for anchor in range(ANCHORS):
        quantile, below, through = anchors[anchor], 0, 0
        for i in range(count):
            below, through = below + (values[i] < quantile), through + (values[i] <= quantile)
        seen[2 * anchor], seen[2 * anchor + 1] = below, through


@kernel
def _largest_error(direct: Direct, seen: Doubles, shares: Doubles, count: float, keep: float) -> float:
    """The most standard errors by which a count is off, in this batch or in the recent ones."""
    inflation, worst = 1.0 + count / weight_of(direct, direct.tally), 0.0
    for i in range(2 * ANCHORS):
        share = shares[i]
        excess, variance = seen[i] - share * count, count * share * (1.0 - share)
        recent = direct.excess[i] = direct.excess[i] * keep + excess
        spread = direct.variance[i] = direct.variance[i] * keep * keep + variance
        worst = greater(
            worst, greater(_errors(excess, variance * inflation, share), _errors(recent, spread, share))
        )
    return float(sqrt(worst))


@kernel
def follow_changes(stream: Stream, anchors: Doubles, shares: Doubles, fade: float) -> float:
    """Steer by the rows of the batch, which spanned `fade` memories. Gives the share that the tally keeps.

    `anchors` are its quantiles before the batch, and `shares` its weight below each and up to each.
    """
    direct, count, seen = stream.direct, stream.batch.count, _seen().rows
    _count_anchors(stream.batch.values + RUN, int(count), anchors, seen)
    # The first rows have a large share even where little decays, and their noise would stay in the levels.
    gain = lesser(lesser(stream.pace, 2.0 * fade / count) / STEERED_PACE, 1.0)
    for anchor in range(ANCHORS):
        # It is calibrated over the rows that it answers, which are not like the others.
        if stream.contest.moving[greater(anchor - 1, 0)] + stream.contest.moving[lesser(anchor, ZONES - 1)]:
            continue
        # Against the middle of a tie, where no level gives exactly p.
        middle = 0.5 * (shares[2 * anchor] + shares[2 * anchor + 1])
        due = count * (middle + PROBABILITIES[anchor + 1] - direct.levels[anchor + 1])
        steer(
            direct.levels,
            anchor + 1,
            gain * STEERING[anchor] * (due - 0.5 * (seen[2 * anchor] + seen[2 * anchor + 1])),
            ODDS_LIMIT,
        )
    errors = _largest_error(direct, seen, shares, count, math.exp(-fade))
    direct.memory = lesser(direct.memory + GROWTH * fade, SHAPE_MEMORY)
    direct.stride = lesser(2.0 * direct.stride, BATCH)
    if errors <= CHANGE:
        return math.exp(-fade / direct.memory)
    if greater(stream.batch.under, stream.batch.over) >= ALARMS:
        direct.stride = ALARMS + 1.0
    direct.memory = SHORTEST + (direct.memory - SHORTEST) * math.exp(2.0 * (CHANGE - errors))
    return float(
        math.exp(-fade / direct.memory)
        * lesser(direct.memory * count / fade / weight_of(direct, direct.tally), 1.0)
    )
