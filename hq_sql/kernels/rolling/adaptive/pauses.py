"""Pauses in a stream that decays by time.

To forget as the half-life says would leave too few values to know a tail by. So a stream keeps some
of its past, and the first rows after the pause try it. If they disagree with it, all of it goes.
"""

from hq_sql.kernels.machine.instructions import floor, greater, lesser, sqrt
from hq_sql.kernels.machine.language import kernel
from hq_sql.kernels.rolling.adaptive.changes import FIRST_MEMORY, start_direct
from hq_sql.kernels.rolling.adaptive.moving import least_keep, set_spread
from hq_sql.kernels.rolling.adaptive.state import RUN, UNIT, Stream, series_of
from hq_sql.kernels.rolling.adaptive.tally import level_at, scale_weights, weight_of
from hq_sql.kernels.sketch.core.line import half_span

PAUSE = 0.25  # A gap of over two half-lives.
KEPT_ROWS = 100.0  # For each unit of the direct view's memory: enough for a p99.
REFERENCE_ROWS = 20.0  # Enough for a median and a spread.
TRIAL_ROWS = 24.0  # Enough to notice a shift of about one deviation.
VERDICT = 2.8  # Standard errors. Three values beyond all the past reach it.
GOLDEN = 0.6180339887498949


@kernel
def is_pause(stream: Stream, keep: float) -> bool:
    least = least_keep(stream.motion.rate)
    return keep < lesser(PAUSE, least) and least > stream.motion.rate and stream.direct.size > 0.0


@kernel
def begin_trial(stream: Stream, width: int, slow_keep: float) -> None:
    """Let a stream that was just refreshed forget what it can spare."""
    direct, moving, series = stream.direct, stream.moving, series_of(stream)
    direct.memory = lesser(direct.memory, FIRST_MEMORY)
    scale_weights(direct, direct.reference, lesser(REFERENCE_ROWS / weight_of(direct, direct.reference), 1.0))
    scale_weights(
        direct,
        direct.tally,
        greater(slow_keep, lesser(KEPT_ROWS * direct.memory / weight_of(direct, direct.tally), 1.0)),
    )
    keep = greater(slow_keep, lesser(KEPT_ROWS * FIRST_MEMORY / moving.weight, 1.0))
    moving.weight *= keep
    for k in range(width):
        series[k] *= keep
    stream.below, stream.finite, stream.above = stream.below * keep, stream.finite * keep, stream.above * keep
    stream.contest.moving_rest = stream.contest.direct_rest = 0.0
    stream.on_trial, stream.rank_sum, stream.distance_sum = 1.0, 0.0, 0.0


@kernel
def shows_change(stream: Stream, value: float) -> bool:
    """Whether the rows since the pause, with this finite one, disagree with the past."""
    direct, count = stream.direct, stream.batch.count + 1.0
    low, high = stream.batch.lowest, stream.batch.highest
    if weight_of(direct, direct.tally) >= TRIAL_ROWS:  # The recent range may still hold earlier levels.
        low, high = direct.knots[0], direct.knots[int(direct.size) - 1]
    if greater(half_span(high, value), half_span(value, low)) > half_span(low, high):
        return True
    # Tied values take turns over the ranks of their tie, which keeps the ranks uniform.
    below, turn = level_at(direct, direct.tally, value, 0.0), GOLDEN * stream.rows
    rank = below + (level_at(direct, direct.tally, value, 1.0) - below) * (turn - floor(turn))
    stream.rank_sum += rank - 0.5
    stream.distance_sum += abs(rank - 0.5) - 0.25
    errors = greater(abs(stream.rank_sum), 2.0 * abs(stream.distance_sum)) / sqrt(count / 12.0)
    return errors > VERDICT * (1.0 + 3.0 * stream.motion.persistence)


@kernel
def start_over(stream: Stream) -> None:
    """Keep only the rows since the pause. The shape stays, and the scale as a first guess."""
    motion, count, values = stream.motion, int(stream.batch.count), stream.batch.values + RUN
    motion.offset = motion.drift = stream.moving.fresh = stream.age = 0.0
    for i in range(count):
        motion.offset += (UNIT * values[i] - motion.last) / count
    motion.rate, motion.scale_rate, motion.surprise = 1.0 / count, greater(motion.scale_rate, 0.25), 0.0
    set_spread(motion, 0.0)
    start_direct(stream.direct)
