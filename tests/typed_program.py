"""A user's program, for `mypy --strict`. It runs too.

A line that ignores an error is a mistake that the checker must find: strict mode reports a needless ignore.
"""

from datetime import datetime, timedelta
from typing import TYPE_CHECKING, assert_type

import duckdb
import numpy as np
import polars as pl
from numpy.typing import NDArray

import hq_sql
import hq_sql.paper
from hq_sql import Sketch, hq

Array = NDArray[np.float64]
frame = pl.DataFrame({"host": ["a", "a", "b"], "ms": [10.0, 20.0, 5.0], "t": [1, 2, 3]})

sketch = Sketch(frame["ms"]).update(3).update([1.5, None], weights=np.ones(2)) + Sketch(range(9))
assert_type(Sketch.merge([sketch, sketch.to_bytes(), None]), Sketch)
assert_type(sketch.quantile(0.5), float)
assert_type(sketch.quantile(np.float32(0.5)), float)
assert_type(sketch.quantile([0.5, 0.99]), Array)
assert_type(sketch.quantile_bounds(0.5), tuple[float, float])
assert_type(sketch.reweight(2).quantile_interval(0.5, confidence=0.9), tuple[float, float])
assert_type(sketch.cdf(timedelta(seconds=3)), float)
assert_type(sketch.cdf(datetime(2031, 3, 24)), float)
assert_type(sketch.pdf(np.linspace(0, 9, 4)), Array)
assert_type(sketch.histogram([0, 10, 20]), Array)
assert_type(sketch.trimmed_mean(0.9, 1) + sketch.distance(sketch) + sketch.mean + sketch.rank_bound, float)
assert_type(sketch.is_exact, bool)

assert_type(hq_sql.paper.GH().update(frame["ms"]).quantile(0.5), float)
assert_type(hq_sql.paper.EWGH(0.1).cdf([1, 2], form="full"), Array)

assert_type(hq("ms").quantile([0.5, 0.99]), pl.Expr)
stored = frame.group_by("host").agg(hq(pl.col("ms") / 1000).sketch(weights="t"), rows=pl.col("ms"))
stored.select(hq(hq("ms").merge()).cdf(0.01))
stored.select(hq(hq("rows").list_sketch()).add(sketch), hq("ms").histogram([0, 1]))
frame.select(hq("ms").ewgh_quantile_by(0.9, "t", half_life=2).over("host"))

assert_type(hq_sql.summarize(frame, by="host", quantiles=[0.5]), pl.DataFrame)
assert_type(hq_sql.summarize(source=frame.lazy(), columns=["ms"]), pl.DataFrame)
assert_type(hq_sql.merge_summaries(hq_sql.summarize(frame, by="host"), by=[], quantiles=0.9), pl.DataFrame)
assert_type(hq_sql.register(hq_sql.connect(config={"threads": 1})), duckdb.DuckDBPyConnection)

stream = hq_sql.EWGH(half_life=timedelta(minutes=5)).update([1.0, 2.0], times=[0, 1])
assert_type(stream.quantile(0.5), float)
assert_type(stream.roll(3.0, 0.5, times=2), float)
assert_type(stream.roll([3.0, 4.0], 0.5, times=3), NDArray[np.float64])
assert_type(hq_sql.paper.GH().update([1.0, 2.0]).cdf(1.5), float)

if TYPE_CHECKING:

    class SparkFrame:
        def createOrReplaceTempView(self, name: str) -> None: ...

    assert_type(hq_sql.summarize(SparkFrame(), by="host"), SparkFrame)

    hq("ms").quantil(0.5)  # type: ignore[attr-defined]
    hq("ms").ewgh_quantile(0.9, alpha="fast")  # type: ignore[arg-type]
    hq_sql.connect(read_only="yes")  # type: ignore[arg-type]
    hq_sql.Skech()  # type: ignore[attr-defined]
    hq_sql.summarize(frame, groups="host")  # type: ignore[call-overload]
    hq_sql.register("file.duckdb")  # type: ignore[call-overload]
    sketch.quantile("median")  # type: ignore[arg-type]
