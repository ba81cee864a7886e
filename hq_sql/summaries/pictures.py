"""`plot_summary`: choose the groups of a summary to draw, and the kind of picture."""

from __future__ import annotations

import warnings
from datetime import timedelta
from typing import TYPE_CHECKING, Any

import numpy as np
import polars as pl

from hq_sql.batch.arguments import Number, Numbers
from hq_sql.engines.polars.namespace import HermiteExpr
from hq_sql.sketch import Sketch
from hq_sql.sources.options import ReadOptions
from hq_sql.summaries import nesting, rollup
from hq_sql.summaries.nesting import Buckets
from hq_sql.summaries.opening import open_source, shared_keys
from hq_sql.summaries.sides import time_key
from hq_sql.summaries.table import Grouping, Names, name_list, quantile_names
from hq_sql.views.text import printable

if TYPE_CHECKING:
    from matplotlib.figure import Figure

BAND_QUANTILES = (0.1, 0.5, 0.9, 0.99)
MAX_GROUPS = 10  # Matplotlib has ten colours that the eye tells apart.
MAX_PANELS = 30


def _largest_groups(
    rows: pl.DataFrame, slots: list[str], panels: int = MAX_GROUPS**2
) -> dict[str, dict[str, pl.DataFrame]]:
    """For each column, the rows of its largest groups under their labels, and at most `panels` in all."""
    rows = rows.with_columns(count=HermiteExpr(pl.col("sketch")).count()).filter(pl.col("count") > 0)
    if (count := rows["column"].n_unique()) > MAX_GROUPS:
        raise ValueError(f"a plot holds {MAX_GROUPS} columns, not {count}: name some with --columns")
    columns, most = {}, min(MAX_GROUPS, panels // max(count, 1))
    for (name,), own in rows.group_by("column", maintain_order=True):
        sizes = own.group_by("column", *slots, maintain_order=True).agg(pl.col("count").sum())
        if sizes.height > most:
            warnings.warn(f"{name!r}: drew the {most} largest of {sizes.height:,} groups", stacklevel=4)
            largest = sizes.filter(pl.col("count").rank("ordinal", descending=True) <= most)
            own = own.join(largest, slots, "semi", nulls_equal=True, maintain_order="left")
        groups: dict[str, pl.DataFrame] = {}
        for key, group in own.group_by("column", *slots, maintain_order=True):
            label = ", ".join(map(printable, key[1:]))
            groups[f"{label} ({len(groups) + 1})" if label in groups else label] = group
        columns[str(name)] = groups
    return columns


def _instants(times: pl.Series) -> Any:
    return times.dt.epoch("us").to_numpy().astype("datetime64[us]")


def _draw_bands(rows: pl.DataFrame, time: str, buckets: Buckets | None, levels: dict[str, float]) -> Figure:
    from hq_sql.views import bands

    *slots, slot = rows.columns[:-2]
    if missing := rows[slot].null_count():
        warnings.warn(f"left out {missing:,} rows of the summary in which {time!r} is null", stacklevel=4)
    rows = rows.drop_nulls(slot)
    buckets = buckets or nesting.judge(time, nesting.distinct_times(rows[slot].alias(time)))
    starts = rows[slot] if rows[slot].dtype == pl.Datetime else buckets.cut(rows[slot])
    rows = rows.with_columns(start=starts, end=buckets.ends(starts)).sort(*slots, "start", nulls_last=True)
    levels = dict(sorted(levels.items(), key=lambda level: level[1]))
    quantiles = HermiteExpr(pl.col("sketch")).quantile(list(levels.values())).list.to_array(len(levels))
    panels = [
        bands.Panel(
            name,
            label,
            _instants(group["start"]),
            _instants(group["end"]),
            np.asarray(group.select(quantiles).to_series().to_numpy()),
        )
        for name, groups in _largest_groups(rows, slots, MAX_PANELS).items()
        for label, group in groups.items()
    ]
    return bands.draw(panels, list(levels), time, getattr(starts.dtype, "time_zone", None))


def plot_source(source: Any, grouping: Grouping, options: ReadOptions, quantiles: Any) -> Figure:
    """`plot_summary`, with more options for raw data."""
    from hq_sql.views import plot

    columns, by, time, every, zone = grouping
    levels = quantile_names(BAND_QUANTILES if quantiles is None else quantiles)
    names = None if columns is None else name_list(columns)
    if not levels:
        raise ValueError("bands need at least one quantile")
    if zone is not None and every is None and options.where is None:
        raise ValueError("a time zone is for cutting buckets: give `every` too")
    summaries = open_source(source, grouping._replace(columns=names), options)
    for name, _ in rollup.time_columns(summaries):
        if names is None or name in names:
            warnings.warn(f"{name!r} is drawn as seconds since 1970", stacklevel=3)
    if time is None and (by is None or every is not None or quantiles is not None):
        time = time_key(summaries)
    keys = [key for key in (shared_keys(summaries) if by is None else name_list(by)) if key != time]
    if time is None:
        if every is not None or quantiles is not None:
            raise ValueError(
                "`every` and `quantiles` are for bands over time: name the column of times as `time`"
            )
        rollup.kept_buckets(summaries, keys)
        rows = rollup.merged(rollup.stacked(summaries, keys, names))
        return plot.draw(
            {
                name: {label: Sketch.from_bytes(group["sketch"][0]) for label, group in groups.items()}
                for name, groups in _largest_groups(rows, rows.columns[:-2]).items()
            }
        )
    wanted = None if every is None else rollup.coarser_buckets(summaries, time, every, zone)
    rows = rollup.merged(rollup.stacked(summaries, [*keys, time], names), wanted)
    return _draw_bands(rows, time, wanted or rollup.kept_buckets(summaries, [time]), levels)


def plot_summary(
    summary: Any,
    by: Names = None,
    *,
    columns: Names = None,
    time: str | None = None,
    every: str | timedelta | None = None,
    time_zone: str | None = None,
    quantiles: Number | Numbers | None = None,
    where: str | None = None,
) -> Figure:
    """Draw the ten largest groups of a summary, as `hq-sql plot` does. Needs the extra `plot`.

    `summary` is what `merge_summaries` takes, or raw data. One with time buckets is drawn as bands between
    `quantiles` over time, in buckets of `every` if that is given. Otherwise, and when `by` is given without
    `time`, the picture has each group's density, CDF and upper tail. `where` is a condition in SQL.

    >>> from hq_sql import summarize
    >>> [axes.get_title() for axes in plot_summary(summarize(pl.DataFrame({"ms": [1, 2, 9]}))).axes]
    ['Density', 'CDF', 'Upper tail']
    """
    return plot_source(summary, Grouping(columns, by, time, every, time_zone), ReadOptions(where), quantiles)
