"""Rows going into a stream. Each moves the moving view at once, and is held for the next refresh."""

import math

from hq_sql.kernels.machine.instructions import address, copy, exp2, greater, lesser, view
from hq_sql.kernels.machine.language import Doubles, Struct, inline, kernel
from hq_sql.kernels.machine.stack import local
from hq_sql.kernels.rolling.adaptive.changes import ALARMS, start_direct, watch
from hq_sql.kernels.rolling.adaptive.contest import CALM, DIRECT_REST, judge
from hq_sql.kernels.rolling.adaptive.moving import (
    TRIAL,
    follow,
    has_rates,
    learn,
    move,
    set_rates,
    start_moving,
)
from hq_sql.kernels.rolling.adaptive.pauses import TRIAL_ROWS, begin_trial, shows_change, start_over
from hq_sql.kernels.rolling.adaptive.reader import Reader, is_resting, mark, read, read_anchors
from hq_sql.kernels.rolling.adaptive.shape import place_of
from hq_sql.kernels.rolling.adaptive.state import BATCH, RUN, SHAPE_MEMORY, STALE, Motion, Stream
from hq_sql.kernels.rolling.adaptive.steering import ANCHORS
from hq_sql.kernels.rolling.adaptive.tally import add_batch, weight_of

RANGE_ROWS = 1000.0  # The recent range covers at least these rows and the shape's memory, and up to twice.
PLAIN_KEEP = 0.5  # A row that keeps this much is no pause, and is clipped like any other.
MOTION_BYTES = Motion.nbytes

_motion = local(Motion)


class Clock(Struct):
    """What a row leaves of the weights before it."""

    half_life: float
    gap: float  # The last one between times, for which the next two hold.
    keep: float
    slow_keep: float


@inline
def set_gap(clock: Clock, gap: float) -> None:
    if gap != clock.gap:
        clock.gap, clock.slow_keep = gap, exp2(-gap / clock.half_life / SHAPE_MEMORY)
        clock.keep = clock.slow_keep ** int(SHAPE_MEMORY)


@kernel
def _read_views(stream: Stream, reader: Reader) -> None:
    read_anchors(stream, reader)
    read(stream, reader)
    mark(stream.held, reader, stream.motion, int(stream.held.count))


@kernel
def resume(stream: Stream, reader: Reader) -> None:
    """Make a reader ready for a stream, and a zeroed stream ready for rows."""
    if stream.rows == 0.0:
        stream.fading = 1.0
        start_moving(stream, reader.shape)
        start_direct(stream.direct)
    reader.shaped = 0
    _read_views(stream, reader)


@kernel
def _follow_range(stream: Stream, values: Doubles, count: int, fade: float) -> None:
    """Let the recent range forget old extremes, a generation at a time."""
    motion, low, high = stream.motion, stream.next_low, stream.next_high
    stream.least, stream.most = lesser(stream.least, motion.lowest), greater(stream.most, motion.highest)
    if stream.next_rows == 0.0:
        low = high = values[0]
    beyond = 0
    for i in range(count):
        beyond += (values[i] < low) | (values[i] > high)
    for i in range(count if beyond else 0):
        low, high = lesser(low, values[i]), greater(high, values[i])
    stream.next_low, stream.next_high = low, high
    stream.next_rows += count
    stream.next_fade += fade
    if stream.next_rows >= RANGE_ROWS and stream.next_fade >= SHAPE_MEMORY:
        motion.lowest, motion.highest, stream.next_rows, stream.next_fade = low, high, 0.0, 0.0


@kernel
def _tally(stream: Stream, reader: Reader, fade: float) -> None:
    """Hand the rows held, which spanned `fade` memories, to the direct view and the contest."""
    direct, contest = stream.direct, stream.contest
    values, count = stream.held.values + RUN, int(stream.held.count)
    if direct.size == 0.0:
        add_batch(direct, values, count, 0.0, True)
    elif contest.direct_rest > 0.0:
        contest.direct_rest -= 1.0
        if contest.direct_rest == 0.0:  # It catches up before it is judged again.
            add_batch(direct, values, count, math.exp(-DIRECT_REST * fade / direct.memory), True)
    else:
        keep = watch(stream, reader, fade)
        add_batch(direct, values, count, keep, contest.moving_rest % 4.0 == 0.0 or direct.memory < CALM)
        judge(stream, reader, fade)


@kernel
def _refresh(stream: Stream, reader: Reader) -> None:
    """Bring both views up to date with the rows held, and choose between them."""
    held, motion = stream.held, stream.motion
    count, values = int(held.count), held.values + RUN
    if count:
        fade = SHAPE_MEMORY * abs(math.log(greater(stream.fading, 1e-300)))  # Never -0, a divisor.
        _tally(stream, reader, fade)
        _follow_range(stream, values, count, fade)
        copy(held.values, held.values + count, 8 * RUN)
    if learn(stream, reader.shape):
        reader.shaped = 0
    stream.age += count
    stream.pending, stream.fading, stream.doubt, stream.pace = 0.0, 1.0, 0.0, motion.rate
    held.count = held.under = held.over = 0.0
    held.lowest, held.highest = motion.lowest, motion.highest
    _read_views(stream, reader)
    for anchor in range(0 if is_resting(stream) else ANCHORS):
        stream.moving.marks[anchor] = place_of(reader.u[anchor], 1.0)


@kernel
def pause(stream: Stream, reader: Reader, slow_keep: float) -> None:
    _refresh(stream, reader)
    begin_trial(stream, reader.shape.width, slow_keep)
    resume(stream, reader)


