"""Open a sketch, then ask it any number of questions. Every engine comes through here."""

import math

from hq_sql.kernels.machine.instructions import floor, greater, lesser, view
from hq_sql.kernels.machine.language import Bytes, Doubles, kernel
from hq_sql.kernels.machine.selection import sort_around
from hq_sql.kernels.machine.sort import sort_into
from hq_sql.kernels.sketch.answers.density import pdf, prepare_density
from hq_sql.kernels.sketch.answers.interval import interval_end, reads_limits
from hq_sql.kernels.sketch.answers.query import (
    cdf,
    figure,
    histogram,
    quantile,
    quantile_or_limit,
    trimmed_mean,
)
from hq_sql.kernels.sketch.answers.recent import (
    Entry,
    Recent,
    bytes_of,
    find_level,
    keep_line,
    quantiles_of,
    recall,
    remember,
)
from hq_sql.kernels.sketch.core.lattice import has_steps
from hq_sql.kernels.sketch.core.line import between
from hq_sql.kernels.sketch.core.records import Line, Stored
from hq_sql.kernels.sketch.core.state import POINTS, State, Work
from hq_sql.kernels.sketch.core.totals import find_range, whole_weight
from hq_sql.kernels.sketch.counting.merge import holds_only_a_sketch
from hq_sql.kernels.sketch.fitting.finish import fill_scratch, summarise_scratch
from hq_sql.kernels.sketch.format.bin_curve import outline_bins
from hq_sql.kernels.sketch.format.encoding import decode
from hq_sql.kernels.sketch.format.grid import outline_grid
from hq_sql.kernels.sketch.format.render import render
from hq_sql.native.constants import Feed, Question
from hq_sql.native.faults import Fault

SMALL_BYTES = 128  # A sketch of up to this size is read as soon as it is looked up.
FEW_LEVELS = 3  # For more, one sort is cheaper than a selection for each.


@kernel
def _draw(question: int, work: Work) -> int:
    """Prepare what a question needs of the sketch in `work.source`."""
    if question == Question.QUANTILE_INTERVAL:
        if work.source.totals.effective_rows == 0.0:
            return Fault.UNKNOWN_ROWS
        question = Question.QUANTILE_BOUNDS.value if reads_limits(work.source) else question
    if question == Question.QUANTILE_BOUNDS and work.source.gridded:
        outline_grid(work.source, work.line, work.limits)
        return 0
    if question == Question.QUANTILE_BOUNDS and work.source.binned:
        outline_bins(work.source, work.line, work.limits)
        return render(work.source, False, work.other, work)
    fault = render(work.source, question == Question.TRIMMED_MEAN, work.line, work)
    if fault == 0 and question == Question.PDF:
        prepare_density(work.source, work.line, work)
    return fault


@kernel
def open_sketch(question: int, data: Bytes, size: int, work: Work) -> int:
    """Check a sketch's bytes, and make it the one that `ask` puts this kind of question to, or a figure."""
    is_plain = size > SMALL_BYTES and (question <= Question.CDF or question == Question.HISTOGRAM)
    work.entry = recall(data, size, work) if is_plain else 0
    work.is_read, work.is_drawn = work.entry == 0, False
    if work.entry:
        return 0
    fault = decode(data, size, work.source, work.cursor)
    work.entry = remember(data, size, work) if is_plain and fault == 0 else 0
    return fault


@kernel
def _enclose(p: float, out: Doubles, work: Work) -> None:
    stored, line = work.source, work.line
    out[0] = quantile_or_limit(stored, line, work.limits, p, -1)
    out[1] = quantile_or_limit(stored, line, work.limits, p, 1)
    if has_steps(stored):  # The estimate moves to a lattice point, where the exact quantile need not lie.
        estimate = quantile(stored, work.other if stored.binned else line, p)
        out[0], out[1] = lesser(out[0], estimate), greater(out[1], estimate)


@kernel
def _answer(
    question: int, stored: Stored, line: Line, args: Doubles, count: int, out: Doubles, work: Work
) -> None:
    if question == Question.TRIMMED_MEAN:
        out[0] = trimmed_mean(stored, line, args[0], args[1])
    elif question == Question.QUANTILE_INTERVAL:
        out[0] = interval_end(stored, line, work.limits, args[0], args[1], -1)
        out[1] = interval_end(stored, line, work.limits, args[0], args[1], 1)
    elif question == Question.HISTOGRAM:
        histogram(stored, line, args, count, out)
    else:
        for i in range(count):
            if math.isnan(args[i]):
                continue
            if question == Question.CDF:
                out[i] = cdf(stored, line, args[i])
            elif question == Question.PDF:
                out[i] = pdf(stored, work.density, args[i])
            elif question == Question.QUANTILE:
                out[i] = quantile(stored, line, args[i])
            else:
                _enclose(args[i], out + 2 * i, work)


