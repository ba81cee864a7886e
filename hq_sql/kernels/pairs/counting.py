"""Rows, sketches and other states into a state. A source is never changed: window frames share theirs."""

import math
from typing import Annotated

from hq_sql.kernels.machine.instructions import (
    address,
    calloc,
    clear,
    copy,
    free,
    greater,
    lesser,
    malloc,
    pick,
    view,
)
from hq_sql.kernels.machine.language import Bytes, Doubles, Ints, Struct, kernel
from hq_sql.kernels.machine.sort import sort_into
from hq_sql.kernels.machine.stack import local
from hq_sql.kernels.pairs.cells import add_up, empty_cells, map_alike, map_strips, move_cells
from hq_sql.kernels.pairs.margins import (
    MarginState,
    add_margin,
    add_margin_state,
    add_values,
    close_state,
    open_state,
    release_margin,
)
from hq_sql.kernels.pairs.reading import read_pair
from hq_sql.kernels.pairs.records import (
    AXIS_BYTES,
    BLOCK,
    MAX_STRIPS,
    OPENED_BYTES,
    TABLE_BYTES,
    Axis,
    Mapping,
    Margin,
    Opened,
    Pieces,
    Points,
    Table,
)
from hq_sql.kernels.pairs.sampling import find_ranks, sample
from hq_sql.kernels.pairs.strips import is_crowded, plan_axis
from hq_sql.native.constants import MAX_BYTES
from hq_sql.native.faults import Fault


class PairState(Struct):
    """A pair sketch being built. All zeros is an empty one."""

    xs: Doubles  # Rows that are not counted yet.
    ys: Doubles
    pending: int
    room: int
    table: int  # The address of its `Table`, or zero. The margins hold the same rows.
    resolution: float  # The greatest among the sketches that were merged in,
    heaviest: float  # and the greatest count.
    x: MarginState
    y: MarginState


class Side(Struct):
    """Scratch for one axis, while a state takes in more."""

    own: Points  # The samples of the state's strips,
    added: Points  # and those of what it takes in.
    own_map: Mapping
    added_map: Mapping
    slots: Annotated[Ints, BLOCK]  # The strip of each new row.


class Counting(Struct):
    """Scratch for a state that takes in more."""

    x: Side
    y: Side
    pooled: Points
    pieces: Pieces
    sampled: Axis
    column_sums: Annotated[Doubles, MAX_STRIPS]
    margin: Annotated[Bytes, MAX_BYTES]
    table: Table  # The state's next one.


PAIR_STATE_BYTES, COUNTING_BYTES = PairState.nbytes, Counting.nbytes
new_margin = local(Margin)


@kernel
def release_pair(state: PairState) -> None:
    """Free a state's memory and leave it empty."""
    free(address(state.xs))
    free(state.table)
    release_margin(state.x)
    release_margin(state.y)
    clear(state, PAIR_STATE_BYTES)


@kernel
def new_pair_state() -> int:
    """The address of an empty state, or zero if there is no memory."""
    return calloc(PAIR_STATE_BYTES, 1)


@kernel
def free_pair_state(state: int) -> None:
    """Undo `new_pair_state`."""
    if state:
        release_pair(view(state, PairState))
        free(state)


@kernel
def _keep(state: PairState, table: Table) -> int:
    """Give the state a copy of a table."""
    size = TABLE_BYTES - 8 * (MAX_STRIPS * MAX_STRIPS - table.x.size * table.y.size)
    block = malloc(size)
    if block == 0:
        return Fault.MEMORY
    copy(view(block, Table), table, size)
    free(state.table)
    state.table = block
    return 0


@kernel
def _sample_state(strips: Axis, source: MarginState, scratch: Counting, out: Points) -> int:
    """Samples of one axis of a state's table."""
    margin = new_margin()
    fault = open_state(source, scratch.margin, margin)
    axis = scratch.sampled  # A source must not change.
    copy(axis, strips, AXIS_BYTES)
    fault = fault or find_ranks(axis, margin) or sample(axis, margin, out)
    close_state(margin)
    return fault


