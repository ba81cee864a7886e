"""The refresh that ends a batch: both views learn its rows, and are judged and guarded."""

import math
from typing import Annotated

from hq_sql.kernels.machine.instructions import copy, greater, lesser
from hq_sql.kernels.machine.language import Doubles, Struct, kernel
from hq_sql.kernels.machine.stack import local
from hq_sql.kernels.rolling.adaptive.changes import follow_changes, start_direct
from hq_sql.kernels.rolling.adaptive.contest import judge
from hq_sql.kernels.rolling.adaptive.counting import WIDE, add_batch
from hq_sql.kernels.rolling.adaptive.forgetting import Range, drop_old_clusters, empty_old_gaps
from hq_sql.kernels.rolling.adaptive.guard import CALM_ODDS, CHECKED, CHECKS, Scale, has_gap, is_far, measure
from hq_sql.kernels.rolling.adaptive.moving import learn, relocate, start_moving
from hq_sql.kernels.rolling.adaptive.reader import (
    Reader,
    anchor_answer,
    direct_quantile,
    has_moving_zone,
    is_resting,
    read,
    read_anchors,
    record_entry,
    set_alarms,
)
from hq_sql.kernels.rolling.adaptive.shape import place_of
from hq_sql.kernels.rolling.adaptive.state import BATCH, RUN, SHAPE_MEMORY, UNIT, ZONES, Stream
from hq_sql.kernels.rolling.adaptive.steering import ANCHORS
from hq_sql.kernels.rolling.adaptive.tally import value_at
from hq_sql.kernels.sketch.core.line import between, half_span

RANGE_ROWS = 1000.0  # The recent range covers at least these rows and the shape's memory, and up to twice.
SETTLED = 4.0  # With this memory, the tally is trusted over a reference that differs by chance.
SAMPLED = 8  # A direct view that rests counts one row in so many.


