"""What Python calls of the adaptive EWGH: rows through streams, and questions to one stream."""

import math

from hq_sql.kernels.machine.instructions import address, clear, exp2, floor, greater, lesser, view
from hq_sql.kernels.machine.language import Bytes, Doubles, Floats, Ints, Struct, export, inline, kernel
from hq_sql.kernels.rolling.shape import ROOM, Shape, attach, find_quantiles, place_of
from hq_sql.kernels.rolling.steering import ANCHORS, level_of
from hq_sql.kernels.rolling.stream import (
    BATCH,
    SHAPE_MEMORY,
    STREAM_BYTES,
    Stream,
    cdf_of,
    cruise,
    finite_share,
    levels_of,
    marks_of,
    observe,
    pdf_of,
    plain_quantiles,
    publish,
    quantile_of,
    refresh,
    start,
)
from hq_sql.native.constants import Question
from hq_sql.native.faults import Fault


class Reader(Struct):
    """The quantiles wanted of a stream. Further slots at the end hold the anchors'."""

    shape: Shape
    p: Doubles
    count: int
    levels: Doubles
    u: Doubles
    bounds: Doubles


class Run(Struct):
    """Rows on their way through streams."""

    values: Doubles
    times: Doubles
    decay: float  # Alpha, or a half-life where there are times.
    before: float  # The last time.
    ranks: int  # 1 if ranks are wanted in place of quantiles.
    least: int
    out: Doubles
    known: Bytes


# Scratch memory holds a `Run`, a `Reader` and then the reader's arrays.
RUN_BYTES, HEAD_WORDS = Run.nbytes, (Run.nbytes + Reader.nbytes) // 8


@export
def stream_words(width: int) -> int:
    """The size of a stream with its series, in doubles."""
    return STREAM_BYTES // 8 + 2 * ANCHORS + 2 + 2 * BATCH + width


@export
def reader_words(count: int) -> int:
    """The scratch memory that reading `count` quantiles takes, in doubles."""
    return HEAD_WORDS + ROOM + 4 * (count + ANCHORS)


@export
def stream_is_sound(stream: Stream, width: int) -> int:
    """Whether a checkpoint's state is one that rows could have led to."""
    words = view(address(stream), Doubles)
    sound = 0.0 <= stream.rows < 2.0**63 and stream.lowest <= stream.highest
    for i in range(stream_words(width)):
        sound &= math.isfinite(words[i]) and (stream.rows > 0.0 or words[i] == 0.0)
    sound &= 0.0 <= stream.fresh <= stream.pending < BATCH and stream.pending == floor(stream.pending)
    sizes = lesser(lesser(stream.scale, stream.usual), lesser(stream.up, stream.down))
    weights = lesser(lesser(stream.rate, stream.scale_rate), lesser(stream.below, stream.above))
    sound &= lesser(lesser(sizes, weights), stream.finite) >= 0.0 and 0.0 <= stream.fading <= 1.0
    sound &= greater(stream.rate, stream.scale_rate) <= 1.0
    if stream.rows > 0.0:
        sound &= stream.shape_weight >= 1.0 and stream.below + stream.finite + stream.above >= 1.0
        levels = levels_of(stream)
        sound &= levels[0] == 0.0 and levels[ANCHORS + 1] == 1.0 and 0.0 <= stream.persistence <= 1.0
        for i in range(ANCHORS + 1):
            sound &= levels[i] <= levels[i + 1]
    return 1 if sound else 0


@kernel
def _reader(scratch: Doubles, tables: Floats, width: int, p: Doubles, count: int) -> Reader:
    reader, rest = view(address(scratch) + RUN_BYTES, Reader), scratch + HEAD_WORDS
    attach(reader.shape, tables, width, view((address(rest) + 63) & -64, Floats))
    reader.p, reader.count, reader.levels = p, count, rest + ROOM
    reader.u, reader.bounds = reader.levels + (count + ANCHORS), reader.levels + 2 * (count + ANCHORS)
    return reader


@kernel
def _read(stream: Stream, reader: Reader) -> None:
    count, levels, steered = reader.count, reader.levels, levels_of(stream)
    for i in range(count):
        levels[i] = level_of(steered, finite_share(stream, reader.p[i]))
    for anchor in range(ANCHORS):
        levels[count + anchor] = steered[anchor + 1]
    find_quantiles(reader.shape, levels, count + ANCHORS, reader.u, reader.bounds)


@kernel
def _resume(stream: Stream, reader: Reader) -> None:
    if stream.rows == 0.0:
        start(stream, reader.shape)
    publish(stream, reader.shape)
    _read(stream, reader)


