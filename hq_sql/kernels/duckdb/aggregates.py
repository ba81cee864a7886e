"""The callbacks of DuckDB's aggregates. They run on its threads, without the GIL."""

import math

from hq_sql.kernels.duckdb.helper_threads import GROUP_BYTES, Group, Job, job_bytes, run_job, start_group
from hq_sql.kernels.machine.instructions import (
    address,
    call_c,
    copy,
    free,
    global_words,
    malloc,
    prefetch,
    view,
)
from hq_sql.kernels.machine.language import Bytes, Doubles, Int32s, Ints, Struct, export, kernel
from hq_sql.kernels.sketch.accumulate import append, make_room, set_half_life, set_order
from hq_sql.kernels.sketch.merge import add_sketch
from hq_sql.kernels.sketch.state import State, Work, borrow, give_back, release
from hq_sql.native.constants import MAX_BYTES, Column, Feed
from hq_sql.native.faults import Fault

INLINE_BYTES = 12  # DuckDB keeps a BLOB this short inside its 16-byte header.
AHEAD = 12
ENDLESS = 2**63 - 1  # The timestamp 'infinity'.


class Api(Struct):
    """Addresses from DuckDB's C API, in the order of `engines.duckdb_native.CALLED`."""

    extra_info: int
    set_error: int
    chunk_size: int
    chunk_vector: int
    vector_data: int
    vector_validity: int
    make_validity: int
    assign_blob: int
    messages: Ints


class Overload(Struct):
    """What one signature of an aggregate takes: a `Feed`, and the `Column` of each argument."""

    feed: int
    first: int
    second: int
    third: int


API_BYTES = Api.nbytes
api_words = global_words("hq_duckdb_api")


@export
def duckdb_bind(table: Ints) -> None:
    copy(view(api_words(), Api), table, API_BYTES)


@kernel
def _report(info: int, fault: int) -> None:
    if fault:
        api = view(api_words(), Api)
        call_c(api.set_error, (info, api.messages[fault]))


@export
def duckdb_size(info: int) -> int:
    return GROUP_BYTES


@export
def duckdb_init(info: int, group: Group) -> None:
    start_group(group)


@export
def duckdb_destroy(states: Ints, count: int) -> None:
    for i in range(count):
        release(view(states[i], State))


@kernel
def _is_null(validity: Ints, row: int) -> bool:
    return address(validity) != 0 and validity[row >> 6] >> (row & 63) & 1 == 0


@kernel
def _seconds(data: int, column: int, row: int) -> float:
    if column == Column.INTERVAL:
        parts = view(data, Int32s) + 4 * row
        return (30.0 * parts[0] + parts[1]) * 86400.0 + view(data, Ints)[2 * row + 1] / 1e6
    word = view(data, Ints)[row]
    return math.inf if word >= ENDLESS or word <= -ENDLESS else word / 1e6


@kernel
def _read(chunk: int, index: int, column: int, count: int, scratch: Doubles) -> Doubles:
    """An argument as doubles, with NaN for NULL."""
    api = view(api_words(), Api)
    vector = call_c(api.chunk_vector, (chunk, index))
    data, validity = call_c(api.vector_data, (vector,)), view(call_c(api.vector_validity, (vector,)), Ints)
    if column == Column.DOUBLE and address(validity) == 0:
        return view(data, Doubles)
    for row in range(count):
        if _is_null(validity, row):
            scratch[row] = math.nan
        else:
            scratch[row] = (
                view(data, Doubles)[row] if column == Column.DOUBLE else _seconds(data, column, row)
            )
    return scratch


@kernel
def _merge_rows(chunk: int, states: Ints, count: int, work: Work) -> int:
    api = view(api_words(), Api)
    vector = call_c(api.chunk_vector, (chunk, 0))
    data, validity = call_c(api.vector_data, (vector,)), view(call_c(api.vector_validity, (vector,)), Ints)
    for row in range(count):
        if not _is_null(validity, row):
            header = data + 16 * row
            size = view(header, Int32s)[0] & 0xFFFFFFFF
            start = header + 4 if size <= INLINE_BYTES else view(header, Ints)[1]
            fault = add_sketch(view(states[row], State), view(start, Bytes), size, work)
            if fault:
                return fault
    return 0


