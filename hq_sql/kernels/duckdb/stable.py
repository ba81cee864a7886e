"""The callbacks of the sketching aggregates in version 1 of the C API, for other releases of DuckDB."""

from hq_sql.kernels.duckdb.errors import fault_text, new_call
from hq_sql.kernels.duckdb.groups import GROUP_BYTES, Group, drop_groups, start_group
from hq_sql.kernels.duckdb.helper_threads import Plan, new_job, run_job
from hq_sql.kernels.duckdb.sql_types import storage
from hq_sql.kernels.duckdb.updates import add_chunk, chunk_column, new_chunk
from hq_sql.kernels.machine.instructions import (
    address,
    call_c,
    calloc,
    copy,
    free,
    global_words,
    malloc,
    view,
)
from hq_sql.kernels.machine.language import Bytes, Ints, Struct, export, kernel
from hq_sql.native.constants import MAX_BYTES
from hq_sql.native.faults import Fault


class Api(Struct):
    """Addresses of DuckDB's functions, in the order of `native.duckdb_api.STABLE_FUNCTIONS`."""

    extra_info: int
    set_error: int
    chunk_size: int
    chunk_vector: int
    vector_data: int
    vector_validity: int
    make_validity: int
    assign_blob: int


class Overload(Struct):
    """One signature of an aggregate."""

    plan: Plan
    codes: int  # Its arguments' type ids, one in each byte.


API_BYTES, OVERLOAD_BYTES = Api.nbytes, Overload.nbytes
_api = global_words("hq_duckdb_stable_api")


@export
def stable_bind(functions: Ints) -> None:
    copy(view(_api(), Api), functions, API_BYTES)


@export
def stable_overload(feed: int, codes: Bytes, arguments: int) -> int:
    """The extra info of a signature, which is never freed, or 0 without memory."""
    overload = view(calloc(OVERLOAD_BYTES, 1), Overload)
    if address(overload):
        overload.plan.feed, overload.plan.arguments = feed, arguments
        for i in range(arguments):
            overload.codes |= int(codes[i] & 0xFF) << 8 * i
    return address(overload)


@kernel
def _overload(info: int) -> Overload:
    return view(call_c(view(_api(), Api).extra_info, (info,)), Overload)


@kernel
def _report(info: int, fault: int) -> None:
    if fault:
        call_c(view(_api(), Api).set_error, (info, address(fault_text(fault).start)))


@export
def stable_size(info: int) -> int:
    return GROUP_BYTES


@export
def stable_init(info: int, group: Group) -> None:
    start_group(group, _overload(info).plan.feed)


@export
def stable_destroy(groups: Ints, count: int) -> None:
    drop_groups(groups, count)


@export
def stable_update(info: int, vectors: int, groups: Ints) -> None:
    api, overload, chunk = view(_api(), Api), _overload(info), new_chunk()
    chunk.groups, chunk.count = groups, call_c(api.chunk_size, (vectors,))
    for i in range(overload.plan.arguments):
        column, vector = chunk_column(chunk, i), call_c(api.chunk_vector, (vectors, i))
        column.data, column.code = call_c(api.vector_data, (vector,)), overload.codes >> 8 * i & 0xFF
        column.validity = view(call_c(api.vector_validity, (vector,)), Ints)
        column.width, column.ticks = storage(column.code).width, storage(column.code).ticks
    _report(info, add_chunk(new_call(), overload.plan, chunk))


@export
def stable_combine(info: int, sources: Ints, targets: Ints, count: int) -> None:
    job = new_job()
    job.plan, job.groups, job.targets, job.count = address(_overload(info)), sources, targets, count
    _report(info, run_job(job))


@export
def stable_finalize(info: int, groups: Ints, result: int, count: int, first: int) -> None:
    api, job, memory = view(_api(), Api), new_job(), malloc(count * (16 + MAX_BYTES) + 8)
    job.plan, job.groups, job.count = address(_overload(info)), groups, count
    job.spans, job.sketches = view(memory, Ints), view(memory + 16 * count, Bytes)
    fault = run_job(job) if memory else Fault.MEMORY.value
    _report(info, fault)
    for i in range(0 if fault else count):
        row, start, size = first + i, job.spans[2 * i], job.spans[2 * i + 1]
        if size:
            call_c(api.assign_blob, (result, row, address(job.sketches + start), size))
        else:
            call_c(api.make_validity, (result,))
            view(call_c(api.vector_validity, (result,)), Ints)[row >> 6] &= ~(1 << (row & 63))
    free(memory)
