"""What Python calls of the adaptive EWGH: rows through streams, and questions to one stream."""

import math

from hq_sql.constants import Question
from hq_sql.errors import Fault
from hq_sql.kernels.ewgh import (
    SHAPE_MEMORY,
    STREAM_BYTES,
    TAIL,
    Stream,
    cdf_of,
    finite_share,
    fresh_of,
    observe,
    pdf_of,
    publish,
    quantile_of,
    refresh,
    start,
    steered,
)
from hq_sql.kernels.ewgh_shape import ROOM, Shape, attach, find_quantiles
from hq_sql.kernels.language import Doubles, Floats, Ints, Struct, export, kernel
from hq_sql.kernels.machine import address, clear, exp2, lesser, view


class Reader(Struct):
    """The quantiles wanted of a stream. Two more slots at the end hold the steered tails."""

    shape: Shape
    p: Doubles
    count: int
    levels: Doubles
    u: Doubles
    bounds: Doubles


READER_BYTES = Reader.nbytes


@export
def stream_words(width: int) -> int:
    """The size of a stream with its series, in doubles."""
    return STREAM_BYTES // 8 + width + width // 2


@export
def reader_words(count: int) -> int:
    """The scratch memory that reading `count` quantiles takes, in doubles."""
    return READER_BYTES // 8 + ROOM + 4 * (count + 2)


@export
def stream_is_sound(stream: Stream, width: int) -> int:
    """Whether a checkpoint's state is one that rows could have led to."""
    words, fresh = view(address(stream), Doubles), fresh_of(stream, width)
    sound = 0.0 <= stream.rows < 2.0**63 and stream.lowest <= stream.last <= stream.highest
    for i in range(STREAM_BYTES // 8 + width):
        sound &= math.isfinite(words[i]) and (stream.rows > 0.0 or words[i] == 0.0)
    for k in range(width):
        sound &= abs(fresh[k]) <= stream.fresh
    sizes = lesser(lesser(stream.scale, stream.usual), lesser(stream.up, stream.down))
    weights = lesser(lesser(stream.weight, stream.scale_weight), lesser(stream.below, stream.above))
    sound &= lesser(lesser(sizes, weights), stream.finite) >= 0.0 and 0.0 <= stream.fading <= 1.0
    if stream.rows > 0.0:
        sound &= stream.shape_weight >= 1.0 and stream.below + stream.finite + stream.above >= 1.0
        sound &= 0.0 < stream.low_factor < 3.0 and 0.0 < stream.high_factor < 3.0
    return 1 if sound else 0


@kernel
def _reader(scratch: Doubles, tables: Floats, width: int, p: Doubles, count: int) -> Reader:
    reader, rest = view(address(scratch), Reader), scratch + READER_BYTES // 8
    attach(reader.shape, tables, width, view((address(rest) + 63) & -64, Floats))
    reader.p, reader.count, reader.levels = p, count, rest + ROOM
    reader.u, reader.bounds = reader.levels + (count + 2), reader.levels + 2 * (count + 2)
    return reader


@kernel
def _read(stream: Stream, reader: Reader) -> None:
    count, levels = reader.count, reader.levels
    for i in range(count):
        levels[i] = steered(stream, finite_share(stream, reader.p[i]))
    levels[count], levels[count + 1] = steered(stream, TAIL), steered(stream, 1.0 - TAIL)
    find_quantiles(reader.shape, levels, count + 2, reader.u, reader.bounds)


@kernel
def _resume(stream: Stream, reader: Reader) -> None:
    if stream.rows == 0.0:
        start(stream, reader.shape)
    publish(stream, reader.shape)
    _read(stream, reader)


@kernel
def _step(stream: Stream, reader: Reader, value: float, keep: float, slow_keep: float) -> None:
    if observe(stream, reader.shape, value, keep, slow_keep):
        refresh(stream, reader.shape)
        _read(stream, reader)
        stream.low_tail, stream.high_tail = reader.u[reader.count], reader.u[reader.count + 1]
    elif stream.below + stream.above > 0.0:
        _read(stream, reader)  # The share of infinities moves with every row.


@kernel
def _roll(
    stream: Stream,
    reader: Reader,
    values: Doubles,
    times: Doubles,
    rows: int,
    decay: float,
    rank: bool,
    least: int,
    out: Doubles,
) -> int:
    """`decay` is alpha, or a half-life where there are times."""
    keep, slow_keep = 1.0 - decay, (1.0 - decay) ** (1.0 / SHAPE_MEMORY)
    before, gap = math.nan, math.nan
    count = 1 if rank else reader.count
    _resume(stream, reader)
    for row in range(rows):
        value, answers = values[row], out + row * count
        if address(times) and not math.isnan(value):
            if not math.isfinite(times[row]):
                return Fault.NULL_TIME
            if times[row] < before:
                return Fault.BACKWARD_TIME
            if times[row] - before != gap:
                gap = times[row] - before if stream.rows else 0.0
                keep, slow_keep = exp2(-gap / decay), exp2(-gap / decay / SHAPE_MEMORY)
            before = times[row]
        known = not math.isnan(value)
        if rank:
            answers[0] = cdf_of(stream, reader.shape, value) if known and stream.rows >= least else math.nan
        if known:
            _step(stream, reader, value, keep, slow_keep)
        for i in range(reader.count):
            answers[i] = (
                quantile_of(stream, reader.p[i], reader.u[i]) if known and stream.rows >= least else math.nan
            )
    return 0


@export
def roll_adaptive(
    state: Doubles,
    tables: Floats,
    width: int,
    scratch: Doubles,
    values: Doubles,
    times: Doubles,
    spans: Ints,
    groups: int,
    decays: Doubles,
    p: Doubles,
    count: int,
    rank: int,
    least: int,
    out: Doubles,
) -> int:
    """Give each row its group's `count` quantiles, or its rank. Only the first group resumes `state`."""
    for group in range(groups):
        first, rows = spans[2 * group], spans[2 * group + 1] - spans[2 * group]
        if group:
            clear(state, 8 * stream_words(width))
        reader = _reader(scratch, tables, width, p + group * count, count)
        when = times + first if address(times) else times
        stream = view(address(state), Stream)
        fault = (
            _roll(stream, reader, values + first, when, rows, decays[group], rank != 0, least, out)
            if rows
            else 0
        )
        if fault:
            return fault
        out = out + rows * (1 if rank else count)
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
