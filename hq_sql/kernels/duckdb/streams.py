"""The scalar functions that take a stream as a list, and answer at each of its items."""

import math

from hq_sql.kernels.duckdb import api
from hq_sql.kernels.duckdb.accessors import argument
from hq_sql.kernels.duckdb.columns import (
    Column,
    Lists,
    check_shares,
    check_sizes,
    is_listed,
    is_null,
    list_size,
    list_start,
    open_column,
    open_lists,
    read_numbers,
)
from hq_sql.kernels.duckdb.errors import Call, failed, refuse, refuse_number
from hq_sql.kernels.duckdb.linkage import new_words, on_stack
from hq_sql.kernels.duckdb.results import add_lists, write_lists, write_null, write_numbers
from hq_sql.kernels.duckdb.signals import interruption
from hq_sql.kernels.duckdb.sql_types import (
    INTERVALS,
    LISTS,
    NUMBERS,
    STRINGS,
    VALUES,
    check_clock,
    has_unit,
    quantile_id,
)
from hq_sql.kernels.machine.instructions import address, free, greater, lesser, malloc, view
from hq_sql.kernels.machine.language import Doubles, Struct, kernel
from hq_sql.kernels.rolling.roller import Roller, close_roller, open_roller, restart, roll_rows
from hq_sql.native.constants import DEFAULT_ALPHA, MAX_LIST, ROLLING_ORDER
from hq_sql.native.duckdb_api import Id
from hq_sql.native.faults import Fault, Refusal
from hq_sql.native.functions import Routine

PIECE = MAX_LIST  # The most items, and the most quantiles, rolled at once: an item's list has to fit.


class Streams(Struct):
    """The arguments of a chunk of calls, of which a routine has some, and where their answers go."""

    routine: int
    values: Lists
    times: Lists
    p: Lists
    alpha: Column
    half_life: Column
    result: int
    scratch: Doubles  # PIECE each for values, times, p, quantiles and ranks.


_new_streams = on_stack(Streams)


@kernel
def rolled_id(routine: int, code: int) -> int:
    """The type of a rolling quantile of this type. `hermite_ewgh_quantile` gives intervals as seconds."""
    return Id.DOUBLE.value if routine == Routine.EWGH_QUANTILE and code == Id.INTERVAL else quantile_id(code)


@kernel
def _open(call: Call, streams: Streams, rows: int) -> int:
    routine, shares = streams.routine, NUMBERS | STRINGS
    fault = open_lists(call, streams.values, argument(call, 0), LISTS, VALUES)
    if routine == Routine.EWGH_RANK:
        return fault or open_column(call, streams.alpha, argument(call, 1), NUMBERS)
    at = 2 if routine == Routine.EWGH_ROWS else 1
    fault = fault or open_lists(call, streams.p, argument(call, at), shares | LISTS, shares)
    fault = fault or check_sizes(call, Refusal.MANY_QUANTILES, streams.p, rows)
    fault = fault or open_column(call, streams.alpha, argument(call, at + 1), NUMBERS)
    if routine == Routine.EWGH_QUANTILE:
        return fault
    fault = fault or open_column(call, streams.half_life, argument(call, 4), shares | INTERVALS)
    timed = False
    for row in range(0 if fault else rows):
        timed |= not is_null(streams.half_life, row)
    if not timed:  # Then the times may be of any type that has an order.
        return fault
    fault = open_lists(call, streams.times, argument(call, 1), LISTS, VALUES)
    streams.half_life.lengths = has_unit(streams.times.items.code)
    return fault or check_clock(call, streams.times.items.code, streams.half_life.code)


@kernel
def _is_timed(streams: Streams, row: int) -> bool:
    return streams.routine == Routine.EWGH_ROWS and not is_null(streams.half_life, row)


@kernel
def _set_decay(call: Call, streams: Streams, row: int, roller: Roller) -> int:
    timed, given = _is_timed(streams, row), not is_null(streams.alpha, row)
    number = read_numbers(
        call, streams.half_life if timed else streams.alpha, row, 1, view(new_words(), Doubles)
    )
    decay = roller.decay = number[0] if timed or given else DEFAULT_ALPHA
    if not timed:
        return 0 if 0.0 < decay <= 1.0 else refuse_number(call, Refusal.ALPHA, decay)
    if given:
        return refuse(call, Refusal.TWO_DECAYS, 0, 0)
    if list_size(streams.times, row) != list_size(streams.values, row):
        return refuse(call, Refusal.LENGTHS, 0, 0)
    return failed(call) or (0 if 0.0 < decay < math.inf else Fault.HALF_LIFE.value)


