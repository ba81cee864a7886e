"""A column of sketches that answers in NumPy tables, with a row for each sketch."""

from __future__ import annotations

from typing import Any

import numpy as np

from hq_sql.batch import arrow, parallel
from hq_sql.batch.query import ask
from hq_sql.batch.ragged import Doubles, Ragged
from hq_sql.native.constants import Question


class Column:
    """From a Polars Series or an Arrow array. A null or empty sketch gives a row of NaN."""

    def __init__(self, sketches: Any) -> None:
        self._sketches = arrow.blobs(sketches.to_arrow() if hasattr(sketches, "to_arrow") else sketches)

    def _table(self, question: Question, points: Doubles) -> Doubles:
        asked = Ragged.from_table(np.atleast_2d(np.asarray(points, np.float64)))
        answers = ask(question, self._sketches, asked, parallel.default_threads())
        table = np.full((self._sketches.rows, points.shape[-1]), np.nan)
        table[answers.valid] = answers.items.reshape(-1, table.shape[1])
        return table

    def quantile(self, p: Doubles) -> Doubles:
        """At one row of p for all the sketches, or at a row for each."""
        return self._table(Question.QUANTILE, p)

    def cdf(self, x: Doubles) -> Doubles:
        """At one row of values for all the sketches, or at a row for each."""
        return self._table(Question.CDF, x)

    def _figure(self, question: Question) -> Doubles:
        answers = ask(question, self._sketches, threads=parallel.default_threads())
        figures = np.full(answers.rows, np.nan)
        figures[answers.valid] = answers.items
        return figures

    def counts(self) -> Doubles:
        return self._figure(Question.COUNT)

    def effective_rows(self) -> Doubles:
        """Zero where a sketch does not know them."""
        return self._figure(Question.EFFECTIVE_ROWS)

    def rank_errors(self) -> Doubles:
        return self._figure(Question.RANK_ERROR)
