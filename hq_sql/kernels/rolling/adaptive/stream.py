"""Rows going into a stream. Each moves the moving view at once, and waits in the batch for a refresh."""

import math

from hq_sql.kernels.machine.instructions import address, copy, exp2, greater, lesser, view
from hq_sql.kernels.machine.language import Doubles, Struct, inline, kernel
from hq_sql.kernels.machine.stack import local
from hq_sql.kernels.rolling.adaptive.changes import ALARMS
from hq_sql.kernels.rolling.adaptive.guard import must_look
from hq_sql.kernels.rolling.adaptive.moving import follow, has_rates, move, set_rates
from hq_sql.kernels.rolling.adaptive.pauses import TRIAL_ROWS, begin_trial, shows_change, start_over
from hq_sql.kernels.rolling.adaptive.reader import Reader, is_resting, read, record_entry
from hq_sql.kernels.rolling.adaptive.refresh import refresh, resume
from hq_sql.kernels.rolling.adaptive.state import BATCH, RUN, SHAPE_MEMORY, STALE, Motion, Stream
from hq_sql.kernels.rolling.adaptive.steering import ANCHORS
from hq_sql.kernels.rolling.adaptive.tally import weight_of

LEAST_KEEP = 1e-30  # So that weights which grow stay finite.
PLAIN_KEEP = 0.5  # A row that keeps this much is no pause.
MOTION_BYTES = Motion.nbytes

_motion = local(Motion)


class Clock(Struct):
    """What a row leaves of the weights before it."""

    half_life: float
    gap: float  # The last one between times, for which the rest hold.
    keep: float
    slow_keep: float
    growth: float  # 1 / keep


@inline
def set_gap(clock: Clock, gap: float) -> None:
    if gap != clock.gap:
        clock.gap, clock.slow_keep = gap, exp2(-gap / clock.half_life / SHAPE_MEMORY)
        clock.keep = clock.slow_keep ** int(SHAPE_MEMORY)
        clock.growth = 1.0 / greater(clock.keep, LEAST_KEEP)


@inline
def set_alpha(clock: Clock, alpha: float) -> None:
    clock.keep, clock.slow_keep = 1.0 - alpha, (1.0 - alpha) ** (1.0 / SHAPE_MEMORY)
    clock.growth = 1.0 / greater(clock.keep, LEAST_KEEP)


@kernel
def pause(stream: Stream, reader: Reader, clock: Clock) -> None:
    """Forget as much as a pause allows. The row after it then decays only the location and scale."""
    refresh(stream, reader)
    begin_trial(stream, reader.shape.width, clock.slow_keep)
    clock.gap, clock.slow_keep, clock.growth = math.nan, 1.0, 1.0
    resume(stream, reader)


@kernel
def _batch_rows(stream: Stream) -> float:
    """The rows between refreshes: a small part of those that the views rest on."""
    if stream.on_trial:
        return TRIAL_ROWS
    weight = greater(stream.moving.weight, weight_of(stream.direct, stream.direct.tally))
    return float(lesser(lesser(stream.age / 4.0, weight / 8.0), lesser(stream.direct.stride, BATCH)))


@kernel
def _faded(weight: float) -> float:
    return weight if weight > 1e-9 else 0.0


@inline
def _take_finite(stream: Stream, reader: Reader, value: float, keep: float, weight: float) -> bool:
    """Take a finite value, and tell whether it calls for a refresh."""
    batch, entry = stream.batch, int(stream.batch.count)
    if stream.motion.rate == 0.0:
        stream.least = stream.most = value
        for i in range(RUN):
            batch.values[i] = value
    changed = stream.on_trial != 0.0 and shows_change(stream, value)
    if is_resting(stream):
        stream.motion.lowest = lesser(value, stream.motion.lowest)
        stream.motion.highest = greater(value, stream.motion.highest)
    else:
        follow(stream, value, keep)
    batch.values[RUN + entry], batch.weights[entry] = value, weight
    alarmed = must_look(stream.guard, value, weight)
    batch.count += 1.0
    batch.under += value < reader.low_alarm
    batch.over += value > reader.high_alarm
    if changed:
        start_over(stream)
    record_entry(batch, reader, stream.motion, entry + 1)
    return changed or ((alarmed or greater(batch.under, batch.over) >= ALARMS) and stream.on_trial == 0.0)


