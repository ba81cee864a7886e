"""`summarize`: a row of figures and a sketch for each group and column, in one pass."""

from __future__ import annotations

import warnings
from collections.abc import Iterable
from dataclasses import replace
from datetime import timedelta
from decimal import Decimal
from functools import partial
from typing import Any, NamedTuple

import polars as pl

from hq_sql.batch import arguments, parallel
from hq_sql.sources import read_parts
from hq_sql.sources.choice import choose
from hq_sql.sources.options import ReadOptions
from hq_sql.sources.part import Part, Wanted
from hq_sql.summaries.notes import note_doubts, why_empty
from hq_sql.summaries.rows import FIGURES, describe, quantile_columns, with_key_names
from hq_sql.summaries.scan import Sketched, check_zone, interval, sketch_parts
from hq_sql.summaries.selection import time_type
from hq_sql.summaries.signature import typed_by_source

DEFAULT_QUANTILES = (0.5, 0.9, 0.99)
MAX_QUANTILES = 1000
Names = str | Iterable[str] | None


class Grouping(NamedTuple):
    """What a summary has a row for: the arguments of `summarize` of these names."""

    columns: Names = None
    by: Names = None
    time: str | None = None
    every: str | timedelta | None = None
    zone: str | None = None


def name_list(names: Names) -> list[str]:
    listed = (
        []
        if names is None
        else list(names)
        if isinstance(names, Iterable) and not isinstance(names, str)
        else [names]
    )
    if not all(isinstance(name, str) for name in listed):
        raise TypeError(f"columns are given by name, not as {listed!r}")
    return list(dict.fromkeys(listed))


def quantile_names(quantiles: Any) -> dict[str, float]:
    """The column name of each quantile.

    >>> list(quantile_names([0.5, 0.07, 0.999, 1]))
    ['p50', 'p7', 'p99.9', 'p100']
    """
    levels = arguments.check_shares(arguments.flat_doubles(quantiles), "a quantile")
    if len(levels) > MAX_QUANTILES:
        raise ValueError(f"{len(levels):,} quantiles are over a summary's limit of {MAX_QUANTILES:,}")
    return {f"p{(Decimal(f'{p:.15g}') * 100).normalize():f}": p for p in levels.tolist()}


def group_keys(by: Names, time: str | None, every: object, levels: Iterable[str]) -> list[str]:
    """The key columns of a summary, with its time last."""
    if (time is None) != (every is None):
        raise ValueError("time buckets need both `every` and `time`")
    keys = [name for name in name_list(by) if name != time] + name_list(time)
    for name in keys:
        if name in ("column", *FIGURES, *levels, "rank_error", "sketch"):
            raise ValueError(f"cannot group by {name!r}: the summary has a column of that name, so rename it")
    return keys


def _restored(key: pl.Series, name: str, parts: list[Part]) -> pl.Series:
    """A key in the type that it had, or as whole numbers if that is all its text ever spells."""
    if len(dtypes := {part.dtypes.get(name) for part in parts}) == 1 and (dtype := dtypes.pop()):
        return (
            key.cast(dtype) if key.dtype == pl.String or key.dtype.base_type() == dtype.base_type() else key
        )
    if key.dtype == pl.String and any(name in part.text_keys for part in parts):
        numbers = key.cast(pl.Int64, strict=False)
        return numbers if key.count() and numbers.cast(pl.String).eq_missing(key).all() else key
    return key


