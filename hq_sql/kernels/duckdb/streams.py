"""The scalar functions that take a stream as a list, and answer at each of its items."""

import math

from hq_sql.kernels.duckdb.columns import (
    Lists,
    check_shares,
    check_sizes,
    is_listed,
    list_size,
    list_start,
    open_column,
    open_lists,
    read_numbers,
)
from hq_sql.kernels.duckdb.errors import Call, failed, refuse, refuse_number
from hq_sql.kernels.duckdb.linkage import Text, constant, new_text, new_words, same_text
from hq_sql.kernels.duckdb.results import add_lists, write_lists, write_numbers
from hq_sql.kernels.duckdb.signals import interruption
from hq_sql.kernels.duckdb.sql_types import check_clock, has_unit
from hq_sql.kernels.duckdb.vectors import (
    Column,
    argument,
    field_of,
    is_null,
    items_of,
    read_bytes,
    vector_id,
    write_null,
)
from hq_sql.kernels.machine.instructions import address, free, greater, lesser, malloc, view
from hq_sql.kernels.machine.language import Doubles, Struct, kernel
from hq_sql.kernels.machine.stack import local
from hq_sql.kernels.rolling.roller import Roller, close_roller, open_roller, restart, roll_rows
from hq_sql.kernels.sketch.work import Work
from hq_sql.native.constants import DEFAULT_ALPHA, MAX_LIST, ROLLING_ORDER, Method
from hq_sql.native.duckdb_api import INTERVALS, LISTS, NUMBERS, STRINGS, VALUES, Id
from hq_sql.native.faults import Fault, Refusal
from hq_sql.native.functions import Rolled

PIECE = MAX_LIST  # The most items, and the most quantiles, rolled at once: an item's list has to fit.


class Streams(Struct):
    """The arguments of a chunk of calls, of which a function has some, and where their answers go."""

    rolled: int
    values: Lists
    times: Lists
    p: Lists
    alpha: Column
    half_life: Column
    method: Column  # Its vector is zero if the call leaves it out.
    quantiles: int  # This and the next are vectors.
    ranks: int
    code: int  # Of the type of a quantile.
    scratch: Doubles  # PIECE each for values, times, p, quantiles and ranks.


_new_streams = local(Streams, zeroed=True)
_adaptive, _decayed = constant("adaptive"), constant("decayed")


@kernel
def _open(call: Call, streams: Streams, rows: int) -> int:
    rolled, shares = streams.rolled, NUMBERS | STRINGS
    fault = open_lists(call, streams.values, argument(call, 0), LISTS, VALUES)
    last = 2 if rolled == Rolled.RANK else 3 if rolled == Rolled.QUANTILE else 5
    if call.arguments > last:
        fault = fault or open_column(call, streams.method, argument(call, last), STRINGS)
    if rolled == Rolled.RANK:
        return fault or open_column(call, streams.alpha, argument(call, 1), NUMBERS)
    at = 2 if rolled == Rolled.BOTH else 1
    fault = fault or open_lists(call, streams.p, argument(call, at), shares | LISTS, shares)
    fault = fault or check_sizes(call, Refusal.MANY_QUANTILES, streams.p, rows)
    fault = fault or open_column(call, streams.alpha, argument(call, at + 1), NUMBERS)
    if rolled == Rolled.QUANTILE:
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
    return streams.rolled == Rolled.BOTH and not is_null(streams.half_life, row)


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
def _set_method(call: Call, column: Column, row: int, roller: Roller) -> int:
    name, roller.method = new_text(), Method.ADAPTIVE.value
    if column.vector == 0 or is_null(column, row):
        return 0
    read_bytes(column, row, name)
    if same_text(name, view(_decayed(), Text)):
        roller.method = Method.DECAYED.value
    elif not same_text(name, view(_adaptive(), Text)):
        return refuse(call, Refusal.METHOD, address(name.start), name.size)
    return 0


@kernel
def _set_shares(call: Call, streams: Streams, row: int, roller: Roller) -> int:
    p = streams.p
    start, roller.count = list_start(p, row), greater(list_size(p, row), 0)
    roller.p = read_numbers(call, p.items, start, roller.count, streams.scratch + 2 * PIECE)
    fault, null = check_shares(call, Refusal.P, p.items, start, roller.p, roller.count), is_null(p.rows, row)
    for i in range(roller.count):
        null |= is_null(p.items, start + i)
    return fault or (refuse(call, Refusal.NULL_P, 0, 0) if null and streams.rolled == Rolled.BOTH else 0)


@kernel
def _find_results(call: Call, streams: Streams) -> None:
    items = streams.quantiles = streams.ranks = items_of(call, call.result, Id.LIST)
    if streams.rolled == Rolled.BOTH:
        streams.quantiles, streams.ranks = field_of(call, items, 0), field_of(call, items, 1)
    listed = vector_id(call, streams.quantiles) == Id.LIST
    streams.code = vector_id(
        call, items_of(call, streams.quantiles, Id.LIST) if listed else streams.quantiles
    )


@kernel
def _write(call: Call, streams: Streams, roller: Roller, first: int, count: int) -> int:
    rolled, quantiles, code = streams.rolled, streams.quantiles, streams.code
    fault = (
        0
        if rolled == Rolled.QUANTILE
        else write_numbers(call, streams.ranks, Id.DOUBLE, first, count, roller.ranks)
    )
    if fault or rolled == Rolled.RANK:
        return fault
    if is_listed(streams.p):
        return write_lists(call, quantiles, code, first, count, roller.count, roller.quantiles)
    return write_numbers(call, quantiles, code, first, count, roller.quantiles)


@kernel
def _roll_list(call: Call, streams: Streams, row: int, roller: Roller) -> int:
    values, times, rolled = streams.values, streams.times, streams.rolled
    fault = _set_decay(call, streams, row, roller) or _set_method(call, streams.method, row, roller)
    fault = fault or (0 if rolled == Rolled.RANK else _set_shares(call, streams, row, roller))
    size = list_size(values, row)
    unasked = is_null(streams.alpha, row) or (rolled == Rolled.QUANTILE and roller.count == 0)
    if size < 0 or (unasked and rolled != Rolled.BOTH):
        write_null(call, call.result, row)
        return fault
    first, done = add_lists(call, call.result, row, 1, size), 0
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
def roll_lists(call: Call, _work: Work) -> int:
    streams, rolled, rows = _new_streams(), call.detail, call.rows
    streams.rolled = rolled
    _find_results(call, streams)
    fault, most = _open(call, streams, rows), 1
    if fault:
        return fault
    for row in range(0 if rolled == Rolled.RANK else rows):
        most = greater(most, list_size(streams.p, row))
    streams.scratch, roller = (
        view(malloc(5 * 8 * PIECE), Doubles),
        view(open_roller(ROLLING_ORDER, most), Roller),
    )
    fault = 0 if address(streams.scratch) and address(roller) else Fault.MEMORY.value
    if fault == 0:
        roller.quantiles = streams.scratch + 3 * PIECE
        roller.ranks = view(0, Doubles) if rolled == Rolled.QUANTILE else streams.scratch + 4 * PIECE
    for row in range(rows):
        fault = fault or _roll_list(call, streams, row, roller)
    free(address(streams.scratch))
    close_roller(roller)
    return fault