@kernel
def _batch_rows(stream: Stream) -> float:
    """The rows between refreshes: a small part of those that the views rest on."""
    if stream.doubt:
        return TRIAL_ROWS
    weight = greater(stream.moving.weight, weight_of(stream.direct))
    return float(lesser(lesser(stream.age / 4.0, weight / 8.0), lesser(stream.direct.stride, BATCH)))


@kernel
def _faded(weight: float) -> float:
    return weight if weight > 1e-9 else 0.0


@inline
def _hold(stream: Stream, reader: Reader, value: float, keep: float) -> bool:
    """Take a finite value, and tell whether it calls for a refresh."""
    held, entry = stream.held, int(stream.held.count)
    if stream.motion.rate == 0.0:
        stream.least = stream.most = value
        for i in range(RUN):
            held.values[i] = value
    changed = stream.doubt != 0.0 and shows_change(stream, value)
    if is_resting(stream):
        stream.motion.lowest = lesser(value, stream.motion.lowest)
        stream.motion.highest = greater(value, stream.motion.highest)
    else:
        follow(stream, value, keep)
    held.values[RUN + entry] = value
    held.count += 1.0
    held.under += value < reader.low_alarm
    held.over += value > reader.high_alarm
    if changed:
        start_over(stream)
    mark(held, reader, stream.motion, entry + 1)
    return changed or (greater(held.under, held.over) >= ALARMS and stream.doubt == 0.0)


@kernel
def take(stream: Stream, reader: Reader, value: float, keep: float, slow_keep: float) -> None:
    """Take a value that is not NaN."""
    due = math.isinf(value)
    if due or stream.below + stream.above > 0.0:
        stream.below = _faded(stream.below * slow_keep) + (value == -math.inf)
        stream.above = _faded(stream.above * slow_keep) + (value == math.inf)
        shifted = True  # The share of infinities moves with every row.
    else:
        shifted = False
    stream.finite *= slow_keep
    if not due:
        stream.finite += 1.0
        due = _hold(stream, reader, value, keep)
    stream.rows += 1.0
    stream.pending += 1.0
    stream.fading *= slow_keep
    if shifted:
        reader.shaped = lesser(reader.shaped, ANCHORS)
    if due or stream.pending >= _batch_rows(stream) or stream.fading < STALE or stream.moving.fresh == BATCH:
        _refresh(stream, reader)
    elif shifted:
        read(stream, reader)


@inline
def _cruise(
    stream: Stream, reader: Reader, values: Doubles, times: Doubles, rows: int, clock: Clock, rests: bool
) -> int:
    held, motion = stream.held, _motion()  # A copy that stays in registers.
    copy(motion, stream.motion, MOTION_BYTES)
    first, fresh, fading, finite = int(held.count), int(stream.moving.fresh), stream.fading, stream.finite
    low_alarm, high_alarm, keep, slow_keep = reader.low_alarm, reader.high_alarm, clock.keep, clock.slow_keep
    done, settled = 0, has_rates(motion, keep)
    while done < rows:
        value = values[done]
        if address(times):
            set_gap(clock, times[done] - stream.time)
            keep, slow_keep = clock.keep, clock.slow_keep
            if not (clock.gap >= 0.0 and keep >= PLAIN_KEEP):
                break
            settled = has_rates(motion, keep)
        if fading * slow_keep < STALE:
            break
        if not low_alarm <= value <= high_alarm:
            under = value < low_alarm
            if not abs(value) < math.inf or (held.under if under else held.over) + 1.0 >= ALARMS:
                break
            held.under, held.over = held.under + under, held.over + (not under)
        if address(times):
            stream.time = times[done]
        fading, finite = fading * slow_keep, finite * slow_keep + 1.0
        held.values[RUN + first + done] = value
        done += 1
        if rests:
            motion.lowest, motion.highest = lesser(value, motion.lowest), greater(value, motion.highest)
            reader.lows[first + done], reader.highs[first + done] = motion.lowest, motion.highest
        else:
            if not settled:
                set_rates(motion, keep)
                settled = has_rates(motion, keep)
            fresh += move(motion, value, False, stream.moving.notes + fresh)
            mark(held, reader, motion, first + done)
    copy(stream.motion, motion, MOTION_BYTES)
    held.count, stream.moving.fresh, stream.fading, stream.finite = first + done, fresh, fading, finite
    return done


@kernel
def cruise(stream: Stream, reader: Reader, values: Doubles, times: Doubles, rows: int, clock: Clock) -> int:
    """`take` for as many rows as need none of its checks and no refresh. Returns how many."""
    rests = is_resting(stream)
    if stream.below + stream.above + stream.doubt > 0.0 or (stream.moving.varied < TRIAL and not rests):
        return 0
    if stream.motion.rate > 0.5 or (clock.keep < PLAIN_KEEP and address(times) == 0):
        return 0
    rows = lesser(rows, math.ceil(_batch_rows(stream) - stream.pending) - 1)
    rows = lesser(rows, BATCH - 1 - int(stream.moving.fresh))
    if address(times):
        done = _cruise(stream, reader, values, times, rows, clock, rests)
    elif rests:  # The usual cases, each compiled without the others' branches.
        done = _cruise(stream, reader, values, view(0, Doubles), rows, clock, True)
    else:
        done = _cruise(stream, reader, values, view(0, Doubles), rows, clock, False)
    stream.rows += done
    stream.pending += done
    return done