def summarize_source(
    source: Any,
    grouping: Grouping,
    options: ReadOptions,
    quantiles: arguments.Number | arguments.Numbers = DEFAULT_QUANTILES,
    *,
    bounds: bool = False,
    progress: bool = True,
) -> Any:
    """`summarize`, with its arguments as records."""
    columns, by, time, every, zone = grouping
    levels = quantile_names(quantiles)
    keys = group_keys(by, time, every, quantile_columns(levels, bounds))
    values = None if columns is None else name_list(columns)
    bucket, zone = None if every is None else interval(every), check_zone(zone)
    choice = partial(choose, keys=[key for key in keys if key != time], columns=values, time=time, zone=zone)
    if type(source).__module__.startswith("pyspark"):
        from hq_sql.summaries import spark

        source = source if options.where is None else source.where(options.where)
        choice = partial(choice, options=replace(options, where=None))
        return spark.summarize(source, choice, levels, bucket, bounds=bounds)

    def read(parts: list[Part]) -> tuple[list[Part], Wanted, Sketched]:
        wanted, threads = choice(parts, options=options), parallel.default_threads()
        note_doubts(parts, wanted)
        return parts, wanted, sketch_parts(parts, wanted, bucket, threads=threads, progress=progress)

    parts, wanted, sketched = read_parts(source, options, read)
    rows, typed = pl.DataFrame(sketched.table), wanted.keys if zone else keys
    rows = rows.with_columns(_restored(rows[f"k{i}"], name, parts) for i, name in enumerate(typed))
    if keys:
        rows = rows.sort(rows.columns[: len(keys)], nulls_last=True, maintain_order=True)
    summary = describe(rows, levels, time_type(parts, wanted), bounds=bounds)
    if not summary["count"].sum():
        warnings.warn(f"no value was counted: {why_empty(parts, wanted, sketched.rows)}", stacklevel=3)
    return with_key_names(summary, keys)


@typed_by_source
def summarize(
    source: Any,
    columns: Names = None,
    by: Names = None,
    quantiles: arguments.Number | arguments.Numbers = DEFAULT_QUANTILES,
    *,
    every: str | timedelta | None = None,
    time: str | None = None,
    bounds: bool = False,
    time_zone: str | None = None,
    time_format: str | None = None,
    where: str | None = None,
    weights: str | None = None,
    buckets: str | None = None,
    skip_bad_rows: bool = False,
    header: bool | None = None,
    encoding: str | None = None,
    delimiter: str | None = None,
    decimal: str | None = None,
    skip_rows: int | None = None,
    progress: bool = True,
) -> Any:
    """Summarise numeric columns by group, in one pass and in memory that does not grow with the rows.

    `source` is a path, glob or folder of Parquet, CSV, JSON Lines or Arrow files, or a list of those;
    a Polars or pandas frame; or an Arrow table, dataset or batch reader. The result is a Polars
    DataFrame with a row for each group and column. A Spark DataFrame gives a Spark DataFrame.

    `every` and `time` add a time bucket to the groups, cut on the clock of `time_zone` or in UTC.
    `where` is a condition in SQL that rows must meet, and `weights` a column of how often each counts.
    `buckets` names a column of Prometheus' cumulative counts; the one column summarised is their `le`.
    `skip_bad_rows` warns of rows that cannot be read, where they would be an error. `time_format`,
    `header`, `encoding`, `delimiter`, `decimal` and `skip_rows` settle what a file leaves unclear.
    `bounds` puts a proven lower and upper value beside each quantile, as `p99_lower` and `p99_upper`.
    `progress` shows a bar on a terminal.

    >>> df = pl.DataFrame({"host": ["a", "a", "b"], "ms": [10, 20, 5]})
    >>> summarize(df, by="host").select("host", "column", "count", "p50").rows()
    [('a', 'ms', 2, 15.0), ('b', 'ms', 1, 5.0)]
    """
    options = ReadOptions(
        where=where,
        weights=weights,
        buckets=buckets,
        skip_bad_rows=skip_bad_rows,
        time_format=time_format,
        header=header,
        encoding=encoding,
        delimiter=delimiter,
        decimal=decimal,
        skip_rows=skip_rows,
    )
    grouping = Grouping(columns, by, time, every, time_zone)
    return summarize_source(source, grouping, options, quantiles, bounds=bounds, progress=progress)
