"""How native callers run rows through a stream: open a roller, fill in its fields, and roll."""

from hq_sql.kernels.machine.instructions import address, calloc, clear, free, view
from hq_sql.kernels.machine.language import Bytes, Doubles, Floats, Ints, Struct, kernel
from hq_sql.kernels.rolling.exports import reader_words, roll_adaptive, stream_words
from hq_sql.kernels.rolling.shape import ROOM, shape_tables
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
    width: int
    tables: Floats
    state: Doubles
    scratch: Doubles


ROLLER_BYTES = Roller.nbytes


@kernel
def open_roller(order: int, most: int) -> int:
    """The address of a roller for up to `most` quantiles a row, or 0 without memory."""
    width = (order + 32) // 32 * 32
    words = 2 * stream_words(width) + 8 + reader_words(most) + 3 * ROOM
    memory = calloc(ROLLER_BYTES + 8 * words + 4 * (2 * ROLLING_CELLS + 3) * width, 1)
    if memory:
        roller = view(memory, Roller)
        roller.least, roller.width, roller.state = 1, width, view(memory + ROLLER_BYTES, Doubles)
        roller.scratch = roller.state + 2 * stream_words(width)
        roller.tables = view(address(roller.state + words), Floats)
        shape_tables(order + 1, width, roller.tables, roller.scratch)
    return memory


@kernel
def close_roller(roller: Roller) -> None:
    free(address(roller))


@kernel
def restart(roller: Roller) -> None:
    """Begin another stream."""
    clear(roller.state, 16 * stream_words(roller.width))


@kernel
def _pass(roller: Roller, state: Doubles, rows: int, ranks: int, out: Doubles, known: int) -> int:
    spans, decays = view(address(roller.scratch), Ints), roller.scratch + 2
    spans[0], spans[1], decays[0] = 0, rows, roller.decay
    tables, width, scratch, count = (
        roller.tables,
        roller.width,
        roller.scratch + 8,
        (1 - ranks) * roller.count,
    )
    values, times, p, least, marks = roller.values, roller.times, roller.p, roller.least, view(known, Bytes)
    return roll_adaptive(
        state, tables, width, scratch, values, times, 0, spans, 1, decays, p, count, ranks, least, out, marks
    )


@kernel
def roll_rows(roller: Roller, rows: int) -> int:
    """Take the stream's next rows and answer each. Returns a `Fault`, or 0."""
    known = calloc(rows + 1, 1)
    fault = _pass(roller, roller.state, rows, 0, roller.quantiles, known) if known else Fault.MEMORY.value
    if address(roller.ranks) and not fault:
        fault = _pass(roller, roller.state + stream_words(roller.width), rows, 1, roller.ranks, known)
    free(known)
    return fault
