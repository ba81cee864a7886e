"""`where` on stored summaries. It tests their keys, through the same SQL as it tests raw rows."""

from __future__ import annotations

import warnings
from dataclasses import replace
from datetime import timedelta

import polars as pl

from hq_sql.engines.duckdb.connections import connect
from hq_sql.sources.choice import choose
from hq_sql.sources.folders import with_folder_keys
from hq_sql.sources.frames import frame_part
from hq_sql.sources.names import UnknownColumnError
from hq_sql.sources.options import ReadOptions
from hq_sql.summaries.notes import note_cases
from hq_sql.summaries.scan import check_zone
from hq_sql.summaries.selection import explaining, prepare, select, union
from hq_sql.summaries.stored import Summary

_PLACE = "sketch"  # No key has this name, so a row's place can.


class NoSuchKeyError(ValueError):
    """A condition tests what the summaries do not keep."""


def _keys(summary: Summary) -> pl.DataFrame:
    """What a condition may test, besides the keys of folders."""
    names = [name for name in summary.testable if name not in summary.folders]
    return pl.DataFrame(
        [*map(summary.rows.get_column, names), pl.arange(summary.rows.height, eager=True).alias(_PLACE)]
    )


def _meeting(
    summaries: list[Summary], keys: list[pl.DataFrame], options: ReadOptions, zone: str | None
) -> tuple[list[pl.Series], list[str]]:
    """For each summary the places of the rows that meet the condition, and the keys that it tests."""
    pairs = zip(summaries, keys, strict=True)
    parts = with_folder_keys(
        [replace(frame_part(rows), name=s.name, folders=[s.folders]) for s, rows in pairs]
    )
    try:
        wanted = choose(parts, [], [_PLACE], ReadOptions(options.where), zone=zone)
    except UnknownColumnError as error:
        known = ", ".join(map(repr, summaries[0].testable))
        raise NoSuchKeyError(f"it has no key {error.name!r}, only {known}") from None
    if _PLACE in wanted.tested:
        raise ValueError("where: a condition tests a summary's keys: to test its sketches, use `hq-sql sql`")
    note_cases(parts, wanted)
    with connect() as con:
        reading = prepare(con, wanted)
        with explaining(reading, parts, wanted):
            rows = union([selection.sql for selection in select(reading, parts, wanted)])
            met = con.sql(f"SELECT part, v0::BIGINT AS place FROM ({rows}) ORDER BY ALL").pl()
    places = met.partition_by("part", as_dict=True)
    return [places.get((i,), met.clear())["place"] for i in range(len(parts))], wanted.tested


def _at_bucket_ends(summary: Summary, keys: pl.DataFrame) -> pl.DataFrame:
    """With the last moment of each recorded time bucket in place of its first."""
    if not summary.buckets or keys.schema.get(summary.buckets.time) != pl.Datetime or keys.is_empty():
        return keys
    starts = keys.get_column(summary.buckets.time)
    return keys.with_columns((summary.buckets.ends(starts) - timedelta(microseconds=1)).alias(starts.name))


def filtered(summaries: list[Summary], options: ReadOptions, zone: str | None) -> list[Summary]:
    """Times in the condition are on the clock of `zone`, or else of the zone that cut the buckets."""
    zones = {summary.buckets.zone for summary in summaries if summary.buckets}
    zone = check_zone(zone) or (zones.pop() if len(zones) == 1 else None)
    keys = list(map(_keys, summaries))
    places, tested = _meeting(summaries, keys, options, zone)
    if timed := next((s.buckets for s in summaries if s.buckets and s.buckets.time in tested), None):
        at_ends, _ = _meeting(summaries, list(map(_at_bucket_ends, summaries, keys)), options, zone)
        if not all(first.equals(last) for first, last in zip(places, at_ends, strict=True)):
            warnings.warn(
                f"where: the condition holds for only a part of some buckets of {timed}; "
                "each was kept or left out whole, by its start",
                stacklevel=1,
            )
    if not any(map(len, places)):
        warnings.warn(f"no row of {summaries[0].name} meets the condition {options.where!r}", stacklevel=1)
    return [
        replace(s, rows=s.rows[kept], tested=tuple(tested)) for s, kept in zip(summaries, places, strict=True)
    ]
