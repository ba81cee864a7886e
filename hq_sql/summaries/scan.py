"""The one pass of a summary: a DuckDB query that sketches every wanted column of some parts."""

from __future__ import annotations

import re
import zoneinfo
from datetime import timedelta
from functools import reduce
from typing import NamedTuple

import duckdb
import numpy as np
import polars as pl
import pyarrow as pa
import pyarrow.compute as pc

from hq_sql.batch import durations
from hq_sql.engines.duckdb.connections import connect
from hq_sql.sources.choice import choose_time
from hq_sql.sources.frames import batch_part
from hq_sql.sources.part import Part, Reading, Scan, Wanted
from hq_sql.sources.quoting import literal
from hq_sql.summaries.cumulative import sketch_edges
from hq_sql.summaries.notes import note_bad_rows, note_clashes, note_late
from hq_sql.summaries.progress import watch
from hq_sql.summaries.selection import Selection, explaining, prepare, select, union


class Sketched(NamedTuple):
    table: pa.Table  # For each group and column: keys k0, k1, ..., any time bucket, `column` and `sketch`.
    rows: int  # Those that were chosen, good or bad.


def interval(every: str | timedelta) -> str:
    """The SQL for the length of a time bucket."""
    if isinstance(every, str) and (calendar := re.fullmatch(r"([1-9]\d{0,3})(mo|q|y)", every)):
        return f"to_months({int(calendar[1]) * {'mo': 1, 'q': 3, 'y': 12}[calendar[2]]})"
    microseconds = round(exact := durations.seconds(every, "every") * 1e6)
    if isinstance(every, str) and microseconds >= 1 and abs(exact - microseconds) > 1e-4 + exact * 1e-15:
        raise ValueError(f"every must be a whole number of microseconds, not {every!r}")
    if not 1 <= microseconds < 2**60:
        raise ValueError(f"every must be from a microsecond to a few thousand years, not {every!r}")
    return f"to_microseconds({microseconds})"


def check_zone(zone: object) -> str | None:
    """The name of a time zone, in the case that every engine knows."""
    if zone is None:
        return None
    names = {name.lower(): name for name in zoneinfo.available_timezones() - {"localtime", "Factory"}}
    if str(zone).lower() not in names:
        raise ValueError(f"unknown time zone {zone!r}: give a name such as 'Europe/Berlin' or 'UTC'")
    return names[str(zone).lower()]


def _bucket(kind: str, every: str, zone: str | None) -> str:
    """The bucket of `t`. Without a `zone`, instants are cut in UTC, and other times as given."""
    if zone is None:  # Through counts, since a cast would ask the calendar about each row.
        bucket = f"time_bucket({every}, {'t' if kind == 'bare' else 'make_timestamp(epoch_us(t))'})"
        return f"make_timestamptz(epoch_us({bucket}))" if kind == "zoned" else bucket
    zone, tick = literal(zone), "INTERVAL 1 MICROSECOND"
    clock = f"timezone({zone}, t::TIMESTAMPTZ)"
    start = f"time_bucket({every}, {clock})"
    if (length := re.fullmatch(r"to_microseconds\((\d+)\)", every)) and 3_600_000_000 % int(length[1]) == 0:
        # Each time keeps its offset, so the hour that comes twice is not folded into one.
        return f"make_timestamptz(epoch_us(t::TIMESTAMPTZ) - epoch_us({clock}) + epoch_us({start}))"
    # Of a start that comes twice DuckDB takes the second, but the moment before it comes only once.
    return f"least(timezone({zone}, {start}), timezone({zone}, {start} - {tick}) + {tick})"


def _query(
    selections: list[Selection], wanted: Wanted, every: str | None, *, clashes: bool, checksums: bool
) -> str:
    """The keys, a sketch of each value, and what notes need. Skipped rows form groups of their own."""
    keys = [f"k{i}" for i in range(len(wanted.texts))]
    queries = [
        f"SELECT * EXCLUDE (t), {_bucket(kind, every, wanted.zone)} AS {keys[-1]} FROM ({rows})"
        if every
        else rows
        for rows, kind in selections
    ]
    sketch = "hermite_sketch({})" if wanted.weights is None else "hermite_weighted_sketch({}, weight)"
    sketch = "{}, sum(weight) FILTER (NOT isnan(weight)) AS total" if wanted.cumulative else sketch
    columns = [*keys, *(sketch.format(f"v{i}") for i in range(len(wanted.values)))]
    columns += ["count(*) AS n", f"{'min(clash)' if clashes else 'NULL'} AS note"]
    columns += ["sum(checksum)::DOUBLE AS checked", "chosen"] if checksums else []
    rows = union(queries)
    if wanted.skip_bad_rows:
        first = 'min((part, "row", problem)) FILTER (problem IS NOT NULL)'
        columns += ["problem IS NOT NULL AS bad", "count(problem) AS bad_rows", f"{first} AS first"]
        if wanted.weights is not None:
            rows = f"SELECT * REPLACE (CASE WHEN problem IS NULL THEN weight END AS weight) FROM ({rows})"
    query = f"SELECT {', '.join(columns)} FROM ({rows}) GROUP BY ALL"
    return sketch_edges(query, wanted, checksums=checksums) if wanted.cumulative else query