@kernel
def take(stream: Stream, reader: Reader, value: float, clock: Clock, weight: float) -> None:
    """Take a value that is not NaN. Its weight in the reference is under 1 if it is late."""
    due, slow_keep = math.isinf(value), clock.slow_keep
    stream.batch.unit *= clock.growth
    if due or stream.below + stream.above > 0.0:
        stream.below = _faded(stream.below * slow_keep) + (value == -math.inf)
        stream.above = _faded(stream.above * slow_keep) + (value == math.inf)
        shifted = True  # The share of infinities moves with every row.
    else:
        shifted = False
    stream.finite *= slow_keep
    if not due:
        stream.finite += 1.0
        due = _take_finite(stream, reader, value, clock.keep, weight * stream.batch.unit)
    stream.rows += 1.0
    stream.pending += 1.0
    stream.fading *= slow_keep
    if shifted:
        reader.shaped = lesser(reader.shaped, ANCHORS)
    if due or stream.pending >= _batch_rows(stream) or stream.fading < STALE or stream.moving.fresh == BATCH:
        refresh(stream, reader)
    elif shifted:
        read(stream, reader)


@inline
def _take_run(
    stream: Stream, reader: Reader, values: Doubles, times: Doubles, rows: int, clock: Clock, rests: bool
) -> int:
    batch, motion = stream.batch, _motion()  # A copy that stays in registers.
    copy(motion, stream.motion, MOTION_BYTES)
    first, fresh, fading, finite = int(batch.count), int(stream.moving.fresh), stream.fading, stream.finite
    low_alarm, high_alarm, keep, slow_keep = reader.low_alarm, reader.high_alarm, clock.keep, clock.slow_keep
    done, settled, guard = 0, has_rates(motion, keep), stream.guard
    unit, growth, total, deadline = batch.unit, clock.growth, guard.total, guard.deadline
    low, high = greater(low_alarm, guard.low), lesser(high_alarm, guard.high)
    while done < rows:
        value = values[done]
        if address(times):
            set_gap(clock, times[done] - stream.time)
            keep, slow_keep, growth = clock.keep, clock.slow_keep, clock.growth
            if not (clock.gap >= 0.0 and keep >= PLAIN_KEEP):
                break
            settled = has_rates(motion, keep)
        weight = unit * growth
        if fading * slow_keep < STALE or total + weight > deadline:
            break
        if not low <= value <= high:
            under = value < low_alarm
            if not guard.low <= value <= guard.high or (batch.under if under else batch.over) + 1.0 >= ALARMS:
                break
            batch.under, batch.over = batch.under + under, batch.over + (not under)
        unit, total, batch.weights[first + done] = weight, total + weight, weight
        if address(times):
            stream.time = times[done]
        fading, finite = fading * slow_keep, finite * slow_keep + 1.0
        batch.values[RUN + first + done] = value
        done += 1
        if rests:
            motion.lowest, motion.highest = lesser(value, motion.lowest), greater(value, motion.highest)
            reader.lows[first + done], reader.highs[first + done] = motion.lowest, motion.highest
        else:
            if not settled:
                set_rates(motion, keep)
                settled = has_rates(motion, keep)
            fresh += move(motion, value, stream.moving.residuals + fresh)
            record_entry(batch, reader, motion, first + done)
    copy(stream.motion, motion, MOTION_BYTES)
    batch.unit, guard.total = unit, total
    batch.count, stream.moving.fresh, stream.fading, stream.finite = first + done, fresh, fading, finite
    return done


@kernel
def take_run(stream: Stream, reader: Reader, values: Doubles, times: Doubles, rows: int, clock: Clock) -> int:
    """`take` for as many rows as need none of its checks and no refresh. Returns how many."""
    rests = is_resting(stream)
    if stream.below + stream.above + stream.on_trial > 0.0:
        return 0
    if not 0.0 < stream.motion.rate <= 0.5 or (clock.keep < PLAIN_KEEP and address(times) == 0):
        return 0
    rows = lesser(rows, math.ceil(_batch_rows(stream) - stream.pending) - 1)
    rows = lesser(rows, BATCH - 1 - int(stream.moving.fresh))
    if address(times):
        done = _take_run(stream, reader, values, times, rows, clock, rests)
    elif rests:  # The usual cases, each compiled without the others' branches.
        done = _take_run(stream, reader, values, view(0, Doubles), rows, clock, True)
    else:
        done = _take_run(stream, reader, values, view(0, Doubles), rows, clock, False)
    stream.rows += done
    stream.pending += done
    return done
