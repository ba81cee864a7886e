"""Open a sketch, then ask it any number of questions. Every engine comes through here."""

import math

from hq_sql.kernels.machine.instructions import address, greater, lesser, view
from hq_sql.kernels.machine.language import Bytes, Doubles, Struct, inline, kernel
from hq_sql.kernels.sketch.answers.density import draw_density, pdf
from hq_sql.kernels.sketch.answers.interval import interval_end, reads_limits
from hq_sql.kernels.sketch.answers.line_cache import CachedLine, CacheUser, find_line, offer_line, unpack_line
from hq_sql.kernels.sketch.answers.query import (
    cdf,
    figure,
    histogram,
    quantile,
    quantile_or_limit,
    quantiles,
    trimmed_mean,
)
from hq_sql.kernels.sketch.answers.recent import (
    Entry,
    Recent,
    bytes_of,
    find_level,
    new_recent,
    quantiles_of,
    recall,
    remember,
)
from hq_sql.kernels.sketch.core.lattice import has_steps
from hq_sql.kernels.sketch.core.records import Limits, Line, Stored
from hq_sql.kernels.sketch.core.scratch import Drawing, Smoothing
from hq_sql.kernels.sketch.core.totals import whole_weight
from hq_sql.kernels.sketch.format.bin_curve import draw_bin_limits
from hq_sql.kernels.sketch.format.encoding import decode
from hq_sql.kernels.sketch.format.grid import draw_grid_limits
from hq_sql.kernels.sketch.format.render import render, render_gathered
from hq_sql.native.constants import DEFAULT_BYTES, Question
from hq_sql.native.faults import Fault

SMALL_BYTES = 128  # A sketch of up to this size is decoded as soon as it is looked up.


class OpenSketch(Struct):
    """The sketch that a thread is asking. It is decoded and drawn only when no cache has the answer."""

    entry: int  # The address of its `Entry` among the recent sketches, or zero,
    cached: int  # and that of its `CachedLine`.
    is_decoded: bool
    stored: Stored
    is_drawn: bool
    line: Line  # What the question reads: the CDF, the density's line, or the points that have `limits`.
    limits: Limits
    estimate: Line  # Beside the limits of a histogram, its CDF.
    found: Line  # A cached line, in the cache's memory.
    recent: int  # The address of the thread's `Recent`, or zero.
    user: CacheUser
    sloped: Line  # The rest is scratch.
    drawing: Drawing
    smoothing: Smoothing


@inline
def _look_up(question: int, data: Bytes, size: int, recent: Recent, sketch: OpenSketch) -> bool:
    """Whether a cache has the sketch. Its entry answers figures and most quantiles, and its line the rest."""
    if question > Question.QUANTILE:
        sketch.cached = find_line(data, size, sketch.user)
    if sketch.cached == 0:
        sketch.entry = recall(recent, data, size)
    if question == Question.QUANTILE and sketch.entry == 0:
        sketch.cached = find_line(data, size, sketch.user)
        if sketch.cached:
            sketch.entry = remember(recent, data, size, view(sketch.cached, CachedLine).stored)
    return sketch.entry != 0 or sketch.cached != 0


@kernel
def open_sketch(question: int, data: Bytes, size: int, sketch: OpenSketch) -> int:
    """Check a sketch's bytes, and make it the one that `ask` puts this kind of question to, or a figure."""
    is_plain = question <= Question.CDF or question == Question.HISTOGRAM
    sketch.recent = sketch.recent or new_recent()
    sketch.entry, sketch.cached, sketch.is_decoded, sketch.is_drawn = 0, 0, False, False
    recent = view(sketch.recent if is_plain and SMALL_BYTES < size <= DEFAULT_BYTES else 0, Recent)
    if address(recent) and _look_up(question, data, size, recent, sketch):
        return 0
    fault, sketch.is_decoded = decode(data, size, sketch.stored), True
    sketch.entry = remember(recent, data, size, sketch.stored) if address(recent) and fault == 0 else 0
    return fault


@kernel
def _draw(question: int, sketch: OpenSketch) -> int:
    """Draw the line that a question reads."""
    stored, line = sketch.stored, sketch.line
    if question == Question.QUANTILE_INTERVAL and stored.totals.effective_rows == 0.0:
        return Fault.UNKNOWN_ROWS
    if question == Question.QUANTILE_BOUNDS or (
        question == Question.QUANTILE_INTERVAL and reads_limits(stored)
    ):
        if stored.gridded:
            draw_grid_limits(stored, line, sketch.limits)
            return 0
        if stored.binned:
            draw_bin_limits(stored, line, sketch.limits)
            return render(stored, sketch.estimate, sketch.drawing)
    if question == Question.PDF:
        return draw_density(stored, line, sketch.smoothing)
    if question == Question.TRIMMED_MEAN:
        return render_gathered(stored, line, sketch.sloped, sketch.drawing)
    return render(stored, line, sketch.drawing)


