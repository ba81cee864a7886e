"""The functions of a sketch column, as `native.functions` describes them, for engines that use Arrow.

Each takes Arrow arrays, in which a single row stands for a constant, and returns one.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa

from hq_sql.batch import arguments, arrow, buckets, layouts, pair_accessors, pairs, query
from hq_sql.batch.ragged import Doubles, Ragged, common_rows
from hq_sql.native import functions
from hq_sql.native.constants import DEFAULT_CONFIDENCE, PairQuestion, Question
from hq_sql.native.functions import Routine


class Accessor(NamedTuple):
    """A function of a sketch, with the SQL types of its further arguments and of its result."""

    compute: Callable[..., pa.Array]
    parameters: tuple[str, ...]
    result: str


def _scalars(answers: Ragged) -> Doubles:
    out = np.full(answers.rows, np.nan)
    out[answers.valid] = answers.items
    return out


def _lists(answers: Ragged, sketches: Ragged) -> pa.Array:
    if np.isnan(answers.items).any():  # An empty sketch has no list to give.
        counts = _scalars(query.ask(Question.COUNT, sketches))
        valid = answers.valid & (counts > 0)
        answers = Ragged.from_sizes(
            answers.items[np.repeat(valid, answers.sizes)], answers.sizes * valid, valid
        )
    return arrow.from_lists(arrow.from_doubles(answers.items), answers.sizes, answers.valid)


def present(column: Any) -> Doubles:
    """The values of a column that are not null."""
    array = layouts.plain(column)
    values, valid = arrow.doubles(array), layouts.validity(array)
    return values if valid is None else values[valid]


def _figure(question: Question, sketches: Any, *, threads: int = 1) -> pa.Array:
    answers = _scalars(query.ask(question, arrow.blobs(sketches), threads=threads))
    return arrow.from_flags(answers) if question == Question.IS_EXACT else arrow.from_doubles(answers)


def _count(sketches: Any, *, threads: int = 1) -> pa.Array:
    blobs = arrow.blobs(sketches)
    is_pair = pairs.are_pairs(blobs)
    counts = _scalars(query.ask(Question.COUNT, pairs.only(blobs, ~is_pair), threads=threads))
    if is_pair.any():
        counts[is_pair] = pairs.ask(PairQuestion.COUNT, Ragged(blobs.items, blobs.spans[is_pair]))
    return arrow.from_doubles(counts)


def _at(question: Question, sketches: Any, points: Any, *, threads: int = 1) -> pa.Array:
    asked = Ragged.from_table(arrow.doubles(points)[:, None])
    return arrow.from_doubles(_scalars(query.ask(question, arrow.blobs(sketches), asked, threads)))


def _quantiles(sketches: Any, p: Any, *, threads: int = 1) -> pa.Array:
    items, spans = arrow.lists(p)
    asked, blobs = Ragged(arrow.doubles(items), spans), arrow.blobs(sketches)
    arguments.check_length(int(asked.sizes.max(initial=0)), "quantiles")
    arguments.check_shares(present(items))
    return _lists(query.ask(Question.QUANTILE, blobs, asked, threads), blobs)


def quantile_table(sketches: Any, *, p: Doubles, threads: int = 1) -> Doubles:
    """A row of quantiles from each sketch, all NaN where it is null or empty."""
    answers = query.ask(Question.QUANTILE, arrow.blobs(sketches), Ragged.single(p), threads)
    out = np.full((answers.rows, len(p)), np.nan)
    out[answers.valid] = answers.items.reshape(-1, len(p))
    return out


def _quantile(sketches: Any, p: Any, *, threads: int = 1) -> pa.Array:
    p = layouts.plain(p)
    if layouts.is_list(p.type):
        return _quantiles(sketches, p, threads=threads)
    arguments.check_shares(present(p))
    return _at(Question.QUANTILE, sketches, p, threads=threads)


def _quantile_bounds(sketches: Any, p: Any, *, threads: int = 1) -> pa.Array:
    arguments.check_shares(present(p))
    shares, blobs = arrow.doubles(p), arrow.blobs(sketches)
    asked = Ragged.from_table(shares[:, None])
    asked.spans[np.isnan(shares)] = -1
    return _lists(query.ask(Question.QUANTILE_BOUNDS, blobs, asked, threads), blobs)


def _quantile_interval(sketches: Any, p: Any, confidence: Any = None, *, threads: int = 1) -> pa.Array:
    given = pa.nulls(1) if confidence is None else confidence
    arguments.check_shares(present(p))
    arguments.check_confidence(present(given))
    levels, blobs = np.nan_to_num(arrow.doubles(given), nan=DEFAULT_CONFIDENCE), arrow.blobs(sketches)
    table = np.column_stack(np.broadcast_arrays(arrow.doubles(p), levels))
    asked = Ragged.from_table(table)
    asked.spans[np.isnan(table[:, 0])] = -1
    return _lists(query.ask(Question.QUANTILE_INTERVAL, blobs, asked, threads), blobs)


def _histogram(sketches: Any, edges: Any, *, threads: int = 1) -> pa.Array:
    asked, blobs = arrow.double_lists(edges), arrow.blobs(sketches)
    arguments.check_edges(asked)
    return _lists(query.ask(Question.HISTOGRAM, blobs, asked, threads), blobs)


def _trimmed_mean(sketches: Any, lo: Any, hi: Any, *, threads: int = 1) -> pa.Array:
    arguments.check_shares(present(lo), "lo")
    arguments.check_shares(present(hi), "hi")
    bounds = np.column_stack(np.broadcast_arrays(arrow.doubles(lo), arrow.doubles(hi)))
    asked, missing = Ragged.from_table(bounds), np.isnan(bounds).any(axis=1)
    arguments.check_trim(*bounds[~missing].T)
    asked.spans[missing] = -1
    return arrow.from_doubles(
        _scalars(query.ask(Question.TRIMMED_MEAN, arrow.blobs(sketches), asked, threads))
    )


def _distance(sketches: Any, others: Any, metrics: Any, *, threads: int = 1) -> pa.Array:
    names = layouts.plain(metrics).dictionary_encode(null_encoding="encode")
    known = [-1 if name is None else arguments.check_metric(name) for name in names.dictionary.to_pylist()]
    codes = np.array(known, np.int64)[arrow.doubles(names.indices).astype(np.int64)]
    found = query.distances(arrow.blobs(sketches), arrow.blobs(others), codes, threads)
    return arrow.from_doubles(np.where(codes < 0, np.nan, found))


def _add(sketches: Any, others: Any, *, threads: int = 1) -> pa.Array:
    first, second = arrow.blobs(sketches), arrow.blobs(others)
    rows = common_rows(first.rows, second.rows)
    both, twos = first.stretch(rows).interleave(second.stretch(rows)), np.full(rows, 2)
    return arrow.from_blobs(pairs.merge_any(both, Ragged.from_sizes(np.empty(0), twos), threads))


def _reweight(sketches: Any, factors: Any, *, threads: int = 1) -> pa.Array:
    blobs, known = arrow.blobs(sketches), layouts.valid_rows(layouts.plain(factors))
    rows = common_rows(blobs.rows, len(known))
    blobs = pairs.only(blobs.stretch(rows), np.broadcast_to(known, rows))
    return arrow.from_blobs(buckets.reweight(blobs, arrow.amounts(factors, "factors"), threads))


_ROUTINES: dict[str, Callable[..., pa.Array]] = {
    Routine.DISTANCE: _distance,
    Routine.ADD: _add,
    Routine.REWEIGHT: _reweight,
}
_QUESTIONS: dict[Question, Callable[..., pa.Array]] = {
    Question.QUANTILE: _quantile,
    Question.QUANTILE_BOUNDS: _quantile_bounds,
    Question.QUANTILE_INTERVAL: _quantile_interval,
    Question.CDF: partial(_at, Question.CDF),
    Question.PDF: partial(_at, Question.PDF),
    Question.TRIMMED_MEAN: _trimmed_mean,
    Question.HISTOGRAM: _histogram,
}


def _compute(function: functions.Function) -> Callable[..., pa.Array]:
    if function.routine == Routine.ASK_PAIR:
        return pair_accessors.ACCESSORS[function.detail]
    if function.routine != Routine.ASK:
        return _ROUTINES[function.routine]
    question = Question(function.detail)
    if question == Question.COUNT:
        return _count
    if question == Question.QUANTILE and function.result == "DOUBLE[]":
        return _quantiles
    return _QUESTIONS[question] if function.arguments else partial(_figure, question)


ACCESSORS = {name: Accessor(_compute(f), f.parameters, f.result) for name, f in functions.ACCESSORS.items()}