def _good_rows(table: pa.Table) -> pa.Table:
    bad = table.filter(table["bad"]).select(["bad_rows", "first"])
    if len(bad):
        firsts = pa.Table.from_arrays(bad["first"].flatten(), ["part", "row", "problem"])
        first = firsts.sort_by([("part", "ascending"), ("row", "ascending")])["problem"][0]
        note_bad_rows(pc.sum(bad["bad_rows"]).as_py(), first.as_py())
    return table.filter(pc.invert(table["bad"])).drop_columns(["bad", "bad_rows", "first"])


def _verified(table: pa.Table, scans: list[Scan], wanted: Wanted) -> pa.Table:
    """Raises ValueError if a direct read went wrong, which leaves its file to a careful one."""
    if checksums := [scan.checksum for scan in scans if scan.checksum]:
        if (pc.sum(table["checked"]).as_py() or 0) != sum(checksum.expected() for checksum in checksums):
            raise ValueError("a direct read missed some values")
        table = table.filter(table["chosen"]).drop_columns(["checked", "chosen"])
    if checks := [scan.check for scan in scans if scan.check]:
        keys, sketches = table.columns[: len(wanted.texts)], table.columns[len(wanted.texts) :]
        counted = reduce(pc.or_, (sketch.is_valid() for sketch in sketches[: len(wanted.values)]))
        if not all(check(list(map(pl.Series, keys)), pl.Series(counted)) for check in checks):
            raise ValueError("a direct read met padding or an empty row")
    return table


def sketch_parts(
    parts: list[Part],
    wanted: Wanted,
    every: str | None,
    *,
    threads: int | None = None,
    progress: bool = False,
) -> Sketched:
    # The file cache would keep what it reads, up to most of the machine's memory.
    config = {"enable_external_file_cache": False, **({} if threads is None else {"threads": threads})}
    with connect(config=config) as con:
        reading = prepare(con, wanted)
        selections, clashes = select(reading, parts, wanted), any(any(part.folders) for part in parts)
        query = _query(
            selections, wanted, every, clashes=clashes, checksums=any(scan.checksum for scan in reading.scans)
        )
        stops = [part.pipe.stopped for part in parts if part.pipe]
        with explaining(reading, parts, wanted):
            table: pa.Table = watch(
                con, lambda: con.sql(query).to_arrow_table(), "Summarizing" if progress else None, stops
            )
    table = _verified(table, reading.scans, wanted)
    note_late(parts)
    note_clashes(table["note"])
    rows, table = pc.sum(table["n"]).as_py() or 0, table.drop_columns(["n", "note"])
    table = _good_rows(table) if wanted.skip_bad_rows else table
    if not len(table) and not wanted.texts:  # Without keys there is always one group.
        table = pa.table([pa.nulls(1, kind) for kind in table.schema.types], table.column_names)
    keys = table.columns[: len(wanted.texts)]
    for i, name in enumerate(wanted.keys):
        if any(part.ticks(name) for part in parts):
            keys[i] = keys[i].cast(pa.duration("ns"))
    if every and wanted.zone:
        keys[-1] = keys[-1].cast(pa.timestamp("us", wanted.zone))
    sketches = dict(zip(wanted.values, table.columns[len(keys) :], strict=True))
    return Sketched(_stacked(keys, _without_blanks(sketches, wanted, reading), len(table)), rows)


def _without_blanks(
    sketches: dict[str, pa.ChunkedArray], wanted: Wanted, reading: Reading
) -> dict[str, pa.ChunkedArray]:
    # CSV files often end in an empty column without a name, and sparse text can look empty at first.
    unnamed = {name for name in wanted.values if re.fullmatch(r"column_\d+", name) and not wanted.named}
    blank = {
        name for name in reading.text_columns | unnamed if sketches[name].null_count == len(sketches[name])
    }
    if mixed := reading.text_columns - blank:
        raise ValueError(f"column {min(mixed)!r} holds both text and numbers: name the columns to read")
    if len(blank) == len(sketches):
        if reading.text_columns or wanted.where is None:
            raise ValueError("found no numeric column to summarize")
        return sketches
    return {name: column for name, column in sketches.items() if name not in blank}


def _stacked(keys: list[pa.ChunkedArray], sketches: dict[str, pa.ChunkedArray], groups: int) -> pa.Table:
    """From a column of sketches for each name to a row for each."""
    group, column = np.divmod(np.arange(groups * len(sketches)), len(sketches))
    chunks = [chunk.cast(pa.large_binary()) for each in sketches.values() for chunk in each.chunks]
    stacked = pa.chunked_array(chunks, pa.large_binary())
    columns = {f"k{i}": key.take(group) for i, key in enumerate(keys)}
    columns["column"] = pa.array(list(sketches), pa.string()).take(column)
    return pa.table(columns | {"sketch": stacked.take(column * groups + group)})


def bucket_times(times: pl.Series, every: str | timedelta, zone: str | None = None) -> pl.Series:
    """The bucket of each time, as a summary of the raw rows would have cut it."""
    table = times.to_frame().to_arrow()
    parts, zone = [batch_part(table.schema, lambda _names: table.to_batches())], check_zone(zone)
    wanted = choose_time(parts, times.name, zone)
    with duckdb.connect() as con:
        reading = prepare(con, wanted)
        [(rows, kind)] = select(reading, parts, wanted)
        with explaining(reading, parts, wanted):
            return con.sql(f"SELECT {_bucket(kind, interval(every), zone)} FROM ({rows})").pl().to_series()
