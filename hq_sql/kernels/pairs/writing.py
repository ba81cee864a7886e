"""From a state to a pair sketch's bytes: its rows if they fit, or else the finest table that does."""

from typing import Annotated

from hq_sql.kernels.machine.instructions import (
    address,
    bits_of,
    clear,
    copy,
    free,
    greater,
    lesser,
    malloc,
    sqrt,
    view,
)
from hq_sql.kernels.machine.language import Bytes, Doubles, Struct, kernel
from hq_sql.kernels.pairs.coarsening import Ranking, coarsen, rank_edges, round_cells
from hq_sql.kernels.pairs.coder import Coder, code_table
from hq_sql.kernels.pairs.counting import (
    PAIR_STATE_BYTES,
    PairState,
    add_pair_state,
    flush_pairs,
    release_pair,
)
from hq_sql.kernels.pairs.margins import checksum, margin_count, write_margin
from hq_sql.kernels.pairs.reading import CHECKSUM_BYTES, EXACT, HEADER_BYTES, MAGIC, TABLE, TABLE_HEADER_BYTES
from hq_sql.kernels.pairs.records import MAX_STRIPS, Margin, Points, Table
from hq_sql.kernels.pairs.sampling import find_ranks, pin_ties
from hq_sql.kernels.pairs.strips import span_limit
from hq_sql.native.constants import EXACT_PAIRS, MAX_BYTES, PAIR_BYTES, PAIR_VERSION
from hq_sql.native.faults import Fault

UNIT_PER_COST, LEAST_UNIT = 0.003, 2.0**-17  # Units are shares of all rows here.
GREATEST_UNIT = 2.0**-11  # Coarser counts would spoil the correlations.
UNIT_PER_ROUGHNESS, GREATEST_RUNNING_UNIT = 0.035, 8e-5
RUNNING = 0.9  # A merge in which one sketch has this share of the rows is a step of a running total.
# A later merge splits no strip whose span is within the cost of the dropped edges: it would only be joined
# again. But that allowance ends at this span over the number of strips, so that a new cluster gets edges.
WIDEST = 3.0
# What an error of the CDF costs beside a span, when edges are dropped. A table that is written once has seen
# all its rows, so its errors are known. A running total sees no error within the strips that it has, however
# wide they grow. So it goes mostly by span, or the noise of its first rows would fix its edges for good.
ERROR_WEIGHT, RUNNING_ERROR_WEIGHT = 120.0, 6.0
# A running total's resolution, as a share of the cost of its dropped edges. With `strips.SPLIT`, a strip is
# split a little over that cost. Under it, the halves would be joined to other neighbours at once.
RUNNING_RESOLUTION = 0.8


class Writing(Struct):
    """Scratch for writing a state."""

    state: PairState  # A copy, with its waiting rows counted.
    x: Margin
    y: Margin
    margins: Annotated[Bytes, 2 * MAX_BYTES]
    ranking: Ranking
    roughness: float  # The mean error of the CDF from dropping one edge alone.
    x_costs: Annotated[Doubles, MAX_STRIPS]
    y_costs: Annotated[Doubles, MAX_STRIPS]
    code: Annotated[Bytes, PAIR_BYTES]
    coder: Coder
    ties: Points
    table: Table


WRITING_BYTES = Writing.nbytes


@kernel
def _put(out: Bytes, word: int, size: int) -> None:
    for i in range(size):
        out[i] = word >> 8 * i & 255


@kernel
def _seal(out: Bytes, kind: int, end: int) -> int:
    """Write the header and the checksum around a body, and return the whole size."""
    _put(out, MAGIC | PAIR_VERSION << 16 | kind << 24 | end + CHECKSUM_BYTES << 32, HEADER_BYTES)
    _put(out + end, checksum(out, end), CHECKSUM_BYTES)
    return end + CHECKSUM_BYTES


@kernel
def _write_rows(state: PairState, out: Bytes) -> int:
    """In rising order, so that the same rows always give the same bytes."""
    xs, ys, count = state.xs, state.ys, state.pending
    for i in range(count):
        place = 0
        for j in range(count):
            place += (xs[j] < xs[i]) | ((xs[j] == xs[i]) & ((ys[j] < ys[i]) | ((ys[j] == ys[i]) & (j < i))))
        _put(out + (HEADER_BYTES + 16 * place), bits_of(xs[i]), 8)
        _put(out + (HEADER_BYTES + 16 * place + 8), bits_of(ys[i]), 8)
    return _seal(out, EXACT, HEADER_BYTES + 16 * count)


@kernel
def _is_running(state: PairState) -> bool:
    return state.heaviest > RUNNING * view(state.table, Table).total


@kernel
def _unit_exponent(state: PairState, limit: float, roughness: float) -> int:
    """The binary exponent of the number of rows that one count stands for.

    A coarser unit leaves room for more strips, so it grows with the cost of those that were dropped. A
    running total is rounded at every step, but without bias. That adds a variance of at most one unit for
    each new row, however many steps bring the rows. Only a rough table gains enough from more strips to be
    worth that noise.
    """
    total = view(state.table, Table).total
    if _is_running(state):
        share = lesser(UNIT_PER_ROUGHNESS * roughness, GREATEST_RUNNING_UNIT)
    else:
        share = UNIT_PER_COST * limit * sqrt(greater(1.0 - state.heaviest / total, 0.0))
        share = lesser(share, GREATEST_UNIT)
    return (bits_of(greater(share, LEAST_UNIT) * total) >> 52) - 1023


