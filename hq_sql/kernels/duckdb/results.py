"""Answers into DuckDB's vectors."""

import math

from hq_sql.kernels.duckdb.columns import ENDLESS, ENDLESS_DAYS, tick_seconds
from hq_sql.kernels.duckdb.errors import Call, failed
from hq_sql.kernels.duckdb.sql_types import storage
from hq_sql.kernels.duckdb.vectors import DAY, add_items, items_of, writable_data, write_bytes, write_null
from hq_sql.kernels.machine.instructions import clamp, rint, view
from hq_sql.kernels.machine.language import Bytes, Doubles, Int32s, Ints, kernel
from hq_sql.native.duckdb_api import Id

MOST_TICKS = 2.0**63 - 1024  # The last double before 'infinity'.


@kernel
def _ticks(ticks: float, endless: int) -> int:
    if math.isinf(ticks):
        return endless if ticks > 0.0 else -endless
    return int(rint(clamp(ticks, -MOST_TICKS, MOST_TICKS)))


@kernel
def _time_ticks(seconds: float, per_second: int) -> int:
    """The nearest tick, as in `batch.ticks`."""
    if not abs(seconds * per_second) < MOST_TICKS - 1e10:
        return _ticks(seconds * per_second, ENDLESS)
    whole = int(seconds)  # Apart from the rest, since their product as a double would lose ticks.
    if per_second == 1_000_000_000:
        # A double of today's time stands for 240 nanoseconds. If a whole microsecond is one, take that.
        micro = whole * 1_000_000 + int(rint((seconds - whole) * 1e6))
        if tick_seconds(micro, 1_000_000) == seconds:
            return 1000 * micro
    return whole * per_second + int(rint((seconds - whole) * per_second))


@kernel
def _write_interval(interval: int, seconds: float) -> None:
    """As days and the time that is left, with months only where the days would overflow."""
    months = int(seconds / (30.0 * DAY)) if abs(seconds) >= DAY * ENDLESS_DAYS else 0
    months = int(clamp(months, -ENDLESS_DAYS, ENDLESS_DAYS))
    seconds -= months * 30.0 * DAY
    days = int(clamp(seconds / DAY, -ENDLESS_DAYS, ENDLESS_DAYS))
    view(interval, Int32s)[0], view(interval, Int32s)[1] = months, days
    view(interval, Ints)[1] = _ticks((seconds - days * DAY) * 1e6, ENDLESS)


@kernel
def write_numbers(call: Call, vector: int, code: int, first: int, count: int, numbers: Doubles) -> int:
    """Write doubles as a type, times to their nearest tick, and NaN as NULL."""
    data, ticks = writable_data(call, vector), storage(code).ticks
    for i in range(count if data else 0):
        number, row = numbers[i], first + i
        if math.isnan(number):
            write_null(call, vector, row)
        elif code == Id.DOUBLE:
            view(data, Doubles)[row] = number
        elif code == Id.BOOLEAN:
            view(data, Bytes)[row] = number != 0.0
        elif code == Id.INTERVAL:
            _write_interval(data + 16 * row, number)
        elif code == Id.DATE:
            view(data, Int32s)[row] = _ticks(number / DAY, ENDLESS_DAYS)
        else:
            view(data, Ints)[row] = _time_ticks(number, ticks)
    return failed(call)


@kernel
def write_sketch(call: Call, vector: int, row: int, sketch: Bytes, size: int) -> int:
    """Write a sketch, or NULL for one of size zero."""
    if size == 0:
        write_null(call, vector, row)
    else:
        write_bytes(call, vector, row, sketch, size)
    return failed(call)


@kernel
def add_lists(call: Call, vector: int, first: int, count: int, size: int) -> int:
    """Make rows of a vector lists of `size` new items each, and return the place of the first item.

    There may be no memory, so look at `failed` afterwards.
    """
    start, spans = add_items(call, vector, count * size), writable_data(call, vector)
    for i in range(count if spans else 0):
        view(spans, Ints)[2 * (first + i)] = start + i * size
        view(spans, Ints)[2 * (first + i) + 1] = size
    return start


@kernel
def write_lists(
    call: Call, vector: int, code: int, first: int, count: int, size: int, numbers: Doubles
) -> int:
    """Write rows that are lists of `size` numbers each. A list of nothing but NaN is NULL."""
    start = add_lists(call, vector, first, count, size)
    for row in range(count if size else 0):
        missing = 0
        while missing < size and math.isnan(numbers[row * size + missing]):
            missing += 1
        if missing == size:
            write_null(call, vector, first + row)
    items = items_of(call, vector, Id.LIST)
    return failed(call) or write_numbers(call, items, code, start, count * size, numbers)
