"""The groups of one or two sets of summaries, side by side, each with its time buckets."""

from __future__ import annotations

from typing import NamedTuple

import polars as pl

from hq_sql.engines.polars.namespace import HermiteExpr
from hq_sql.summaries import rollup
from hq_sql.summaries.nesting import Buckets
from hq_sql.summaries.opening import shared_keys
from hq_sql.summaries.stored import Summary
from hq_sql.summaries.table import Grouping, name_list

SIDES = ("a", "b")


class Groups(NamedTuple):
    keys: list[str]
    # The keys as k0, k1, ..., then `column`, then each side's sketch as `a` and `b`, null where it lacks one.
    rows: pl.DataFrame
    sides: list[pl.DataFrame]  # Each one's own groups, with the same labels and `sketch`.
    # For each side: `group`, which is a place in `rows`, `time` and `sketch`, in that order and none empty.
    # Without time buckets, each group is one bucket.
    buckets: list[pl.DataFrame]
    time: str | None = None
    cut: Buckets | None = None  # If it was asked for or recorded.

    @property
    def labels(self) -> list[str]:
        return self.rows.columns[: len(self.keys) + 1]


def listed(grouping: Grouping) -> Grouping:
    """With its names in lists, which can be read more than once."""
    columns, by = (None if names is None else name_list(names) for names in (grouping.columns, grouping.by))
    return grouping._replace(columns=columns, by=by)


def time_key(summaries: list[Summary]) -> str | None:
    """The key that holds two or more time buckets, if there is one."""
    recorded = [summary.buckets.time for summary in summaries if summary.buckets]
    keys = shared_keys(summaries)
    for key in [key for key in keys if key in recorded] or reversed(keys):
        columns = [summary.rows.get_column(key).drop_nulls() for summary in summaries]
        if all(column.dtype in (pl.Datetime, pl.Date) for column in columns):
            firsts = {time for column in columns for time in column.unique().head(2).to_physical()}
            if len(firsts) > 1:
                return key
    return None


def _stacked(sides: list[list[Summary]], keys: list[str], grouping: Grouping) -> list[list[pl.DataFrame]]:
    names = None if grouping.columns is None else name_list(grouping.columns)
    frames = iter(rollup.stacked([summary for side in sides for summary in side], keys, names))
    return [[next(frames) for _ in side] for side in sides]


def _distinct(frames: list[pl.DataFrame], cut: Buckets | None) -> pl.DataFrame:
    """A row for each group and bucket. Stored buckets mostly are that already, and merging is slow."""
    rows = pl.concat(frames)
    return rollup.merged(frames, cut) if cut or rows[:, :-1].is_duplicated().any() else rows


def _buckets(rows: pl.DataFrame, places: pl.DataFrame, time: pl.Expr) -> pl.DataFrame:
    rows = rows.filter(HermiteExpr(pl.col("sketch")).count() > 0)
    placed = rows.join(places, places.columns[1:], nulls_equal=True)
    return placed.select("group", time.alias("time"), "sketch").sort("group", "time", nulls_last=True)


def gather(sides: list[list[Summary]], keys: list[str], grouping: Grouping, *, over_time: bool) -> Groups:
    """Merge each side to `keys`. With `over_time`, a key of times makes buckets instead of groups."""
    summaries = [summary for side in sides for summary in side]
    time, cut = grouping.time, None
    if over_time and time is None and (found := time_key(summaries)) not in name_list(grouping.by):
        time = found
    if grouping.every is not None and time is None:
        raise ValueError("time buckets need both `every` and `time`")
    keys = [key for key in keys if key != time]
    rollup.kept_buckets(summaries, keys)
    merged = [rollup.merged(frames) for frames in _stacked(sides, keys, grouping)]
    on = merged[0].columns[:-1]
    rows, *others = (side.rename({"sketch": name}) for side, name in zip(merged, SIDES, strict=False))
    for other in others:
        rows = rows.join(other, on, "full", nulls_equal=True, coalesce=True, maintain_order="left_right")
    places = rows.select(on).with_row_index("group")
    if time is None:
        return Groups(
            keys, rows, merged, [_buckets(side, places, pl.lit(0)) for side in merged] if over_time else []
        )
    if grouping.every is not None:
        cut = rollup.coarser_buckets(summaries, time, grouping.every, grouping.zone)
    timed = [_distinct(frames, cut) for frames in _stacked(sides, [*keys, time], grouping)]
    buckets = [_buckets(side, places, pl.col(f"k{len(keys)}")) for side in timed]
    return Groups(keys, rows, merged, buckets, time, cut or rollup.kept_buckets(summaries, [time]))
