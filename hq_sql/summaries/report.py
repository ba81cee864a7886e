"""`hq-sql report`: choose the groups to show, and work out their figures and pictures for the page."""

from __future__ import annotations

import warnings
from typing import Any

import numpy as np
import polars as pl

from hq_sql.batch.column import Column
from hq_sql.batch.ragged import Doubles
from hq_sql.engines.polars.namespace import HermiteExpr
from hq_sql.summaries import nesting, rollup
from hq_sql.summaries.comparison import Question, compare_groups
from hq_sql.summaries.opening import compared_keys, shared_keys
from hq_sql.summaries.scan import bucket_times
from hq_sql.summaries.sides import SIDES, Groups, gather
from hq_sql.summaries.stored import Summary
from hq_sql.summaries.table import Grouping, name_list, quantile_names
from hq_sql.views import curves
from hq_sql.views.curves import Axis
from hq_sql.views.page import packed
from hq_sql.views.text import printable, shortened

REPORTED_QUANTILES = (0.5, 0.9, 0.99)
MAX_QUANTILES = 6  # Each is a line over the heat map, in a colour of its own.
MAX_GROUPS = 1000
MAX_CHANGED = 900  # Of those, so that the largest groups are always there.
LABEL_WIDTH = 120
CDF_BINS, TAIL_POINTS, HEAT_BINS = 160, 32, 28
HEAT_BYTES = 2_600_000  # For all the heat maps. The more groups, the more buckets share a column of one.
MAX_HEAT_COLUMNS = 180
_BUCKETS_IN_A_COLUMN = np.array([1, 2, 3, 4, 6, 10, 12, 15, 20, 24, 30, 48, 60])  # Then multiples of 60.


def _described(groups: Groups, levels: dict[str, float]) -> pl.DataFrame:
    """The figures of a report without a comparison, largest group first."""
    sketch = HermiteExpr(pl.col(SIDES[0]))
    figures = {"count": sketch.count().fill_null(0), "min": sketch.min()}
    figures |= {name: sketch.quantile(p) for name, p in levels.items()}
    rows = groups.rows.select(**figures, max=sketch.max(), mean=sketch.mean()).with_row_index("group")
    return rows.sort("count", descending=True, maintain_order=True)


def _chosen(figures: pl.DataFrame) -> pl.DataFrame:
    """At most MAX_GROUPS rows, in their order: the most changed, and then the largest."""
    if figures.height <= MAX_GROUPS:
        return figures
    changed = figures.get_column("changed", default=pl.repeat(False, figures.height, eager=True))
    favoured = changed.fill_null(False) & (pl.arange(figures.height, eager=True) < MAX_CHANGED)
    size = pl.when(favoured).then(np.inf).otherwise(pl.sum_horizontal(pl.col("^count(_a|_b)?$")))
    kept = figures.filter(size.rank("ordinal", descending=True) <= MAX_GROUPS)
    which = "the largest"
    if changed.any():
        held, total = kept["changed"].sum(), changed.sum()
        share = f"{held:,} of the {total:,}" if held < total else f"the {total:,}"
        which = f"{share} that changed, and the largest"
    warnings.warn(f"the report holds {MAX_GROUPS:,} of {figures.height:,} groups: {which}", stacklevel=1)
    return kept


def _axis(axis: Axis) -> list[list[float]]:
    return np.column_stack(axis).tolist()


def _distributions(sides: list[Column]) -> dict[str, Any]:
    axis = Axis.around(curves.bulk(sides))
    tails, decades = zip(*(curves.tail(side, TAIL_POINTS) for side in sides), strict=True)
    tail_axis = Axis.around(np.hstack(tails))
    return {
        "axis": _axis(axis),
        "cdf": [packed(side.cdf(axis.edges(CDF_BINS))) for side in sides],
        "tailAxis": _axis(tail_axis),
        "tail": [packed(tail_axis.places(values)) for values in tails],
        "decades": np.round(decades, 3).tolist(),
    }


def _time_labels(starts: pl.Series) -> list[str]:
    """To the day, the minute or as finely as tells them apart."""
    labels = starts.dt.to_string("%F %T%.f")
    for zeros in (":00", " 00:00"):
        if labels.str.ends_with(zeros).all():
            labels = labels.str.strip_suffix(zeros)
    return labels.to_list()


