"""The rows of a summary: keys, figures and a sketch."""

from __future__ import annotations

import polars as pl
import pyarrow as pa

from hq_sql.batch import ticks
from hq_sql.engines.polars import HermiteExpr

FIGURES = ("count", "min", "max", "mean", "std")


def describe(
    sketches: pl.DataFrame, levels: dict[str, float], times: pa.DataType | None = None
) -> pl.DataFrame:
    """Put the figures in front of the last column of a frame, which holds sketches.

    If those are of `times`, the figures that are points in time get that type.
    """
    sketch = HermiteExpr(pl.col("sketch"))
    figures = sketches[:, -1:].select(
        *(getattr(sketch, name)().alias(name) for name in FIGURES),
        sketch.rank_error().alias("rank_error"),
        "sketch",
        quantiles=sketch.quantile(list(levels.values())),
    )
    counts = figures["count"].fill_null(0)
    figures = figures.select(
        counts.cast(pl.Int64) if ((counts % 1 == 0) & (counts < 2**53)).all() else counts,
        *FIGURES[1:],
        *(pl.col("quantiles").list.get(i).alias(name) for i, name in enumerate(levels)),
        "rank_error",
        "sketch",
    )
    if times is not None:
        figures = figures.with_columns(
            pl.Series(name, ticks.from_seconds(figures[name].rechunk().to_arrow(), times))
            for name in ("min", "max", "mean", *levels)
        )
    return sketches[:, :-1].hstack(figures)


def with_key_names(frame: pl.DataFrame, keys: list[str]) -> pl.DataFrame:
    """Name the first columns. Until then they are k0, k1, ..., as Polars takes some names for patterns."""
    frame.columns = [*keys, *frame.columns[len(keys) :]]
    return frame
