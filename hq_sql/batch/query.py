"""Query a column of sketches. An answer that does not exist is NaN."""

from __future__ import annotations

import numpy as np

from hq_sql.batch import parallel
from hq_sql.batch.ragged import Doubles, Ints, Ragged, common_rows, offsets_of
from hq_sql.native.constants import Question
from hq_sql.native.faults import check
from hq_sql.native.library import kernels

_NO_ARGUMENTS = Ragged.single(np.empty(0))


def ask(question: Question, sketches: Ragged, arguments: Ragged = _NO_ARGUMENTS, threads: int = 1) -> Ragged:
    """A list of answers for each row: one for each argument, bin of a histogram or single figure."""
    rows = common_rows(sketches.rows, arguments.rows)
    sketches, arguments = sketches.stretch(rows), arguments.stretch(rows)
    valid = sketches.valid & arguments.valid
    if question == Question.HISTOGRAM:
        sizes = (arguments.sizes - 1) * valid
    elif question in (Question.QUANTILE, Question.CDF, Question.PDF, Question.QUANTILE_INTERVAL):
        sizes = arguments.sizes * valid
    elif question == Question.QUANTILE_BOUNDS:
        sizes = 2 * arguments.sizes * valid
    else:
        sizes = valid.astype(np.int64)
    places = offsets_of(sizes)
    out = np.full(places[-1], np.nan)

    def task(part: slice) -> None:
        asked = *sketches.take(part), *arguments.take(part)
        check(kernels().answer(question, *asked, len(sizes[part]), out, places[part]))

    parallel.run(task, parallel.batches(sizes + sketches.sizes) if rows > 1 else [slice(rows)], threads)
    return Ragged.from_offsets(out, places, valid)


def distances(first: Ragged, second: Ragged, metrics: Ints, threads: int = 1) -> Doubles:
    """The distance between two sketches in each row, by that row's index into `METRICS`."""
    rows = common_rows(first.rows, second.rows, len(metrics))
    out = np.full(rows, np.nan)
    metrics = np.ascontiguousarray(np.broadcast_to(metrics, rows), np.int64)
    first, second = first.stretch(rows), second.stretch(rows)

    def task(part: slice) -> None:
        pairs = *first.take(part), *second.take(part)
        check(kernels().distances(*pairs, metrics[part], len(out[part]), out[part]))

    parallel.run(task, parallel.batches(3 * (first.sizes + second.sizes)), threads)
    return out
