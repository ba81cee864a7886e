"""How native callers run rows through a stream: open a roller, fill in its fields, and roll."""

import math

from hq_sql.kernels.machine.instructions import address, calloc, clear, free, view
from hq_sql.kernels.machine.language import Doubles, Floats, Struct, export, kernel
from hq_sql.kernels.rolling.pauses import is_pause
from hq_sql.kernels.rolling.reader import Reader, cdf_at, quantiles_at, reader_words, set_up_reader
from hq_sql.kernels.rolling.shape import ROOM, shape_tables
from hq_sql.kernels.rolling.state import SHAPE_MEMORY, STREAM_BYTES, Stream
from hq_sql.kernels.rolling.stream import Clock, cruise, pause, resume, set_gap, take
from hq_sql.native.constants import ROLLING_CELLS
from hq_sql.native.faults import Fault


class Roller(Struct):
    """A stream and the rows on their way through it. The caller sets the fields down to `ranks`."""

    decay: float  # Alpha, or a half-life where there are times.
    least: int  # Rows have no answer until this many values have gone in.
    p: Doubles
    count: int
    values: Doubles  # NaN stands for null.
    times: Doubles  # Or null, to decay by rows.
    quantiles: Doubles  # `count` for each row. NaN stands for no answer.
    ranks: Doubles  # One for each row, or null.
    stream: int  # The address of its state.
    clock: Clock
    reader: Reader  # Its arrays follow.


ROLLER_BYTES = Roller.nbytes


@export
def stream_words(width: int) -> int:
    """The size of a stream with its series, in doubles."""
    return STREAM_BYTES // 8 + width


@export
def roller_words(width: int, most: int) -> int:
    """The size of a roller for up to `most` quantiles a row, without its stream and tables."""
    return ROLLER_BYTES // 8 + reader_words(width, most)


@export
def set_up_roller(roller: Roller, tables: Floats, width: int, most: int, least: int) -> None:
    roller.least = least
    set_up_reader(roller.reader, tables, width, most, view(address(roller) + ROLLER_BYTES, Doubles))


@kernel
def open_roller(order: int, most: int) -> int:
    """The address of a roller for up to `most` quantiles a row, or 0 without memory."""
    width = (order + 32) // 32 * 32
    words = roller_words(width, most) + stream_words(width) + 3 * ROOM
    memory = calloc(8 * words + 4 * (2 * ROLLING_CELLS + 3) * width, 1)
    if memory:
        roller, tables = view(memory, Roller), view(memory + 8 * words, Floats)
        shape_tables(order + 1, width, tables, view(memory, Doubles) + (words - 3 * ROOM))
        set_up_roller(roller, tables, width, most, 1)
        roller.stream = memory + 8 * roller_words(width, most)
    return memory


@kernel
def close_roller(roller: Roller) -> None:
    free(address(roller))


@kernel
def restart(roller: Roller) -> None:
    """Begin another stream."""
    clear(view(roller.stream, Doubles), 8 * stream_words(roller.reader.shape.width))


@kernel
def slow_keep_of(alpha: float) -> float:
    return float((1.0 - alpha) ** (1.0 / SHAPE_MEMORY))


@kernel
def _cruise(roller: Roller, stream: Stream, row: int, stop: int) -> int:
    reader, entry, values, times = roller.reader, int(stream.held.count), roller.values + row, roller.times
    if address(times):
        times = times + row
    done = cruise(stream, reader, values, times, stop - row, roller.clock)
    if done:
        quantiles_at(stream, reader, entry + 1, done, roller.quantiles + row * roller.count)
        for i in range(done if address(roller.ranks) else 0):
            roller.ranks[row + i] = cdf_at(stream, reader, entry + i, values[i])
    return done


@kernel
def roll_rows(roller: Roller, rows: int) -> int:
    """Take the stream's next rows and answer each. Returns a `Fault`, or 0."""
    stream, reader, times, count = view(roller.stream, Stream), roller.reader, roller.times, roller.count
    reader.p, reader.count = roller.p, count
    resume(stream, reader)
    row, clock = 0, roller.clock
    clock.half_life, clock.gap = roller.decay, math.nan
    if address(times) == 0:
        clock.keep, clock.slow_keep = 1.0 - roller.decay, slow_keep_of(roller.decay)
    while row < rows:
        if stream.rows >= roller.least:
            row += _cruise(roller, stream, row, rows - 1)
        value, out = roller.values[row], roller.quantiles + row * count
        present = not math.isnan(value)
        if address(roller.ranks):
            known = present and stream.rows >= roller.least
            roller.ranks[row] = cdf_at(stream, reader, int(stream.held.count), value) if known else math.nan
        paused = False
        if present and address(times):
            if not math.isfinite(times[row]):
                return Fault.NULL_TIME
            elapsed = times[row] - stream.time if stream.rows else 0.0
            if elapsed < 0.0:
                return Fault.BACKWARD_TIME
            set_gap(clock, elapsed)
            stream.time, paused = times[row], is_pause(stream, clock.keep)
        if paused:
            pause(stream, reader, clock.slow_keep)
        if present:
            take(stream, reader, value, clock.keep, 1.0 if paused else clock.slow_keep)
        if present and stream.rows >= roller.least:
            quantiles_at(stream, reader, int(stream.held.count), 1, out)
        else:
            for i in range(count):
                out[i] = math.nan
        row += 1
    return 0
