"""The one pass of a summary: a DuckDB query that sketches every wanted column of some parts."""

from __future__ import annotations

import re
from datetime import timedelta

import duckdb
import polars as pl
import pyarrow as pa

from hq_sql.batch import durations
from hq_sql.engines.duckdb import connect
from hq_sql.summaries.progress import watch
from hq_sql.summaries.sources.frames import batch_part
from hq_sql.summaries.sources.part import Part, Reading, Scan, Wanted, literal


def interval(every: str | timedelta) -> str:
    """The SQL for the length of a time bucket."""
    if isinstance(every, str) and (calendar := re.fullmatch(r"([1-9]\d{0,3})(mo|q|y)", every)):
        return f"to_months({int(calendar[1]) * {'mo': 1, 'q': 3, 'y': 12}[calendar[2]]})"
    microseconds = round(durations.seconds(every, "every") * 1e6)
    if not 1 <= microseconds < 2**60:
        raise ValueError(f"every must be from a microsecond to a few thousand years, not {every!r}")
    return f"to_microseconds({microseconds})"


def _bucket(part: Part, name: str, column: str, every: str) -> str:
    """Times with a zone are cut in UTC, and times without one as they stand."""
    kind = part.schema.field(name).type
    if name in part.text_keys or kind in (pa.string(), pa.large_string(), pa.string_view()):
        problem = literal(
            f"time column {name!r} in {part.name} needs ISO dates such as 2026-01-31 14:00, not "
        )
        time = f"CASE WHEN regexp_matches({column}, '^\\d{{4}}') THEN TRY_CAST({column} AS TIMESTAMPTZ) END"
        time = f"CASE WHEN {column} IS NOT NULL THEN coalesce({time}, error({problem} || {column})) END"
        return f"time_bucket({every}, ({time})::TIMESTAMP)"
    if not (pa.types.is_timestamp(kind) or pa.types.is_date(kind) or pa.types.is_null(kind)):
        raise ValueError(f"time column {name!r} is {kind} in {part.name}: cast it to a timestamp")
    bucket = f"time_bucket({every}, {column}::TIMESTAMP)"
    return f"{bucket}::TIMESTAMPTZ" if getattr(kind, "tz", None) else bucket


def _select(part: Part, scan: Scan, wanted: Wanted, every: str | None) -> str:
    """A column that a part lacks is null there. With `every`, the last key is the time.

    Durations come as nanoseconds in keys, and as seconds in values.
    """
    columns = []
    for i, name in enumerate(wanted.keys):
        key, ticks = scan.keys.get(name, "NULL"), part.ticks(name)
        if every and name == wanted.keys[-1] and name in scan.keys:
            key = _bucket(part, name, key, every)
        columns.append(f"{key} * {10**9 // ticks} AS k{i}" if ticks else f"{key} AS k{i}")
    for i, name in enumerate(wanted.values):
        value, ticks = f"{scan.values.get(name, 'NULL')}::DOUBLE", part.ticks(name)
        columns.append(f"{value} / {ticks} AS v{i}" if ticks else f"{value} AS v{i}")
    return f"SELECT {', '.join(columns)} FROM {scan.table}"


def _explain(error: duckdb.Error, parts: list[Part]) -> ValueError:
    message = re.sub(r"^[\w ]+ Error: ", "", str(error).partition("\n")[0])
    for part in [] if message.startswith("time column") else parts:
        if damaged := part.find_damage():
            return ValueError(f"{damaged} is damaged: {message}")
    return ValueError(message)


def sketch_parts(
    parts: list[Part],
    wanted: Wanted,
    every: str | None,
    *,
    threads: int | None = None,
    progress: bool = False,
) -> tuple[pa.Table, list[str]]:
    """A row for each group, with keys k0, k1, ... and a column of sketches for each name returned."""
    # The file cache would keep what it reads, up to most of the machine's memory.
    config = {"enable_external_file_cache": False, **({} if threads is None else {"threads": threads})}
    with connect(config=config) as con:
        con.execute("SET TimeZone = 'UTC'; SET enable_progress_bar = false")
        reading = Reading(con)
        rows = " UNION ALL ".join(_select(part, part.scan(reading, wanted), wanted, every) for part in parts)
        columns = [f"k{i}" for i in range(len(wanted.keys))]
        columns += [f"hermite_sketch(v{i}) AS v{i}" for i in range(len(wanted.values))]
        query = f"SELECT {', '.join(columns)} FROM ({rows}) GROUP BY ALL"
        try:
            table = watch(con, lambda: con.sql(query).to_arrow_table(), "Summarizing" if progress else None)
        except duckdb.Error as error:
            raise reading.error or _explain(error, parts) from None
    for i, name in enumerate(wanted.keys):
        if any(part.ticks(name) for part in parts):
            table = table.set_column(i, f"k{i}", table[i].cast(pa.duration("ns")))
    return _without_blanks(table, wanted, reading)


def _without_blanks(table: pa.Table, wanted: Wanted, reading: Reading) -> tuple[pa.Table, list[str]]:
    # CSV files often end in an empty column without a name, and sparse text can look empty at first.
    unnamed = {name for name in wanted.values if re.fullmatch(r"column_\d+", name) and not wanted.named}
    names = []
    for i, name in enumerate(wanted.values):
        if name in reading.text_columns | unnamed and table[f"v{i}"].null_count == len(table):
            table = table.drop_columns(f"v{i}")
        elif name in reading.text_columns:
            raise ValueError(f"column {name!r} holds both text and numbers: name the columns to read")
        else:
            names.append(name)
    return table, names


def bucket_times(times: pl.Series, every: str | timedelta) -> pl.Series:
    """The bucket of each time, as a summary of the raw rows would have cut it."""
    table = times.to_frame().to_arrow()
    part = batch_part(table.schema, lambda _names: table.to_batches())
    with duckdb.connect() as con:
        con.execute("SET TimeZone = 'UTC'")
        scan = part.scan(Reading(con), Wanted([times.name], [], named=True))
        bucket = _bucket(part, times.name, scan.keys[times.name], interval(every))
        return con.sql(f"SELECT {bucket} FROM {scan.table}").pl().to_series()
