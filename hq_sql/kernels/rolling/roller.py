"""How native callers run rows through a stream: open a roller, fill in its fields, and roll."""

import math
from typing import Annotated

from hq_sql.kernels.machine.instructions import address, calloc, clear, exp2, free, greater, view
from hq_sql.kernels.machine.language import Doubles, Floats, Ints, Struct, export, inline, kernel
from hq_sql.kernels.machine.stack import local
from hq_sql.kernels.rolling.adaptive.pauses import is_pause
from hq_sql.kernels.rolling.adaptive.reader import Reader, cdf_at, quantiles_at, reader_words, set_up_reader
from hq_sql.kernels.rolling.adaptive.refresh import resume
from hq_sql.kernels.rolling.adaptive.shape import ROOM, shape_tables
from hq_sql.kernels.rolling.adaptive.state import STREAM_BYTES, Stream
from hq_sql.kernels.rolling.adaptive.stream import Clock, pause, set_alpha, set_gap, take, take_run
from hq_sql.kernels.rolling.decayed import (
    BLOCK,
    DECAYED_BYTES,
    Decayed,
    Merged,
    append,
    append_run,
    compact,
    decayed_quantile,
    decayed_share,
    has_room,
    merge_block,
    new_merged,
    scale_down,
    walk_quantiles,
    weight_at,
)
from hq_sql.native.constants import LATE_HALF_LIVES, ROLLING_CELLS, TIME_ROUNDING, Method
from hq_sql.native.faults import Fault

FEW_ROWS = 8  # A search for each is quicker than a walk along their block.


class Roller(Struct):
    """A stream and the rows on their way through it. The caller sets the fields down to `ranks`."""

    method: int  # A `Method`.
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


class _Places(Struct):
    rows: Annotated[Ints, BLOCK]  # The caller's row for each of a block's.


ROLLER_BYTES = Roller.nbytes
_places = local(_Places)


@export
def state_words(method: int, width: int) -> int:
    """The size of a stream's state, in doubles."""
    return DECAYED_BYTES // 8 if method == Method.DECAYED else STREAM_BYTES // 8 + width


@export
def roller_words(width: int, most: int) -> int:
    """The size of a roller for up to `most` quantiles a row, without its stream and tables."""
    return ROLLER_BYTES // 8 + reader_words(width, most)


@export
def set_up_roller(roller: Roller, method: int, tables: Floats, width: int, most: int, least: int) -> None:
    roller.method, roller.least = method, least
    set_up_reader(roller.reader, tables, width, most, view(address(roller) + ROLLER_BYTES, Doubles))


@kernel
def open_roller(order: int, most: int) -> int:
    """The address of a roller for up to `most` quantiles a row, or 0 without memory."""
    width = (order + 32) // 32 * 32
    state = greater(state_words(Method.ADAPTIVE, width), state_words(Method.DECAYED, width))
    words = roller_words(width, most) + state + 3 * ROOM
    memory = calloc(8 * words + 4 * (2 * ROLLING_CELLS + 3) * width, 1)
    if memory:
        roller, tables = view(memory, Roller), view(memory + 8 * words, Floats)
        shape_tables(order + 1, width, tables, view(memory, Doubles) + (words - 3 * ROOM))
        set_up_roller(roller, Method.ADAPTIVE, tables, width, most, 1)
        roller.stream = memory + 8 * roller_words(width, most)
    return memory


@kernel
def close_roller(roller: Roller) -> None:
    free(address(roller))


@kernel
def restart(roller: Roller) -> None:
    """Begin another stream."""
    clear(view(roller.stream, Doubles), 8 * state_words(roller.method, roller.reader.shape.width))


@inline
def _time_fault(time: float, latest: float, half_life: float) -> int:
    if not math.isfinite(time):
        return Fault.NULL_TIME
    too_late = latest - time > LATE_HALF_LIVES * half_life + TIME_ROUNDING * abs(latest)
    return Fault.BACKWARD_TIME.value if too_late else 0


@kernel
def _answer_run(roller: Roller, stream: Stream, row: int, stop: int) -> int:
    reader, entry, values, times = roller.reader, int(stream.batch.count), roller.values + row, roller.times
    if address(times):
        times = times + row
    done = take_run(stream, reader, values, times, stop - row, roller.clock)
    if done:
        quantiles_at(stream, reader, entry + 1, done, roller.quantiles + row * roller.count)
        for i in range(done if address(roller.ranks) else 0):
            roller.ranks[row + i] = cdf_at(stream, reader, entry + i, values[i], 0.5)
    return done


