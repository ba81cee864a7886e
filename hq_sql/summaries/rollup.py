"""`merge_summaries`: fewer keys, longer buckets or other quantiles, without the raw data."""

from __future__ import annotations

import warnings
from datetime import timedelta
from typing import Any, NamedTuple

import polars as pl
import pyarrow as pa

from hq_sql.batch.arguments import Number, Numbers
from hq_sql.engines.polars.namespace import HermiteExpr
from hq_sql.sources.names import check_known
from hq_sql.sources.options import ReadOptions
from hq_sql.summaries import nesting
from hq_sql.summaries.nesting import Buckets
from hq_sql.summaries.notes import note_twins
from hq_sql.summaries.opening import open_source
from hq_sql.summaries.rows import describe, quantile_columns, shared_time_type, with_key_names
from hq_sql.summaries.scan import check_zone
from hq_sql.summaries.stored import Summary
from hq_sql.summaries.table import DEFAULT_QUANTILES, Grouping, Names, group_keys, name_list, quantile_names


class Held(NamedTuple):
    """The buckets in one key of some summaries."""

    name: str
    times: pl.Series
    buckets: Buckets
    recorded: bool


def held_buckets(summaries: list[Summary], time: str) -> list[Held]:
    """Summaries of one time each, such as a file for each day, show their buckets only together."""
    found = []
    lone: dict[pl.DataType, list[tuple[Summary, pl.Series]]] = {}

    def judged(summary: Summary, times: pl.Series) -> Held:
        return Held(summary.name, times, nesting.judge(time, times, prefer_zone=summary.in_memory), False)

    for summary in summaries:
        times = nesting.distinct_times(_key(summary, time))
        if summary.buckets and summary.buckets.time == time:
            found.append(Held(summary.name, times, summary.buckets, True))
        elif len(times) == 1:
            lone.setdefault(times.dtype, []).append((summary, times))
        elif len(times):
            found.append(judged(summary, times))
    found += [judged(same[0][0], pl.concat(t for _, t in same).unique().sort()) for same in lone.values()]
    # Each check of nesting is a few queries, so a thousand files that were cut alike share one.
    alike: dict[object, list[Held]] = {}
    for held in found:
        alike.setdefault((held.buckets, held.recorded, held.times.dtype), []).append(held)
    return [
        same[0]._replace(times=pl.concat(h.times for h in same).unique().sort()) for same in alike.values()
    ]


def coarser_buckets(summaries: list[Summary], time: str, every: str | timedelta, zone: str | None) -> Buckets:
    """The buckets to merge into, by default in the summaries' zone, if they hold each stored one whole."""
    held = held_buckets(summaries, time)
    zones = {h.buckets.zone for h in held}
    wanted = Buckets(time, every, check_zone(zone) or (zones.pop() if len(zones) == 1 else None))
    for name, times, buckets, recorded in held:
        nesting.check_nested(name, times, buckets, wanted, recorded=recorded)
    if wanted.zone not in (None, "UTC") and not all(nesting.is_zoned(h.times) for h in held):
        warnings.warn(f"the times in {time!r} have no zone, and were taken as UTC", stacklevel=4)
    return wanted


def kept_buckets(summaries: list[Summary], keys: list[str]) -> Buckets | None:
    """The recorded buckets among some keys. A start means the same in each summary only if they agree."""
    cut = [(s.name, s.buckets) for s in summaries if s.buckets and s.buckets.time in keys]
    for name, buckets in cut:
        first_name, first = cut[0]
        same_length = buckets.divides(first) and first.divides(buckets)
        # Zones differ by whole quarters of an hour, so shorter buckets are the same in each.
        same_zone = buckets.zone == first.zone or buckets.divides(Buckets(first.time, "15m"))
        if buckets.time == first.time and not (same_length and same_zone):
            raise ValueError(
                f"{first.time!r} has buckets of {first} in {first_name}, but of {buckets} in {name}: "
                "leave that key out, or merge into buckets that hold both with `every` and `time`"
            )
    return cut[0][1] if len(cut) == len(summaries) else None


def _key(summary: Summary, name: str) -> pl.Series:
    if name in ("column", "sketch") or name not in summary.rows.columns:
        if not summary.keys:
            raise ValueError(f"unknown column {name!r}: {summary.name} has no keys")
        check_known([name], summary.keys)
    return summary.rows.get_column(name)


def stacked(summaries: list[Summary], keys: list[str], columns: list[str] | None) -> list[pl.DataFrame]:
    """Each summary with only these keys, as k0, k1, ... in shared types, then `column` and `sketch`."""
    frames = []
    for summary in summaries:
        renamed = [_key(summary, name).alias(f"k{i}") for i, name in enumerate(keys)]
        frames.append(pl.DataFrame([*renamed, summary.rows["column"], summary.rows["sketch"]]))
    for i, name in enumerate(keys):
        kind = _shared_type(
            name, {frame[f"k{i}"].dtype: s.name for frame, s in zip(frames, summaries, strict=True)}
        )
        frames = [frame.with_columns(frame[f"k{i}"].cast(kind)) for frame in frames]
    known = pl.concat(frame["column"] for frame in frames).unique(maintain_order=True).to_list()
    if columns is None or not known:
        return frames
    check_known(columns, known)
    note_twins(columns, [(summary.name, set(summary.rows["column"].unique())) for summary in summaries])
    return [frame.filter(pl.col("column").is_in(columns)) for frame in frames]


