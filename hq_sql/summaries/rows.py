"""The rows of a summary: keys, figures and a sketch."""

from __future__ import annotations

import polars as pl
import pyarrow as pa

from hq_sql.batch import ticks
from hq_sql.engines.polars.namespace import HermiteExpr, HermiteSeries

FIGURES = ("count", "min", "max", "mean", "std")


def quantile_columns(levels: dict[str, float], bounds: bool) -> list[str]:
    return [name + end for name in levels for end in (("", "_lower", "_upper") if bounds else ("",))]


def shared_time_type(kinds: set[pa.DataType]) -> pa.DataType:
    """One type for figures of several kinds of timestamp or date."""
    if all(map(pa.types.is_date, kinds)):
        return pa.date32()
    if len(kinds) == 1:
        return next(iter(kinds))
    zones = {getattr(kind, "tz", None) for kind in kinds}
    return pa.timestamp("us", zones.pop() if len(zones) == 1 else "UTC")


def as_times(seconds: pl.Series, times: pa.DataType) -> pl.Series:
    return pl.Series(seconds.name, ticks.from_seconds(seconds.rechunk().to_arrow(), times))


def _bounds(sketches: pl.Series, name: str, p: float, times: pa.DataType | None) -> list[pl.Series]:
    pairs = HermiteSeries(sketches).quantile_bounds(p)
    if times is not None:
        pairs = pl.Series(ticks.from_seconds(pairs.rechunk().to_arrow(), times, bounds=True))
    return [pairs.list.get(0).alias(f"{name}_lower"), pairs.list.get(1).alias(f"{name}_upper")]


def describe(
    sketches: pl.DataFrame,
    levels: dict[str, float],
    times: pa.DataType | None = None,
    *,
    bounds: bool = False,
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
            as_times(figures[name], times) for name in ("min", "max", "mean", *levels)
        )
    if bounds:
        ends = [end for name, p in levels.items() for end in _bounds(figures["sketch"], name, p, times)]
        figures = figures.hstack(ends).select(
            *FIGURES, *quantile_columns(levels, bounds), "rank_error", "sketch"
        )
    return sketches[:, :-1].hstack(figures)


def with_key_names(frame: pl.DataFrame, keys: list[str]) -> pl.DataFrame:
    """Name the first columns. Until then they are k0, k1, ..., as Polars takes some names for patterns."""
    frame.columns = [*keys, *frame.columns[len(keys) :]]
    return frame