def _in_columns(rows: pl.DataFrame, groups: Groups, most: int) -> tuple[pl.DataFrame, dict[str, Any]]:
    """One side's buckets, merged into at most so many columns of a heat map, and those columns' times."""
    assert groups.time is not None
    times = rows["time"].alias(groups.time)
    times = times if times.dtype == pl.Datetime else bucket_times(times, "1us")
    starts = nesting.distinct_times(times)
    ends = (groups.cut or nesting.judge(groups.time, starts)).ends(starts)
    need = max(-(-len(starts) // most), 1)
    step = int(_BUCKETS_IN_A_COLUMN[need <= _BUCKETS_IN_A_COLUMN].min(initial=-(-need // 60) * 60))
    rows = rows.with_columns(slot=starts.search_sorted(times) // step)
    if step > 1:
        rows = rows.group_by("place", "slot").agg(HermiteExpr(pl.col("sketch")).merge())
    last = np.minimum(np.arange(0, len(starts), step) + step, len(starts)) - 1
    return rows, {
        "starts": starts.gather_every(step).dt.epoch("us").to_list(),
        "ends": ends.gather(last).dt.epoch("us").to_list(),
        "labels": _time_labels(starts.gather_every(step)),
        "zone": getattr(starts.dtype, "time_zone", None),
        "merged": step,
    }


def _by_group(rows: pl.DataFrame, values: Doubles, groups: int, slots: int) -> Doubles:
    """A row for each group, of each slot's values in turn. They are NaN in a slot without rows."""
    table = np.full((groups, slots, values.shape[1]), np.nan)
    table[rows["place"].to_numpy(), rows["slot"].to_numpy()] = values
    return table.reshape(groups, slots * values.shape[1])


def _heat_maps(groups: Groups, shown: pl.Series, bulk: Doubles, levels: Doubles) -> dict[str, Any] | None:
    places = shown.to_frame().with_row_index("place")
    sides = [side.join(places, "group") for side in groups.buckets]
    if groups.time is None or not any(side["time"].count() for side in sides):
        return None
    if any(side["time"].has_nulls() for side in sides):
        warnings.warn(f"the heat maps leave out the rows in which {groups.time!r} is null", stacklevel=1)
    most = min(HEAT_BYTES // (len(shown) * len(sides) * (HEAT_BINS + 2 * len(levels))), MAX_HEAT_COLUMNS)
    cut = [_in_columns(side.drop_nulls("time"), groups, most) for side in sides]
    lines = [
        _by_group(rows, Column(rows["sketch"]).quantile(levels), len(shown), len(times["starts"]))
        for rows, times in cut
    ]
    axis = Axis.around(np.hstack([bulk, *lines]), curves.WIDE_OVER_TIME)
    cells = []
    for rows, times in cut:
        edges = axis.take(rows["place"].to_numpy()).edges(HEAT_BINS)
        # The root keeps a thin tail visible beside the bulk.
        shades = np.sqrt(np.diff(Column(rows["sketch"]).cdf(edges)).clip(0, 1))
        cells.append(packed(_by_group(rows, shades, len(shown), len(times["starts"])), digits=1))
    return {
        "axis": _axis(axis),
        "bins": HEAT_BINS,
        "cells": cells,
        "lines": [packed(axis.places(values)) for values in lines],
        "times": [times for _, times in cut],
    }


def _labels(key: pl.Series) -> list[str]:
    return shortened([printable(value) for value in key], LABEL_WIDTH)


def _numbers(column: pl.Series) -> list[Any]:
    """To seven digits, which keeps the page small, and with infinity as text, since JSON lacks it."""
    if column.dtype != pl.Float64:
        return column.to_list()
    whole = (column.abs() >= 1e7) & (column.abs() < 1e15)
    values = column.round(3).zip_with(whole.fill_null(False), column.round_sig_figs(7)).fill_nan(None)
    spelled = {np.inf: "Infinity", -np.inf: "-Infinity"}
    return [spelled.get(value, value) for value in values]


def report_data(sides: list[list[Summary]], grouping: Grouping, question: Question) -> dict[str, Any]:
    """What views/report.js draws, for one side or for a comparison of two. Each list has an item a group."""
    levels = dict(sorted(quantile_names(question.quantiles).items(), key=lambda level: level[1]))
    if len(levels) > MAX_QUANTILES:
        raise ValueError(f"a report shows at most {MAX_QUANTILES} quantiles, not {len(levels)}")
    compared = len(sides) == 2
    default = compared_keys(*sides) if compared else shared_keys(sides[0])
    groups = gather(
        sides, default if grouping.by is None else name_list(grouping.by), grouping, over_time=True
    )
    if groups.rows.is_empty():
        raise ValueError("nothing to report: there are no rows")
    for name, _ in rollup.time_columns([summary for side in sides for summary in side]):
        if name in groups.rows["column"]:
            warnings.warn(f"{name!r} is shown as seconds since 1970", stacklevel=1)
    everything = compare_groups(groups, question) if compared else _described(groups, levels)
    figures = _chosen(everything)
    rows = groups.rows[figures["group"]]
    columns = [Column(rows[side]) for side in SIDES[: len(sides)]]
    return {
        "total": everything.height,
        "changed": everything["changed"].sum() if compared else None,
        "confidence": question.confidence if compared else None,
        "quantiles": list(levels),
        "keys": shortened([printable(key) for key in (*groups.keys, "column")], LABEL_WIDTH),
        "labels": [_labels(rows[label]) for label in groups.labels],
        "figures": {c.name: _numbers(c) for c in figures.drop("group", *groups.labels, strict=False)},
        **_distributions(columns),
        "heat": _heat_maps(groups, figures["group"], curves.bulk(columns), np.array(list(levels.values()))),
    }