def _shared_type(name: str, kinds: dict[pl.DataType, str]) -> pl.DataType:
    if len(kinds) > 1 and all(getattr(kind, "time_zone", None) for kind in kinds):
        zones = {getattr(kind, "time_zone", None) for kind in kinds}
        if len(zones) > 1:
            return pl.Datetime("us", "UTC")
    try:
        return pl.concat([pl.DataFrame(schema={"k": kind}) for kind in kinds], how="vertical_relaxed")[
            "k"
        ].dtype
    except pl.exceptions.PolarsError:
        found = ", but ".join(f"{kind} in {where}" for kind, where in kinds.items())
        raise ValueError(f"key {name!r} is {found}: leave it out, or cast it") from None


def merged(frames: list[pl.DataFrame], buckets: Buckets | None = None) -> pl.DataFrame:
    """One row for each group of stacked summaries, sorted by key. `buckets` coarsens the last key."""
    rows = pl.concat(frames)
    slots = rows.columns[:-2]
    if buckets:
        rows = rows.with_columns(buckets.cut(rows[slots[-1]]).alias(slots[-1]))
    rows = rows.group_by(*slots, "column", maintain_order=True).agg(HermiteExpr(pl.col("sketch")).merge())
    return rows.sort(slots, nulls_last=True, maintain_order=True) if slots else rows


def time_columns(summaries: list[Summary]) -> set[tuple[str, pa.DataType]]:
    """The columns whose figures a summary has as timestamps or dates, with that type."""
    found = set()
    for summary in summaries:
        kind = None if "min" in summary.keys else summary.rows.schema.get("min")
        if kind in (pl.Datetime, pl.Date):
            found |= {
                (name, pl.Series(dtype=kind).to_arrow().type) for name in summary.rows["column"].unique()
            }
    return found


def time_type(summaries: list[Summary], columns: pl.Series) -> pa.DataType | None:
    """The type for the figures of some columns, if the summaries have them all as times."""
    names = set(columns.unique())
    held = [(name, kind) for name, kind in time_columns(summaries) if name in names]
    timed, kinds = {name for name, _ in held}, {kind for _, kind in held}
    if timed and timed != names:
        warnings.warn(
            f"the figures of {min(timed)!r} are seconds since 1970: name that column alone to get times",
            stacklevel=4,
        )
    return shared_time_type(kinds) if timed and timed == names else None


def roll_up(
    source: Any, grouping: Grouping, options: ReadOptions, quantiles: Any, *, bounds: bool
) -> tuple[pl.DataFrame, Buckets | None]:
    """What `merge_summaries` gives, and its buckets for a file to record."""
    columns, by, time, every, time_zone = grouping
    levels = quantile_names(quantiles)
    keys = group_keys(by, time, every, quantile_columns(levels, bounds))
    names = None if columns is None else name_list(columns)
    if time_zone is not None and every is None and options.where is None:
        raise ValueError("a time zone is for cutting buckets: give `every` and `time` too")
    summaries = open_source(source, grouping._replace(columns=names), options, raw=False)
    kept = kept_buckets(summaries, [key for key in keys if key != time])
    wanted = None if time is None or every is None else coarser_buckets(summaries, time, every, time_zone)
    rows = merged(stacked(summaries, keys, names), wanted)
    figures = describe(rows, levels, time_type(summaries, rows["column"]), bounds=bounds)
    return with_key_names(figures, keys), wanted or kept


def merge_summaries(
    summaries: Any,
    by: Names = None,
    every: str | timedelta | None = None,
    time: str | None = None,
    quantiles: Number | Numbers = DEFAULT_QUANTILES,
    *,
    columns: Names = None,
    time_zone: str | None = None,
    bounds: bool = False,
    where: str | None = None,
) -> pl.DataFrame:
    """Roll summaries up to the keys in `by`, as `hq-sql merge` does. The result is a summary again.

    `summaries` is a Polars, pandas or Arrow frame with keys and a `sketch` column; a path, glob or folder of
    such Parquet files; or a list of those. `every` and `time` merge time buckets into longer ones, cut in
    `time_zone` or else in the summaries' own. Buckets that do not nest raise ValueError. `where` is a
    condition in SQL on the keys, which sees a time bucket as its start.

    >>> from hq_sql import summarize
    >>> days = [summarize(pl.DataFrame({"host": "a", "ms": ms}), by="host") for ms in ([1, 2], [9])]
    >>> merge_summaries(days, by="host").select("host", "count", "p50").rows()
    [('a', 3, 2.0)]
    """
    grouping = Grouping(columns, by, time, every, time_zone)
    return roll_up(summaries, grouping, ReadOptions(where), quantiles, bounds=bounds)[0]