class _Sample(Struct):
    values: Annotated[Doubles, BATCH // SAMPLED]
    weights: Annotated[Doubles, BATCH // SAMPLED]


class _Answers(Struct):
    checked: Annotated[Doubles, CHECKS]


_sample, _answers, _scale, _range = local(_Sample), local(_Answers), local(Scale), local(Range)


@kernel
def resume(stream: Stream, reader: Reader) -> None:
    """Make a reader ready for a stream, and a zeroed stream ready for rows."""
    if stream.rows == 0.0:
        stream.fading = stream.batch.unit = 1.0
        start_moving(stream, reader.shape)
        start_direct(stream.direct)
    reader.shaped = 0
    record_entry(stream.batch, reader, stream.motion, int(stream.batch.count))
    read_anchors(stream, reader)
    set_alarms(stream, reader)
    read(stream, reader)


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
def _drop_old_outliers(stream: Stream) -> None:
    """Keep both views out of the gap between the values of now and those of an incident that is over."""
    motion, current = stream.motion, _range()
    empty_old_gaps(stream.direct, current)
    low, high = current.low, current.high
    if stream.direct.memory >= SETTLED:  # A short memory's range says little of where a stream may wander.
        reach = WIDE * half_span(low, high)
        if half_span(high, motion.highest) > reach:
            motion.highest = greater(high, motion.lowest)
        if half_span(motion.lowest, low) > reach:
            motion.lowest = lesser(low, motion.highest)


@kernel
def _rest_moving_view(stream: Stream) -> None:
    """Count off a batch of its rest. It wakes where the reference is, and not while it could not answer."""
    direct, reference, contest, scale = stream.direct, stream.direct.reference, stream.contest, _scale()
    contest.moving_rest -= 1.0
    if contest.moving_rest == 0.0:
        measure(direct, scale)
        width = UNIT * value_at(direct, reference, 0.95) - UNIT * value_at(direct, reference, 0.05)
        relocate(stream.motion, stream.batch.values[RUN - 1 + int(stream.batch.count)], scale.median, width)
        contest.moving_rest = has_gap(direct)


@kernel
def _count_batch(stream: Stream, reader: Reader, fade: float) -> None:
    """Hand the batch, which spanned `fade` memories, to the direct view and the contest."""
    direct, contest, batch, sample = stream.direct, stream.contest, stream.batch, _sample()
    values, weights, count = batch.values + RUN, batch.weights, int(batch.count)
    judged = direct.size > 0.0 and contest.direct_rest == 0.0
    keep = (
        follow_changes(stream, reader.direct, reader.shares, fade)
        if judged
        else math.exp(-fade / direct.memory)
    )
    contest.direct_rest = greater(contest.direct_rest - 1.0, 0.0)
    # It counts every row before it is judged again, and where the guard has seen a far value.
    if contest.direct_rest > 0.0 and stream.guard.under + stream.guard.over == 0.0 and count >= 4 * SAMPLED:
        for i in range(count // SAMPLED):
            row = count - 1 - SAMPLED // 2 - SAMPLED * i
            sample.values[i], sample.weights[i] = values[row], SAMPLED * weights[row]
        values, weights, count = sample.values, sample.weights, count // SAMPLED
    add_batch(direct, values, weights, count, keep, 1.0 / batch.unit)
    if judged and is_resting(stream):
        _rest_moving_view(stream)
    elif judged:
        judge(stream, reader, fade)


@kernel
def _checked_answers(stream: Stream, reader: Reader, answers: Doubles) -> None:
    """The views' answers at CHECKED, which are the anchors and one more p in each tail."""
    for anchor in range(ANCHORS):
        answers[anchor + (anchor > 0) + (anchor == ANCHORS - 1)] = anchor_answer(stream, reader, anchor)
    for check in (1, CHECKS - 2):
        if has_moving_zone(stream):  # Near enough, and far cheaper than the shape's quantile.
            answers[check] = between(answers[check - 1], answers[check + 1], 0.5)
        else:
            answers[check] = direct_quantile(stream, CHECKED[check])


@kernel
def _apply_guard(stream: Stream, reader: Reader, scale: Scale) -> None:
    """A moving view that is far, or would smooth over a gap, gives way to the tally.

    A tally that is far gives way to the reference.
    """
    direct, guard, answers = stream.direct, stream.guard, _answers().checked
    guard.active, odds = 0.0, CALM_ODDS if direct.memory >= SETTLED else 1.0
    if has_moving_zone(stream):
        _checked_answers(stream, reader, answers)
        if not (is_far(direct, scale, answers, odds, True, guard) or has_gap(direct)):
            return
        for zone in range(ZONES):
            stream.contest.moving[zone] = 0.0
        stream.contest.direct_rest = 0.0
    _checked_answers(stream, reader, answers)
    if is_far(direct, scale, answers, odds, False, guard):
        guard.active = 1.0
        for check in range(CHECKS):
            answers[check] = direct_quantile(stream, CHECKED[check])
        is_far(direct, scale, answers, 1.0, False, guard)


@kernel
def refresh(stream: Stream, reader: Reader) -> None:
    """Bring both views up to date with the rows of the batch, and choose between them."""
    batch, motion, scale = stream.batch, stream.motion, _scale()
    count, values = int(batch.count), batch.values + RUN
    if count:
        fade = SHAPE_MEMORY * abs(math.log(greater(stream.fading, 1e-300)))  # Never -0, a divisor.
        _count_batch(stream, reader, fade)
        _follow_range(stream, values, count, fade)
        _drop_old_outliers(stream)
        copy(batch.values, batch.values + count, 8 * RUN)
    if learn(stream, reader.shape):
        reader.shaped = 0
    stream.age += count
    stream.pending, stream.fading, stream.on_trial, stream.pace = 0.0, 1.0, 0.0, motion.rate
    batch.count = batch.under = batch.over = 0.0
    batch.lowest, batch.highest = motion.lowest, motion.highest
    batch.unit = 1.0
    record_entry(batch, reader, motion, 0)
    stream.guard.wait = greater(stream.guard.wait - count, 0.0)
    guarded = stream.direct.size > 0.0 and stream.guard.wait == 0.0
    if guarded:
        measure(stream.direct, scale)
        drop_old_clusters(stream.direct, scale)
    read_anchors(stream, reader)
    if guarded:
        _apply_guard(stream, reader, scale)
    set_alarms(stream, reader)
    read(stream, reader)
    for anchor in range(0 if is_resting(stream) else ANCHORS):
        stream.moving.marks[anchor] = place_of(reader.u[anchor], 1.0)