@kernel
def _set_options(feed: int, options: Doubles, states: Ints, count: int) -> int:
    """Give each state its row's order or half-life."""
    for row in range(count):
        state, option = view(states[row], State), options[row]
        if feed == Feed.TIMES:
            fault = set_half_life(state, option) if 0.0 < option < math.inf else Fault.HALF_LIFE
        else:
            fault = (
                set_order(state, int(option)) if 0.0 < option < 1e6 and option == int(option) else Fault.ORDER
            )
        if fault:
            return fault
    return 0


@kernel
def _reserve(states: Ints, first: int, count: int, places: Ints) -> int:
    """Take a place in its state's buffer for each row, and return the first row whose buffer is full.

    With many groups, states and buffers are out of the cache. Writing the values afterwards, not
    here, lets those misses overlap.
    """
    for row in range(first, count):
        if row + AHEAD < count:
            prefetch(view(states[row + AHEAD], State))
        state = view(states[row], State)
        at = state.pending
        if at == state.room:
            return row
        state.pending, places[row] = at + 1, address(state.values + at)
        prefetch(view(places[row], Doubles))
    return count


@kernel
def _scatter(feed: int, values: Doubles, extras: Doubles, states: Ints, count: int, work: Work) -> int:
    """Append each row to its state."""
    others = 0
    for row in range(count):
        others |= states[row] ^ states[0]
    if others == 0:
        return append(view(states[0], State), values, extras, count, feed, work)
    places, first = work.slots, 0
    while True:
        stop = _reserve(states, first, count, places)
        for row in range(first, stop):
            view(places[row], Doubles)[0] = values[row]
        if feed != Feed.VALUES:
            for row in range(first, stop):
                view(places[row], Doubles)[view(states[row], State).room] = extras[row]
        if stop == count:
            return 0
        fault = make_room(view(states[stop], State), feed, 1, work)
        if fault:
            return fault
        first = stop


@kernel
def _update_rows(overload: Overload, chunk: int, states: Ints, count: int, work: Work) -> int:
    # These scratch lines are idle while values are absorbed.
    values = extras = _read(chunk, 0, overload.first, count, work.density.x)
    if overload.second:
        extras = _read(chunk, 1, overload.second, count, work.density.rank)
    fault = 0
    if overload.feed == Feed.TIMES:
        fault = _set_options(Feed.TIMES, _read(chunk, 2, overload.third, count, work.spare.x), states, count)
    elif overload.feed == Feed.VALUES and overload.second:
        fault = _set_options(Feed.VALUES, extras, states, count)
    return fault or _scatter(overload.feed, values, extras, states, count, work)


@export
def duckdb_update(info: int, chunk: int, states: Ints) -> None:
    api, work = view(api_words(), Api), borrow()
    overload, count = view(call_c(api.extra_info, (info,)), Overload), call_c(api.chunk_size, (chunk,))
    if address(work) == 0:
        _report(info, Fault.MEMORY)
    elif overload.feed == Feed.SKETCHES:
        _report(info, _merge_rows(chunk, states, count, work))
    elif count:
        _report(info, _update_rows(overload, chunk, states, count, work))
    give_back(work)


@export
def duckdb_combine(info: int, sources: Ints, targets: Ints, count: int) -> None:
    job = view(malloc(job_bytes(count, False)), Job)
    _report(info, run_job(job, sources, targets, count))
    free(address(job))


@export
def duckdb_finalize(info: int, states: Ints, result: int, count: int, offset: int) -> None:
    api, job = view(api_words(), Api), view(malloc(job_bytes(count, True)), Job)
    fault = run_job(job, states, view(0, Ints), count)
    _report(info, fault)
    for i in range(0 if fault else count):
        row = offset + i
        if job.sizes[i]:
            call_c(api.assign_blob, (result, row, address(job.sketches + i * MAX_BYTES), job.sizes[i]))
        else:
            call_c(api.make_validity, (result,))
            validity = view(call_c(api.vector_validity, (result,)), Ints)
            validity[row >> 6] &= ~(1 << (row & 63))
    free(address(job))