@kernel
def _try_table(state: PairState, limit: float, finer: int, start: int, scratch: Writing, out: Bytes) -> int:
    """Drop the edges up to a cost, and return the size of the code. If it fits, write it at `start`."""
    source, table, room = view(state.table, Table), scratch.table, PAIR_BYTES - CHECKSUM_BYTES - start
    exponent = greater(_unit_exponent(state, limit, scratch.roughness) - finer, 0)
    coarsen(source, scratch.x_costs, scratch.y_costs, limit, table)
    # The rounding has to be random from step to step, yet the same rows must give the same bytes.
    chance = checksum(scratch.y.data, scratch.y.size - CHECKSUM_BYTES) / 2.0**32
    round_cells(table, exponent, chance, _is_running(state), scratch.ranking.costs)
    size = code_table(scratch.coder, table, scratch.code, room, False)
    if size <= room:
        _put(out + 10, table.x.size - 1 | table.y.size - 1 << 8 | exponent << 16, 4)
        span = lesser(lesser(limit, 2.0), WIDEST / lesser(table.x.size, table.y.size))
        if _is_running(state):
            span = lesser(greater(RUNNING_RESOLUTION * limit, state.resolution / source.total), 2.0)
        _put(out + 14, bits_of(span * lesser(source.total, margin_count(scratch.x))), 8)
        copy(out + start, scratch.code, size)
    return size


@kernel
def _fit_table(state: PairState, start: int, scratch: Writing, out: Bytes) -> int:
    """Write about the finest table that fits, and return the size of its code."""
    source, table, room = view(state.table, Table), scratch.table, PAIR_BYTES - CHECKSUM_BYTES - start
    scratch.ranking.error_weight = RUNNING_ERROR_WEIGHT if _is_running(state) else ERROR_WEIGHT
    errors = rank_edges(source, source.x, source.y, scratch.ranking, scratch.x_costs)
    errors += rank_edges(source, source.y, source.x, scratch.ranking, scratch.y_costs)
    scratch.roughness = errors / (source.x.size + source.y.size)
    limit = too_fine = span_limit(source.total, state.resolution)
    size = _try_table(state, limit, 0, start, scratch, out)
    if size <= room:  # The bytes that are left buy a finer unit, at about a bit a cell for each halving.
        filled = 0
        for i in range(table.x.size * table.y.size):
            filled += table.cells[i] > 0.0
        finer = lesser(
            lesser(6 * (room - size) // filled, _unit_exponent(state, limit, scratch.roughness)), 12
        )
        other = _try_table(state, limit, finer, start, scratch, out) if finer > 0 else size
        return other if other <= room else size
    tries = 0
    while size > room:  # A sparse table shrinks slowly, so later steps are longer.
        too_fine, limit = limit, limit * (0.3 + 0.72 * lesser(size / room, 4.0)) * (1.0 + 0.5 * (tries >= 2))
        tries += 1
        size = _try_table(state, limit, 0, start, scratch, out)
    while size < 0.92 * room and limit > 1.05 * too_fine:
        middle = sqrt(limit * too_fine)
        other = _try_table(state, middle, 0, start, scratch, out)
        too_fine, limit, size = (too_fine, middle, other) if other <= room else (middle, limit, size)
    return size


@kernel
def _write_table(state: PairState, scratch: Writing, out: Bytes) -> int:
    x, y, source = scratch.x, scratch.y, view(state.table, Table)
    fault = write_margin(state.x, scratch.margins, x)
    fault = fault or write_margin(state.y, scratch.margins + x.size, y)
    fault = fault or find_ranks(source.x, x) or find_ranks(source.y, y)
    fault = fault or pin_ties(source.x, x, scratch.ties) or pin_ties(source.y, y, scratch.ties)
    if fault:
        return -fault
    start = TABLE_HEADER_BYTES + x.size + y.size
    if start > PAIR_BYTES - 256:  # Only the margins of a forged sketch have so high an order.
        return -Fault.CONTENTS
    copy(out + TABLE_HEADER_BYTES, scratch.margins, x.size + y.size)
    _put(out + 6, x.size | y.size << 16, 4)
    return _seal(out, TABLE, start + _fit_table(state, start, scratch, out))


@kernel
def finish_pair(state: PairState, out: Bytes) -> int:
    """Write a state's sketch and return its size, or a fault negated. The state is left as it is."""
    if state.table == 0 and state.pending <= EXACT_PAIRS:
        return _write_rows(state, out)
    scratch = view(malloc(WRITING_BYTES), Writing)
    if address(scratch) == 0:
        return -Fault.MEMORY
    clear(scratch.state, PAIR_STATE_BYTES)
    fault = add_pair_state(scratch.state, state) or flush_pairs(scratch.state)
    size = -fault if fault else _write_table(scratch.state, scratch, out)
    release_pair(scratch.state)
    free(address(scratch))
    return size


@kernel
def finish_group_of_pairs(state: PairState, out: Bytes) -> int:
    """As `finish_pair`, with size zero for a sketch of nothing."""
    return finish_pair(state, out) if state.table or state.pending else 0