@kernel
def _set_shares(call: Call, streams: Streams, row: int, roller: Roller) -> int:
    p = streams.p
    start, roller.count = list_start(p, row), greater(list_size(p, row), 0)
    roller.p = read_numbers(call, p.items, start, roller.count, streams.scratch + 2 * PIECE)
    fault, null = check_shares(call, Refusal.P, p.items, start, roller.p, roller.count), is_null(p.rows, row)
    for i in range(roller.count):
        null |= is_null(p.items, start + i)
    return fault or (
        refuse(call, Refusal.NULL_P, 0, 0) if null and streams.routine == Routine.EWGH_ROWS else 0
    )


@kernel
def _write(call: Call, streams: Streams, roller: Roller, first: int, count: int) -> int:
    items = api.vector_get_child(streams.result, 0, call.err)
    code = rolled_id(streams.routine, streams.values.items.code)
    if streams.routine == Routine.EWGH_RANK:
        return write_numbers(call, items, Id.DOUBLE, first, count, roller.ranks)
    if streams.routine == Routine.EWGH_QUANTILE:
        return write_numbers(call, items, code, first, count, roller.quantiles)
    quantiles, ranks = api.vector_get_child(items, 0, call.err), api.vector_get_child(items, 1, call.err)
    fault = write_numbers(call, ranks, Id.DOUBLE, first, count, roller.ranks)
    if is_listed(streams.p):
        return fault or write_lists(call, quantiles, code, first, count, roller.count, roller.quantiles)
    return fault or write_numbers(call, quantiles, code, first, count, roller.quantiles)


@kernel
def _roll_list(call: Call, streams: Streams, row: int, roller: Roller) -> int:
    values, times, routine = streams.values, streams.times, streams.routine
    fault = _set_decay(call, streams, row, roller)
    fault = fault or (0 if routine == Routine.EWGH_RANK else _set_shares(call, streams, row, roller))
    size = list_size(values, row)
    unasked = is_null(streams.alpha, row) or (routine == Routine.EWGH_QUANTILE and roller.count == 0)
    if size < 0 or (unasked and routine != Routine.EWGH_ROWS):
        write_null(call, streams.result, row)
        return fault
    first, done = add_lists(call, streams.result, row, 1, size), 0
    restart(roller)
    while done < size and fault == 0:
        count = lesser(size - done, PIECE // greater(roller.count, 1))
        roller.values = read_numbers(
            call, values.items, list_start(values, row) + done, count, streams.scratch
        )
        roller.times = view(0, Doubles)
        if _is_timed(streams, row):
            start = list_start(times, row) + done
            roller.times = read_numbers(call, times.items, start, count, streams.scratch + PIECE)
        fault = failed(call) or interruption() or roll_rows(roller, count)
        fault = fault or _write(call, streams, roller, first + done, count)
        done += count
    return fault


@kernel
def roll_lists(call: Call, routine: int, rows: int, result: int) -> int:
    streams = _new_streams()
    streams.routine, streams.result = routine, result
    fault, most = _open(call, streams, rows), 1
    if fault:
        return fault
    for row in range(0 if routine == Routine.EWGH_RANK else rows):
        most = greater(most, list_size(streams.p, row))
    streams.scratch, roller = (
        view(malloc(5 * 8 * PIECE), Doubles),
        view(open_roller(ROLLING_ORDER, most), Roller),
    )
    fault = 0 if address(streams.scratch) and address(roller) else Fault.MEMORY.value
    if fault == 0:
        roller.quantiles = streams.scratch + 3 * PIECE
        roller.ranks = view(0, Doubles) if routine == Routine.EWGH_QUANTILE else streams.scratch + 4 * PIECE
    for row in range(rows):
        fault = fault or _roll_list(call, streams, row, roller)
    free(address(streams.scratch))
    close_roller(roller)
    return fault