@kernel
def _ask_entry(question: int, args: Doubles, count: int, out: Doubles, work: Work) -> int:
    """Answer from what is remembered, and draw the line only if that is not enough."""
    recent, entry = view(work.recent, Recent), view(work.entry, Entry)
    if entry.line_round == recent.line_round:
        _answer(question, entry.stored, entry.line, args, count, out, work)
        return 0
    is_single = question == Question.QUANTILE and count == 1 and not math.isnan(args[0])
    level = find_level(recent, args[0]) if is_single else 0
    if is_single and entry.level_round == recent.level_round and level < entry.answered:
        out[0] = quantiles_of(entry)[level]
        return 0
    if not work.is_drawn:
        fault = 0 if work.is_read else decode(bytes_of(entry), entry.size, work.source, work.cursor)
        fault, work.is_read = fault or _draw(question, work), True
        if fault:
            return fault
        work.is_drawn = True
        keep_line(recent, entry, work.line)
        entry.answered, entry.level_round = recent.level_count * is_single, recent.level_round
        _answer(question, entry.stored, work.line, recent.levels, entry.answered, quantiles_of(entry), work)
    _answer(question, entry.stored, work.line, args, count, out, work)
    return 0


@kernel
def ask(question: int, args: Doubles, count: int, out: Doubles, work: Work) -> int:
    """Answer from the open sketch. `out` must hold NaN, which stays where there is no answer."""
    stored = view(work.entry, Entry).stored if work.entry else work.source
    if question < Question.QUANTILE:
        out[0] = figure(stored, question)
        return 0
    if whole_weight(stored.totals) == 0.0:
        return 0
    if work.entry:
        return _ask_entry(question, args, count, out, work)
    fault = 0 if work.is_drawn else _draw(question, work)
    work.is_drawn = fault == 0
    if fault == 0:
        _answer(question, stored, work.line, args, count, out, work)
    return fault


@kernel
def _drop_missing(values: Doubles, rows: int, out: Doubles) -> int:
    kept = 0
    for i in range(rows):
        out[kept] = values[i]
        kept += not math.isnan(values[i])
    return kept


@kernel
def _exact_quantiles(values: Doubles, rows: int, p: Doubles, count: int, out: Doubles, work: Work) -> None:
    """As `quantile_cont`, without the NaN that stand for NULL."""
    ordered, first = work.sorted, 0
    if not find_range(values, rows, work.block):
        values, rows = work.weights, _drop_missing(values, rows, work.weights)
    if rows == 0:
        return
    if count > FEW_LEVELS:
        sort_into(values, rows, ordered, work.left)
    for i in range(count):
        if math.isnan(p[i]):
            continue
        position = p[i] * (rows - 1.0)
        rank, share = int(position), position - floor(position)
        if count <= FEW_LEVELS:
            first = sort_around(values, rows, rank, ordered, work.values, work.left)
        low, high = ordered[rank - first], ordered[lesser(rank + 1, rows - 1) - first]
        if share == 0.0 or low == high:
            out[i] = low + 0.0
        elif low == -math.inf:  # Between the two infinities, the nearer one, as from a sketch.
            out[i] = high if high == math.inf and share > 0.5 else low
        else:
            out[i] = between(low, high, share) + 0.0


@kernel
def scratch_quantiles(fault: int, p: Doubles, count: int, out: Doubles, work: Work) -> int:
    """The quantiles of the sketch that `work.state` would give, without its bytes. It is left empty."""
    fault = summarise_scratch(fault, work)
    if fault or whole_weight(work.result.totals) == 0.0:
        return fault
    result = work.result
    is_drawn = not (result.exact or result.gridded or result.binned)  # As `fit` leaves a series.
    fault = 0 if is_drawn else render(work.result, False, work.line, work)
    if fault == 0:
        _answer(Question.QUANTILE, work.result, work.line, p, count, out, work)
    return fault


@kernel
def state_quantiles(state: State, p: Doubles, count: int, out: Doubles, work: Work) -> int:
    """Quantiles straight from a state, which is left as it is. `out` is as for `ask`.

    They are exact while all its rows still wait.
    """
    if holds_only_a_sketch(state):
        fault = open_sketch(Question.QUANTILE, state.held, state.held_size, work)
        return fault or ask(Question.QUANTILE, p, count, out, work)
    only_rows = state.feed == Feed.VALUES and state.held_size == 0 and whole_weight(state.totals) == 0.0
    if only_rows and 0 < state.pending < POINTS // 2:
        _exact_quantiles(state.values, state.pending, p, count, out, work)
        return 0
    return scratch_quantiles(fill_scratch(state, work), p, count, out, work)