@kernel
def _roll_adaptive(roller: Roller, rows: int) -> int:
    stream, reader, times, count = view(roller.stream, Stream), roller.reader, roller.times, roller.count
    reader.p, reader.count = roller.p, count
    resume(stream, reader)
    row, clock = 0, roller.clock
    clock.half_life, clock.gap = roller.decay, math.nan
    if address(times) == 0:
        set_alpha(clock, roller.decay)
    while row < rows:
        if stream.rows >= roller.least:
            row += _answer_run(roller, stream, row, rows - 1)
        value, out = roller.values[row], roller.quantiles + row * count
        present = not math.isnan(value)
        if address(roller.ranks):
            known = present and stream.rows >= roller.least
            roller.ranks[row] = (
                cdf_at(stream, reader, int(stream.batch.count), value, 0.5) if known else math.nan
            )
        paused, weight = False, 1.0
        if present and address(times):
            latest = stream.time if stream.rows else times[row]
            fault = _time_fault(times[row], latest, roller.decay)
            if fault:
                return fault
            set_gap(clock, greater(times[row] - latest, 0.0))
            stream.time, paused = greater(times[row], latest), is_pause(stream, clock.keep)
            weight = exp2((times[row] - stream.time) / roller.decay)
        if paused:
            pause(stream, reader, clock)
        if present:
            take(stream, reader, value, clock, weight)
        if present and stream.rows >= roller.least:
            quantiles_at(stream, reader, int(stream.batch.count), 1, out)
        else:
            for i in range(count):
                out[i] = math.nan
        row += 1
    return 0


@kernel
def _answer_block(roller: Roller, state: Decayed, merged: Merged, first: int, places: Ints) -> None:
    """Answer the rows of the block from `first` on."""
    for j in range(roller.count if first < state.waiting else 0):
        if 0.0 < roller.p[j] < 1.0:
            walk_quantiles(state, merged, roller.p[j], first, places, roller.quantiles + j, roller.count)


@kernel
def _roll_decayed(roller: Roller, rows: int) -> int:
    """Rows are taken until the block is full, and then answered together."""
    state, merged, places = view(roller.stream, Decayed), new_merged(), _places().rows
    values, times, ranks, count, p = roller.values, roller.times, roller.ranks, roller.count, roller.p
    growth, first, fault, ends = 1.0 / (1.0 - roller.decay), state.waiting, 0, False
    for j in range(count):
        ends |= p[j] == 0.0 or p[j] == 1.0
    plain, row = address(times) == 0 and address(ranks) == 0 and not ends and rows >= FEW_ROWS, -1
    while row + 1 < rows:
        row += 1
        if plain and state.rows >= roller.least:  # The usual case, in a tight loop.
            start = state.waiting
            for i in range(append_run(state, values + row, rows - 1 - row, growth)):
                places[start + i] = row + i
            row += state.waiting - start
        value, out = values[row], roller.quantiles + row * count
        if address(ranks):
            known = state.rows >= roller.least and not math.isnan(value)
            ranks[row] = decayed_share(state, value, 0.5) if known else math.nan
        if math.isnan(value):
            for j in range(count):
                out[j] = math.nan
            continue
        weight = state.unit * growth
        if address(times):
            latest = state.time if state.rows else times[row]
            fault = _time_fault(times[row], latest, roller.decay)
            if fault:
                break
            state.time, weight = greater(times[row], latest), weight_at(state, times[row], roller.decay)
        if not has_room(state, weight):
            merge_block(state, merged)
            _answer_block(roller, state, merged, first, places)
            compact(state, merged)
            first, weight = 0, scale_down(state, weight)
            state.origin, state.unit = times[row] if address(times) else 0.0, weight
        if address(times) == 0:
            state.unit = weight
        places[state.waiting] = row
        append(state, value, weight)
        if state.rows < roller.least or rows < FEW_ROWS:
            first = state.waiting
            for j in range(count):
                out[j] = math.nan if state.rows < roller.least else decayed_quantile(state, p[j])
        for j in range(count if ends and first < state.waiting else 0):
            out[j] = state.most if p[j] else state.least  # The walk overwrites all but p of 0 and 1.
    if count and first < state.waiting:
        merge_block(state, merged)
        _answer_block(roller, state, merged, first, places)
    return fault


@kernel
def roll_rows(roller: Roller, rows: int) -> int:
    """Take the stream's next rows and answer each. Returns a `Fault`, or 0."""
    return _roll_decayed(roller, rows) if roller.method == Method.DECAYED else _roll_adaptive(roller, rows)
