"""Prometheus' buckets: rows of an upper edge `le` and the count of all values at or below it."""

import math

from hq_sql.kernels.machine.instructions import copy, free, greater, malloc, view
from hq_sql.kernels.machine.language import Bytes, Doubles, Ints, Struct, inline, kernel
from hq_sql.kernels.machine.search import last_at_most
from hq_sql.kernels.sketch.core.scratch import Finishing
from hq_sql.kernels.sketch.fitting.bucket_curve import INFINITY, LARGEST
from hq_sql.kernels.sketch.fitting.buckets import sketch_buckets
from hq_sql.kernels.sketch.format.wire import key_of
from hq_sql.native.constants import MAX_LIST
from hq_sql.native.faults import Fault

FIRST_ROOM = 16
TOLERANCE = 1e-12  # Sums of rates may fall by this share through rounding alone.


class Cumulative(Struct):
    """The distinct `le` so far, rising, and the sum of each one's counts. All zeros is an empty one."""

    memory: int  # Room for the edges, and as much again for the counts.
    size: int


@kernel
def _room(size: int) -> int:
    room = FIRST_ROOM
    while room < size:
        room *= 2
    return room


@inline
def edges_of(rows: Cumulative) -> Doubles:
    return view(rows.memory, Doubles)


@inline
def counts_of(rows: Cumulative) -> Doubles:
    return edges_of(rows) + _room(rows.size)


@kernel
def forget(rows: Cumulative) -> None:
    free(rows.memory)
    rows.memory = rows.size = 0


@kernel
def _insert(rows: Cumulative, at: int, le: float) -> int:
    size, old, edges, counts = rows.size, rows.memory, edges_of(rows), counts_of(rows)
    if size == MAX_LIST:
        return Fault.MANY_BUCKETS
    memory = malloc(16 * _room(size + 1)) if size == 0 or size == _room(size) else old
    if memory == 0:
        return Fault.MEMORY
    rows.memory, rows.size = memory, size + 1
    new_edges, new_counts = edges_of(rows), counts_of(rows)
    copy(new_edges + (at + 1), edges + at, 8 * (size - at))
    copy(new_counts + (at + 1), counts + at, 8 * (size - at))
    if memory != old:
        copy(new_edges, edges, 8 * at)
        copy(new_counts, counts, 8 * at)
        free(old)
    new_edges[at], new_counts[at] = le, 0.0
    return 0


@kernel
def add_bucket(rows: Cumulative, le: float, count: float) -> int:
    """Add a row, unless it has NaN. An `le` as far out as doubles go tells nothing that is worth keeping."""
    if math.isnan(count) or not (abs(le) < LARGEST or le == math.inf):
        return 0
    if not 0.0 <= count < math.inf:
        return Fault.BUCKET_COUNT
    at = last_at_most(edges_of(rows), rows.size, le)
    at += rows.size > 0 and edges_of(rows)[at] < le
    fault = _insert(rows, at, le + 0.0) if at == rows.size or edges_of(rows)[at] != le else 0
    if fault == 0:
        counts_of(rows)[at] += count
    return fault


@kernel
def falling_edge(rows: Cumulative) -> float:
    """The first `le` whose count is less than an earlier one's, or NaN."""
    counts, highest = counts_of(rows), 0.0
    for i in range(rows.size):
        if counts[i] < highest * (1.0 - TOLERANCE):
            return edges_of(rows)[i]
        highest = greater(counts[i], highest)
    return math.nan


@kernel
def sketch_cumulative(rows: Cumulative, out: Bytes, scratch: Finishing) -> int:
    """As `sketch_buckets`. The rows stay as they are."""
    edges, counts, size = edges_of(rows), counts_of(rows), rows.size
    if size == 0:
        return 0
    if not math.isnan(falling_edge(rows)):
        return -Fault.FALLING_COUNT
    if edges[size - 1] < math.inf:
        return -Fault.NO_LAST_BUCKET
    memory = malloc(16 * (size + 1))
    if memory == 0:
        return -Fault.MEMORY
    keys, under = view(memory, Ints), view(memory + 8 * (size + 1), Doubles)
    keys[0], under[0] = -INFINITY, 0.0
    for i in range(size):
        has_risen = counts[i] > under[i] * (1.0 + TOLERANCE * (counts[i] - under[i] < 1.0))
        keys[i + 1], under[i + 1] = key_of(edges[i]) + 1, counts[i] if has_risen else under[i]
    written = sketch_buckets(keys, under, size + 1, out, scratch)
    free(memory)
    return written