@inline
def _step(stream: Stream, reader: Reader, value: float, keep: float, slow_keep: float) -> None:
    if observe(stream, value, keep, slow_keep):
        refresh(stream, reader.shape)
        _read(stream, reader)
        for anchor in range(ANCHORS):
            marks_of(stream)[anchor] = place_of(reader.u[reader.count + anchor], 1.0)
    elif stream.below + stream.above > 0.0:
        _read(stream, reader)  # The share of infinities moves with every row.


@kernel
def _cruise(
    stream: Stream, reader: Reader, values: Doubles, rows: int, keep: float, slow_keep: float, out: Doubles
) -> int:
    if reader.count == 1:  # The usual case, compiled without a loop over quantiles.
        return cruise(stream, values, rows, keep, slow_keep, reader.u, 1, out)
    return cruise(stream, values, rows, keep, slow_keep, reader.u, reader.count, out)


@kernel
def _roll(stream: Stream, reader: Reader, run: Run, first: int, stop: int) -> int:
    values, times, out, known, least = run.values, run.times, run.out, run.known, run.least
    p, u, count, ranks = reader.p, reader.u, reader.count, run.ranks
    keep, slow_keep, gap = 1.0 - run.decay, (1.0 - run.decay) ** (1.0 / SHAPE_MEMORY), math.nan
    inner = True
    for i in range(count):
        inner &= 0.0 < p[i] < 1.0
    _resume(stream, reader)
    row, plain = first, inner and not ranks and address(times) == 0
    while row < stop:
        if plain and stream.rows >= least:
            done = _cruise(stream, reader, values + row, stop - row - 1, keep, slow_keep, out)
            for i in range(done if count else 0):
                known[i] = True
            row, known, out = row + done, known + (done if count else 0), out + done * count
        value = values[row]
        present = answered = not math.isnan(value)
        if present and address(times):
            if not (run.before <= times[row] and math.isfinite(times[row])):
                return Fault.BACKWARD_TIME if math.isfinite(times[row]) else Fault.NULL_TIME
            if times[row] - run.before != gap:
                gap = times[row] - run.before if stream.rows else 0.0
                keep, slow_keep = exp2(-gap / run.decay), exp2(-gap / run.decay / SHAPE_MEMORY)
            run.before = times[row]
        if ranks:
            answered &= stream.rows >= least
            out[0] = cdf_of(stream, reader.shape, value) if answered else math.nan
        if present:
            _step(stream, reader, value, keep, slow_keep)
        answered &= stream.rows >= least
        if answered and inner and stream.below + stream.above == 0.0:
            plain_quantiles(stream, u, count, out)
        else:
            for i in range(count):
                out[i] = quantile_of(stream, p[i], u[i]) if answered else math.nan
        if count or ranks:
            known[0], known, out = answered, known + 1, out + (count + ranks)
        row += 1
    run.out, run.known = out, known
    return 0


@export
def roll_adaptive(
    state: Doubles,
    tables: Floats,
    width: int,
    scratch: Doubles,
    values: Doubles,
    times: Doubles,
    unanswered: int,
    spans: Ints,
    groups: int,
    decays: Doubles,
    p: Doubles,
    count: int,
    ranks: int,
    least: int,
    out: Doubles,
    known: Bytes,
) -> int:
    """Give each row its group's `count` quantiles, or its rank, and mark in `known` that it has them.

    Only the first group resumes `state`. The first `unanswered` rows of each get no place in `out`.
    """
    stream, run = view(address(state), Stream), view(address(scratch), Run)
    run.values, run.times, run.least, run.out, run.known = values, times, least, out, known
    for group in range(groups):
        first, stop = spans[2 * group], spans[2 * group + 1]
        if group:
            clear(state, 8 * stream_words(width))
        run.decay, run.before, run.ranks, fault = decays[group], -math.inf, 0, 0
        if unanswered:
            fault = _roll(stream, _reader(scratch, tables, width, p, 0), run, first, first + unanswered)
        run.ranks, reader = ranks, _reader(scratch, tables, width, p + group * count, count)
        fault = fault or (_roll(stream, reader, run, first + unanswered, stop) if stop > first else 0)
        if fault:
            return fault
    return 0


@export
def ask_adaptive(
    stream: Stream,
    tables: Floats,
    width: int,
    scratch: Doubles,
    question: int,
    args: Doubles,
    count: int,
    out: Doubles,
) -> None:
    """Quantiles, or the CDF or density, of a stream that has rows."""
    reader = _reader(scratch, tables, width, args, count if question == Question.QUANTILE else 0)
    _resume(stream, reader)
    for i in range(count):
        if question == Question.QUANTILE:
            out[i] = quantile_of(stream, args[i], reader.u[i])
        elif not math.isnan(args[i]):
            shape = reader.shape
            out[i] = (
                cdf_of(stream, shape, args[i]) if question == Question.CDF else pdf_of(stream, shape, args[i])
            )