@kernel
def _prepare(question: int, sketch: OpenSketch) -> int:
    """Decode and draw the open sketch, unless that is done."""
    if sketch.is_drawn:
        return 0
    entry = view(sketch.entry, Entry)
    fault = 0 if sketch.is_decoded else decode(bytes_of(entry), entry.size, sketch.stored)
    fault = fault or _draw(question, sketch)
    sketch.is_decoded, sketch.is_drawn = True, fault == 0
    if sketch.entry and fault == 0:
        offer_line(bytes_of(entry), entry.size, sketch.stored, sketch.line, sketch.user)
    return fault


@kernel
def _enclose(stored: Stored, line: Line, limits: Limits, estimate: Line, p: float, out: Doubles) -> None:
    out[0] = quantile_or_limit(stored, line, limits, p, -1)
    out[1] = quantile_or_limit(stored, line, limits, p, 1)
    if has_steps(stored):  # The estimate moves to a lattice point, where the exact quantile need not lie.
        value = quantile(stored, estimate if stored.binned else line, p)
        out[0], out[1] = lesser(out[0], value), greater(out[1], value)


@kernel
def _answer(
    question: int, stored: Stored, line: Line, args: Doubles, count: int, out: Doubles, sketch: OpenSketch
) -> None:
    if question == Question.QUANTILE:
        quantiles(stored, line, args, count, out)
    elif question == Question.TRIMMED_MEAN:
        out[0] = trimmed_mean(stored, line, args[0], args[1])
    elif question == Question.HISTOGRAM:
        histogram(stored, line, args, count, out)
    elif question == Question.QUANTILE_INTERVAL:
        out[0] = interval_end(stored, line, sketch.limits, args[0], args[1], -1)
        out[1] = interval_end(stored, line, sketch.limits, args[0], args[1], 1)
    else:
        for i in range(count):
            if math.isnan(args[i]):
                continue
            if question == Question.CDF:
                out[i] = cdf(stored, line, args[i])
            elif question == Question.PDF:
                out[i] = pdf(stored, line, args[i], sketch.smoothing.is_smoothed)
            else:
                _enclose(stored, line, sketch.limits, sketch.estimate, args[i], out + 2 * i)


@kernel
def _figures(sketch: OpenSketch) -> Stored:
    """The open sketch. From a cache it lacks its arrays, which a plain question does not read."""
    if sketch.cached:
        return view(sketch.cached, CachedLine).stored
    return view(sketch.entry, Entry).stored if sketch.entry else sketch.stored


@kernel
def _widen_rank_bound(bound: Doubles, sketch: OpenSketch) -> int:
    """The stored bound takes infinite buckets to end. Weight past such an end may really lie elsewhere."""
    fault, stored, line = _prepare(Question.CDF.value, sketch), sketch.stored, sketch.line
    if fault == 0 and not math.isnan(bound[0]):
        below, through = (
            cdf(stored, line, stored.totals.known_low),
            cdf(stored, line, stored.totals.known_high),
        )
        bound[0] = lesser(bound[0] + greater(below, 1.0 - through), 1.0)
    return fault


@kernel
def ask(question: int, args: Doubles, count: int, out: Doubles, sketch: OpenSketch) -> int:
    """Answer from the open sketch. `out` must hold NaN, which stays where there is no answer."""
    stored, recent, entry = _figures(sketch), view(sketch.recent, Recent), view(sketch.entry, Entry)
    if question < Question.QUANTILE:
        out[0] = figure(stored, question)
        is_open = question == Question.RANK_BOUND and stored.totals.open_ended
        return _widen_rank_bound(out, sketch) if is_open else 0
    if whole_weight(stored.totals) == 0.0:
        return 0
    is_level = sketch.entry != 0 and question == Question.QUANTILE and count == 1 and not math.isnan(args[0])
    level = find_level(recent, args[0]) if is_level else 0
    if is_level and entry.level_round == recent.level_round and level < entry.answered:
        out[0] = quantiles_of(entry)[level]
        return 0
    # For the other questions, `open_sketch` has looked for the line already.
    if question == Question.QUANTILE and sketch.entry and not (sketch.cached or sketch.is_decoded):
        sketch.cached = find_line(bytes_of(entry), entry.size, sketch.user)
    fault, line = (0, sketch.found) if sketch.cached else (_prepare(question, sketch), sketch.line)
    if fault:
        return fault
    if sketch.cached:
        near = args[0] if question == Question.CDF and count == 1 and not has_steps(stored) else math.nan
        unpack_line(view(sketch.cached, CachedLine), near, line, sketch.line)
    if is_level:  # The levels asked of other sketches lately will be asked of this one next.
        entry.answered, entry.level_round = recent.level_count, recent.level_round
        quantiles(stored, line, recent.levels, entry.answered, quantiles_of(entry))
    _answer(question, stored, line, args, count, out, sketch)
    return 0
