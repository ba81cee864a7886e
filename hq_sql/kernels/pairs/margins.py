"""The ordinary sketch of each column. No other module of pairs calls the kernels of ordinary sketches."""

import math
from typing import Annotated

from hq_sql.kernels.machine.instructions import address, copy, floor, lesser, view
from hq_sql.kernels.machine.language import Bytes, Doubles, Ints, Struct, kernel
from hq_sql.kernels.machine.stack import local
from hq_sql.kernels.pairs.records import Margin, Rounded
from hq_sql.kernels.sketch import exports
from hq_sql.kernels.sketch.core import line
from hq_sql.kernels.sketch.core import state as sketch_state
from hq_sql.kernels.sketch.core.line import draw_tally, rank_through, value_at
from hq_sql.kernels.sketch.core.state import reset
from hq_sql.kernels.sketch.core.totals import whole_weight
from hq_sql.kernels.sketch.counting.accumulate import absorb
from hq_sql.kernels.sketch.fitting import bin_edges, gridding
from hq_sql.kernels.sketch.fitting.finish import copy_final
from hq_sql.kernels.sketch.fitting.gridding import FINE
from hq_sql.kernels.sketch.format import wire
from hq_sql.kernels.sketch.format.encoding import decode
from hq_sql.kernels.sketch.work import Work, borrow, give_back
from hq_sql.native.constants import DEFAULT_ORDER, Feed, Question
from hq_sql.native.faults import Fault

MarginState = sketch_state.State
NEAR = gridding.NEAR
checksum, key_of, value_of = wire.checksum, wire.key_of, wire.value_of
between, fraction, roundest = line.between, line.fraction, bin_edges.roundest
feed_rows, feed_sketches, answer = exports.feed_rows, exports.feed_sketches, exports.answer
add_margin_state, finish_margin, release_margin = (
    exports.feed_state,
    exports.finish_state,
    exports.release_state,
)


class OneRow(Struct):
    """A batch of one row, as the kernels of ordinary sketches take it."""

    sketch: Annotated[Ints, 2]
    arguments: Annotated[Ints, 2]
    figure: Annotated[Doubles, 1]


one_row = local(OneRow)


@kernel
def step(value: float, by: int) -> float:
    """The next double up or down, for 1 or -1. There is none past infinity."""
    return value if value == by * math.inf else value_of(key_of(value) + by)


@kernel
def add_values(state: MarginState, values: Doubles, count: int) -> int:
    return feed_rows(state, Feed.VALUES, DEFAULT_ORDER, 0.0, values, values, count)


@kernel
def add_margin(state: MarginState, margin: Margin) -> int:
    spans = one_row().sketch
    spans[0], spans[1] = 0, margin.size
    return feed_sketches(state, margin.data, spans, 1)


@kernel
def write_margin(state: MarginState, out: Bytes, margin: Margin) -> int:
    """Write a state's sketch to `out`, and point `margin` at it."""
    size = finish_margin(state, out)
    margin.data, margin.size, margin.work = out, size, 0
    return -lesser(size, 0)


@kernel
def close_state(margin: Margin) -> None:
    if margin.work:
        reset(view(margin.work, Work).finishing.state)
        give_back(view(margin.work, Work))


@kernel
def open_state(state: MarginState, out: Bytes, margin: Margin) -> int:
    """As `write_margin`, but only for `shares_at` and `values_at`, and until `close_state`.

    Where it can, it reads the state's own counts, which are finer than its bytes and need no fit.
    """
    work, margin.work = borrow(), 0
    if address(work) == 0:
        return Fault.MEMORY
    counted = work.finishing.state
    fault = copy_final(state, counted, work.merging)
    margin.work = address(work)
    if fault == 0 and counted.held_size == 0 and counted.tally.size > 0:
        draw_tally(counted.tally, 0.0, 0.0, work.merging.part.line)
        return 0
    close_state(margin)
    margin.work = 0
    return fault or write_margin(state, out, margin)


@kernel
def ask_margin(margin: Margin, question: int, arguments: Doubles, count: int, out: Doubles) -> int:
    row = one_row()
    row.sketch[0], row.sketch[1], row.arguments[0], row.arguments[1] = 0, margin.size, 0, count
    return answer(question, margin.data, row.sketch, arguments, row.arguments, 1, out, row.sketch)