@kernel
def _locate(axis: Axis, values: Doubles, count: int, slots: Ints) -> None:
    """Find each value's strip, and count it in that strip's weight and range."""
    upper, size = axis.upper, axis.size
    clear(slots, 8 * count)
    while size > 1:  # Level by level, so that no search waits for its last step.
        half = size >> 1
        for i in range(count):
            slots[i] += pick(upper[slots[i] + half - 1] < values[i], half, 0)
        size -= half
    for i in range(count):
        k, value = slots[i], values[i]
        axis.weight[k] += 1.0
        if not axis.low[k] <= value <= axis.high[k]:
            axis.low[k], axis.high[k] = lesser(axis.low[k], value), greater(axis.high[k], value)


@kernel
def _fit_rows(
    state: PairState, is_x: bool, values: Doubles, count: int, side: Side, scratch: Counting, out: Axis
) -> int:
    """Strips for one axis that suit new rows too, and each row's strip. -1 means the old ones do."""
    old, total = view(state.table, Table), float(count)
    axis, other = (old.x, old.y) if is_x else (old.y, old.x)
    side.own.size = out.size = 0
    if state.table:
        total += old.total
        copy(out, axis, AXIS_BYTES)
        _locate(out, values, count, side.slots)
        if not is_crowded(out, total, state.resolution):
            map_alike(axis, side.own_map)
            return -1
        fault = _sample_state(axis, state.x if is_x else state.y, scratch, side.own)
        if fault:
            return fault
    sort_into(values, count, side.added.values, scratch.pooled.values)
    side.added.size = count
    for i in range(count):
        side.added.weights[i] = 1.0
    plan_axis(out, side.own, side.added, state.resolution, scratch.pooled, scratch.pieces, out)
    _locate(out, values, count, side.slots)
    if state.table:
        map_strips(old.cells, axis, other, side.own, out, side.own_map)
    return 0


@kernel
def _count_rows(state: PairState, xs: Doubles, ys: Doubles, count: int, scratch: Counting) -> int:
    table = scratch.table
    x_outcome = _fit_rows(state, True, xs, count, scratch.x, scratch, table.x)
    y_outcome = _fit_rows(state, False, ys, count, scratch.y, scratch, table.y)
    if x_outcome > 0 or y_outcome > 0:
        return greater(x_outcome, y_outcome)
    is_same = x_outcome < 0 and y_outcome < 0
    if is_same:
        table = view(state.table, Table)
        copy(table, scratch.table, 2 * AXIS_BYTES)
    else:
        empty_cells(table)
        if state.table:
            move_cells(
                view(state.table, Table), scratch.x.own_map, scratch.y.own_map, scratch.column_sums, table
            )
    cells, rows, columns, width = table.cells, scratch.x.slots, scratch.y.slots, table.y.size
    for i in range(count):
        cells[rows[i] * width + columns[i]] += 1.0
    add_up(table)
    fault = 0 if is_same else _keep(state, table)
    return fault or add_values(state.x, xs, count) or add_values(state.y, ys, count)


@kernel
def flush_pairs(state: PairState) -> int:
    """Count the rows that wait in a state."""
    if state.pending == 0:
        return 0
    scratch, count, state.pending = view(malloc(COUNTING_BYTES), Counting), state.pending, 0
    fault = _count_rows(state, state.xs, state.ys, count, scratch) if address(scratch) else Fault.MEMORY
    free(address(scratch))
    return fault


@kernel
def _make_room(state: PairState, coming: int) -> int:
    """Make a full buffer take more rows, by growing or flushing it."""
    if state.room == BLOCK:
        return flush_pairs(state)
    room = lesser(greater(greater(2 * state.room, 4), state.room + coming), BLOCK)
    xs = view(malloc(16 * room), Doubles)
    if address(xs) == 0:
        return Fault.MEMORY
    copy(xs, state.xs, 8 * state.pending)
    copy(xs + room, state.ys, 8 * state.pending)
    free(address(state.xs))
    state.xs, state.ys, state.room = xs, xs + room, room
    return 0


