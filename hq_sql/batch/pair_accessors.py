"""The functions of a column of pair sketches, which take and give Arrow arrays as `accessors` do."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import pyarrow as pa

from hq_sql.batch import arrow, layouts, pairs
from hq_sql.native.constants import PairQuestion


def _number(question: PairQuestion, sketches: Any, *points: Any, threads: int = 1) -> pa.Array:
    found = pairs.ask(question, arrow.blobs(sketches), *map(arrow.doubles, points), threads=threads)
    return arrow.from_doubles(found)


def _given(sketches: Any, low: Any, high: Any, *, threads: int = 1) -> pa.Array:
    ends = arrow.doubles(low), arrow.doubles(high)
    return arrow.from_blobs(pairs.derive(PairQuestion.GIVEN, arrow.blobs(sketches), *ends, threads))


def _margin(sketches: Any, sides: Any, *, threads: int = 1) -> pa.Array:
    names = layouts.plain(sides).dictionary_encode(null_encoding="encode")
    known = [np.nan if name is None else pairs.check_side(name) for name in names.dictionary.to_pylist()]
    codes = np.array(known, np.float64)[arrow.doubles(names.indices).astype(np.int64)]
    return arrow.from_blobs(pairs.derive(PairQuestion.MARGIN, arrow.blobs(sketches), codes, threads=threads))


ACCESSORS: dict[int, Callable[..., pa.Array]] = {
    PairQuestion.SPEARMAN: partial(_number, PairQuestion.SPEARMAN),
    PairQuestion.KENDALL: partial(_number, PairQuestion.KENDALL),
    PairQuestion.JOINT_CDF: partial(_number, PairQuestion.JOINT_CDF),
    PairQuestion.MARGIN: _margin,
    PairQuestion.GIVEN: _given,
}
