"""A chunk of rows into their groups, from columns that either version of the C API has opened."""

import math

from hq_sql.kernels.duckdb.columns import Column, is_null, read_bytes, read_numbers
from hq_sql.kernels.duckdb.errors import Call, failed, new_text
from hq_sql.kernels.duckdb.groups import SELECTING, Group, merge_sketch, scatter, set_option
from hq_sql.kernels.duckdb.helper_threads import Plan
from hq_sql.kernels.duckdb.linkage import on_stack
from hq_sql.kernels.duckdb.sql_types import has_unit
from hq_sql.kernels.machine.instructions import address, free, malloc, view
from hq_sql.kernels.machine.language import Doubles, Ints, Struct, inline, kernel
from hq_sql.kernels.sketch.core.state import Work, borrow, give_back
from hq_sql.kernels.sketch.counting.accumulate import FIRST_BUFFER
from hq_sql.native.constants import MAX_ORDER, Feed
from hq_sql.native.faults import Fault


class Chunk(Struct):
    """The arguments of an aggregate, as many as its plan says, and each row's group."""

    first: Column
    second: Column
    third: Column
    groups: Ints
    count: int


COLUMN_BYTES = Column.nbytes
new_chunk = on_stack(Chunk)


@inline
def chunk_column(chunk: Chunk, index: int) -> Column:
    return view(address(chunk) + index * COLUMN_BYTES, Column)


@kernel
def _merge_rows(chunk: Chunk, work: Work) -> int:
    sketch, fault = new_text(), 0
    for row in range(chunk.count):
        if fault == 0 and not is_null(chunk.first, row):
            read_bytes(chunk.first, row, sketch)
            fault = merge_sketch(view(chunk.groups[row], Group), sketch.start, sketch.size, work)
    return fault


@kernel
def _set_options(chunk: Chunk, options: Doubles, feed: int, work: Work) -> int:
    """Give each group its row's order or half-life."""
    for row in range(chunk.count):
        option = options[row]
        if feed == Feed.TIMES and not 0.0 < option < math.inf:
            return Fault.HALF_LIFE
        if feed != Feed.TIMES and not (1.0 <= option <= MAX_ORDER and option == int(option)):
            return Fault.ORDER
        fault = set_option(view(chunk.groups[row], Group), option, feed, work)
        if fault:
            return fault
    return 0


@kernel
def _add_rows(call: Call, plan: Plan, chunk: Chunk, work: Work) -> int:
    count = chunk.count
    scratch = view(malloc(8 * count * plan.arguments), Doubles)
    if address(scratch) == 0:
        return Fault.MEMORY
    values = extras = options = read_numbers(call, chunk.first, 0, count, scratch)
    if plan.arguments > 1:
        extras = options = read_numbers(call, chunk.second, 0, count, scratch + count)
    if plan.arguments > 2:
        chunk.third.lengths = has_unit(chunk.second.code)
        options = read_numbers(call, chunk.third, 0, count, scratch + 2 * count)
    fault = failed(call)
    if plan.arguments > 1 and plan.feed != Feed.WEIGHTS:
        fault = fault or _set_options(chunk, options, plan.feed, work)
    most = SELECTING if plan.result else FIRST_BUFFER
    fault = fault or scatter(chunk.groups, values, extras, count, most, plan.feed, work)
    free(address(scratch))
    return fault


@kernel
def add_chunk(call: Call, plan: Plan, chunk: Chunk) -> int:
    work = borrow()
    fault = 0 if address(work) else Fault.MEMORY.value
    if chunk.count and fault == 0:
        fault = _merge_rows(chunk, work) if plan.feed == Feed.SKETCHES else _add_rows(call, plan, chunk, work)
    give_back(work)
    return fault
