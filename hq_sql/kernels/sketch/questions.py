"""Open a sketch, then ask it any number of questions. Every engine comes through here."""

import math

from hq_sql.kernels.machine.instructions import greater, lesser
from hq_sql.kernels.machine.language import Bytes, Doubles, kernel
from hq_sql.kernels.sketch.density import pdf, prepare_density
from hq_sql.kernels.sketch.encoding import decode
from hq_sql.kernels.sketch.finish import finish
from hq_sql.kernels.sketch.grid import outline_grid
from hq_sql.kernels.sketch.lattice import has_steps
from hq_sql.kernels.sketch.query import cdf, figure, histogram, quantile, quantile_or_limit, trimmed_mean
from hq_sql.kernels.sketch.render import render
from hq_sql.kernels.sketch.state import State, Work
from hq_sql.kernels.sketch.totals import whole_weight
from hq_sql.native.constants import Question


@kernel
def open_sketch(question: int, data: Bytes, size: int, work: Work) -> int:
    """Check a sketch's bytes, and make it the one that `ask` puts this kind of question to."""
    fault = decode(data, size, work.source, work.cursor)
    if fault == 0 and question == Question.QUANTILE_BOUNDS and work.source.gridded:
        outline_grid(work.source, work.line, work.limits)
    elif fault == 0 and question >= Question.QUANTILE:
        fault = render(work.source, question == Question.TRIMMED_MEAN, work.line, work)
    if fault == 0 and question == Question.PDF:
        prepare_density(work.source, work.line, work)
    return fault


@kernel
def _enclose(p: float, out: Doubles, work: Work) -> None:
    stored, line, side = work.source, work.line, 0 if work.source.exact else 1
    out[0] = quantile_or_limit(stored, line, work.limits, p, -side)
    out[1] = quantile_or_limit(stored, line, work.limits, p, side)
    if has_steps(stored):  # The estimate moves to a lattice point, where the exact quantile need not lie.
        estimate = quantile(stored, line, p)
        out[0], out[1] = lesser(out[0], estimate), greater(out[1], estimate)


@kernel
def ask(question: int, args: Doubles, count: int, out: Doubles, work: Work) -> None:
    """Answer from the open sketch. `out` must hold NaN, which stays where there is no answer."""
    stored, line = work.source, work.line
    if question < Question.QUANTILE:
        out[0] = figure(stored, question)
    elif whole_weight(stored.totals) == 0.0:
        return
    elif question == Question.TRIMMED_MEAN:
        out[0] = trimmed_mean(stored, line, args[0], args[1])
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
def state_quantiles(state: State, p: Doubles, count: int, out: Doubles, work: Work) -> int:
    """Quantiles straight from a state, which is left as it is. `out` is as for `ask`."""
    size = finish(state, work)
    fault = -size if size < 0 else open_sketch(Question.QUANTILE, work.bytes, size, work)
    if fault == 0:
        ask(Question.QUANTILE, p, count, out, work)
    return fault
