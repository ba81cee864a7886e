"""Quantiles straight from a state or from rows, without writing a sketch's bytes and reading them back."""

import math

from hq_sql.kernels.machine.instructions import floor, lesser
from hq_sql.kernels.machine.language import Doubles, kernel
from hq_sql.kernels.machine.selection import sort_around
from hq_sql.kernels.machine.sort import sort_into
from hq_sql.kernels.machine.stack import local
from hq_sql.kernels.sketch.answers.query import quantiles
from hq_sql.kernels.sketch.core.line import between_rows
from hq_sql.kernels.sketch.core.records import Totals
from hq_sql.kernels.sketch.core.scratch import POINTS, Finishing, Selecting
from hq_sql.kernels.sketch.core.state import State, reset
from hq_sql.kernels.sketch.core.totals import find_range, whole_weight
from hq_sql.kernels.sketch.counting.merge import holds_only_a_sketch
from hq_sql.kernels.sketch.fitting.finish import copy_final, summarise
from hq_sql.kernels.sketch.format.encoding import decode
from hq_sql.kernels.sketch.format.render import render
from hq_sql.native.constants import Feed

FEW_LEVELS = 3  # For more, one sort is cheaper than a selection for each.

_new_totals = local(Totals)


@kernel
def _drop_missing(values: Doubles, rows: int, out: Doubles) -> int:
    kept = 0
    for i in range(rows):
        out[kept] = values[i]
        kept += not math.isnan(values[i])
    return kept


@kernel
def _exact_quantiles(
    values: Doubles, rows: int, p: Doubles, count: int, out: Doubles, scratch: Selecting
) -> None:
    """As `quantile_cont`, without the NaN that stand for NULL."""
    ordered, first = scratch.sorted, 0
    if not find_range(values, rows, _new_totals()):
        values, rows = scratch.values, _drop_missing(values, rows, scratch.values)
    if rows == 0:
        return
    if count > FEW_LEVELS:
        sort_into(values, rows, ordered, scratch.spare)
    for i in range(count):
        if math.isnan(p[i]):
            continue
        position = p[i] * (rows - 1.0)
        rank = int(position)
        if count <= FEW_LEVELS:
            first = sort_around(values, rows, rank, ordered, scratch.kept, scratch.spare)
        low, high = ordered[rank - first], ordered[lesser(rank + 1, rows - 1) - first]
        out[i] = between_rows(low, high, position - floor(position)) + 0.0


@kernel
def quantiles_and_reset(
    fault: int, state: State, p: Doubles, count: int, out: Doubles, scratch: Finishing
) -> int:
    """The quantiles of the sketch that `finish_and_reset` would write. `out` is as for `ask`."""
    stored, line = scratch.stored, scratch.line
    fault = fault or summarise(state, stored, line, scratch.bytes, scratch)
    reset(state)
    if fault or whole_weight(stored.totals) == 0.0:
        return fault
    if stored.exact or stored.gridded or stored.binned:  # A series is drawn already.
        fault = render(stored, line, scratch.merging.drawing)
    if fault == 0:
        quantiles(stored, line, p, count, out)
    return fault


@kernel
def state_quantiles(
    state: State, p: Doubles, count: int, out: Doubles, scratch: Finishing, selecting: Selecting
) -> int:
    """The quantiles of a state, which is left as it is. They are exact while all its rows still wait."""
    if holds_only_a_sketch(state):
        fault = decode(state.held, state.held_size, scratch.held)
        fault = fault or render(scratch.held, scratch.line, scratch.merging.drawing)
        if fault == 0:
            quantiles(scratch.held, scratch.line, p, count, out)
        return fault
    only_rows = state.feed == Feed.VALUES and state.held_size == 0 and whole_weight(state.totals) == 0.0
    if only_rows and 0 < state.pending < POINTS // 2:
        _exact_quantiles(state.values, state.pending, p, count, out, selecting)
        return 0
    fault = copy_final(state, scratch.state, scratch.merging)
    return quantiles_and_reset(fault, scratch.state, p, count, out, scratch)