@kernel
def add_pairs(state: PairState, xs: Doubles, ys: Doubles, count: int) -> int:
    """Add rows, but for those with a NaN."""
    done = 0
    while done < count:
        fault = _make_room(state, count - done) if state.pending == state.room else 0
        if fault:
            return fault
        own_xs, own_ys, kept = state.xs, state.ys, state.pending
        stop = lesser(count, done + state.room - kept)
        for i in range(done, stop):
            own_xs[kept], own_ys[kept] = xs[i] + 0.0, ys[i] + 0.0  # Minus zero becomes zero.
            kept += not (math.isnan(xs[i]) or math.isnan(ys[i]))
        state.pending, done = kept, stop
    return 0


@kernel
def _merge_tables(state: PairState, added: Table, scratch: Counting) -> int:
    """Add a table, whose samples are in `scratch`, to the state's own. The heavier one's edges stay."""
    own, table, x, y = view(state.table, Table), scratch.table, scratch.x, scratch.y
    fault = _sample_state(own.x, state.x, scratch, x.own) or _sample_state(own.y, state.y, scratch, y.own)
    if fault:
        return fault
    heavier = own if own.total >= added.total else added
    plan_axis(heavier.x, x.own, x.added, state.resolution, scratch.pooled, scratch.pieces, table.x)
    plan_axis(heavier.y, y.own, y.added, state.resolution, scratch.pooled, scratch.pieces, table.y)
    empty_cells(table)
    map_strips(own.cells, own.x, own.y, x.own, table.x, x.own_map)
    map_strips(own.cells, own.y, own.x, y.own, table.y, y.own_map)
    move_cells(own, x.own_map, y.own_map, scratch.column_sums, table)
    map_strips(added.cells, added.x, added.y, x.added, table.x, x.added_map)
    map_strips(added.cells, added.y, added.x, y.added, table.y, y.added_map)
    move_cells(added, x.added_map, y.added_map, scratch.column_sums, table)
    add_up(table)
    return _keep(state, table)


@kernel
def _copy_points(source: Points, out: Points) -> None:
    copy(out.values, source.values, 8 * source.size)
    copy(out.weights, source.weights, 8 * source.size)
    out.size = source.size


@kernel
def _add_opened(state: PairState, opened: Opened) -> int:
    if opened.exact:
        return add_pairs(state, opened.xs, opened.ys, int(opened.count))
    state.resolution = greater(state.resolution, opened.resolution)
    state.heaviest = greater(state.heaviest, opened.table.total)
    if state.table:
        scratch = view(malloc(COUNTING_BYTES), Counting)
        if address(scratch) == 0:
            return Fault.MEMORY
        _copy_points(opened.x_samples, scratch.x.added)
        _copy_points(opened.y_samples, scratch.y.added)
        fault = _merge_tables(state, opened.table, scratch)
        free(address(scratch))
    else:
        fault = _keep(state, opened.table)
    return fault or add_margin(state.x, opened.x) or add_margin(state.y, opened.y)


@kernel
def add_pair_sketch(state: PairState, data: Bytes, size: int) -> int:
    """Merge a pair sketch's bytes into a state."""
    opened = view(malloc(OPENED_BYTES), Opened)
    fault = (read_pair(data, size, opened) or _add_opened(state, opened)) if address(opened) else Fault.MEMORY
    free(address(opened))
    return Fault.MIXED_SKETCHES if fault == Fault.PLAIN_SKETCH else fault


@kernel
def _add_table_of(state: PairState, source: PairState) -> int:
    added, state.resolution = view(source.table, Table), greater(state.resolution, source.resolution)
    state.heaviest = greater(state.heaviest, source.heaviest)
    if state.table == 0:
        return _keep(state, added)
    scratch = view(malloc(COUNTING_BYTES), Counting)
    if address(scratch) == 0:
        return Fault.MEMORY
    fault = _sample_state(added.x, source.x, scratch, scratch.x.added)
    fault = fault or _sample_state(added.y, source.y, scratch, scratch.y.added)
    fault = fault or _merge_tables(state, added, scratch)
    free(address(scratch))
    return fault


@kernel
def add_pair_state(state: PairState, source: PairState) -> int:
    """Merge one state into another."""
    fault = 0
    if source.table:
        fault = _add_table_of(state, source)
        fault = fault or add_margin_state(state.x, source.x) or add_margin_state(state.y, source.y)
    return fault or add_pairs(state, source.xs, source.ys, source.pending)