@kernel
def margin_count(margin: Margin) -> float:
    """The number of values, or the fault negated if the bytes are no sound sketch."""
    figure = one_row().figure
    fault = ask_margin(margin, Question.COUNT, figure, 0, figure)
    return -float(fault) if fault else figure[0]


@kernel
def margin_figure(margin: Margin, question: int) -> float:
    """A figure that needs no argument, or NaN."""
    figure = one_row().figure
    return math.nan if ask_margin(margin, question, figure, 0, figure) else figure[0]


@kernel
def find_rounded(margin: Margin, out: Rounded) -> int:
    """List the cells of a margin that is a fine grid. Those of a coarse one hold many values each."""
    work = borrow()
    if address(work) == 0:
        return Fault.MEMORY
    stored = work.merging.stored
    fault, grid = decode(margin.data, margin.size, stored), stored.grid
    is_fine = fault == 0 and stored.gridded and 0 < grid.shift <= FINE + 1
    out.shift, out.size = (grid.shift, grid.size) if is_fine else (0, 0)
    copy(out.cells, grid.cells, 8 * out.size)
    give_back(work)
    return fault


@kernel
def is_rounded(rounded: Rounded, value: float) -> bool:
    cell, at, size = key_of(value) >> rounded.shift, 0, rounded.size
    while size > 1:
        at, size = at + size // 2 * (rounded.cells[at + size // 2] <= cell), size - size // 2
    return size > 0 and rounded.cells[at] == cell


@kernel
def cell_end(rounded: Rounded, value: float, side: int) -> float:
    """The greatest value in a value's cell, or on side -1 the least."""
    last_bits = (1 << rounded.shift) - 1
    return value_of(key_of(value) | last_bits if side > 0 else key_of(value) & ~last_bits)


@kernel
def shares_at(margin: Margin, values: Doubles, count: int, out: Doubles) -> int:
    """The share of rows at or below each value."""
    if margin.work == 0:
        return ask_margin(margin, Question.CDF, values, count, out)
    work = view(margin.work, Work)
    totals, cdf = work.finishing.state.totals, work.merging.part.line
    for i in range(count):
        finite = rank_through(cdf, values[i]) if values[i] >= cdf.x[0] else 0.0
        out[i] = 1.0 if values[i] == math.inf else (totals.below + finite) / whole_weight(totals)
    return 0


@kernel
def _counted_values_at(work: Work, shares: Doubles, count: int, out: Doubles) -> None:
    totals, cdf = work.finishing.state.totals, work.merging.part.line
    for i in range(count):
        rank = shares[i] * whole_weight(totals) - totals.below
        out[i] = -math.inf if rank < 0.0 else math.inf if rank > totals.weight else value_at(cdf, rank)


@kernel
def values_at(margin: Margin, shares: Doubles, count: int, out: Doubles) -> int:
    """The value of the row that holds each share. No two rows are blended. `shares` is overwritten."""
    if margin.work:
        _counted_values_at(view(margin.work, Work), shares, count, out)
        return 0
    rows = margin_count(margin)
    for i in range(count):
        row = lesser(floor(shares[i] * rows), rows - 1.0)
        p = row / (rows - 1.0)
        back = p * (rows - 1.0)
        shares[i] = p if back == row else lesser(step(p, 1 if back < row else -1), 1.0)
    return int(-rows) if rows < 0.0 else ask_margin(margin, Question.QUANTILE, shares, count, out)


@kernel
def write_estimate(
    state: MarginState, values: Doubles, weights: Doubles, count: int, whole: Margin, out: Bytes
) -> int:
    """Fill an empty state with an estimate of some of a margin's rows, and write its sketch.

    All that is proven of those rows is that they lie in the margin's range, so the sketch takes that range.
    """
    work, totals = borrow(), state.totals
    fault = (
        absorb(state, values, weights, count, Feed.WEIGHTS, work.counting) if address(work) else Fault.MEMORY
    )
    give_back(work)
    state.history.interpolated, state.history.unlocated = True, totals.weight
    state.history.estimated, totals.kish_rows = True, whole_weight(totals)
    low, high = margin_figure(whole, Question.MIN), margin_figure(whole, Question.MAX)
    if totals.ranged:
        totals.low = low if math.isfinite(low) else totals.low
        totals.high = high if math.isfinite(high) else totals.high
    return -fault if fault else finish_margin(state, out)
