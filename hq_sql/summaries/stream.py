"""The rows of a source in their order, a batch at a time, for work that follows a pipe."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from typing import Any, NamedTuple

import duckdb
import polars as pl
import pyarrow as pa

from hq_sql.sources import open_parts
from hq_sql.sources.choice import choose, known_names
from hq_sql.sources.frames import BATCH_ROWS
from hq_sql.sources.options import NO_OPTIONS, ReadOptions
from hq_sql.sources.part import Part, Reading, Wanted
from hq_sql.summaries.notes import note_bad_rows, note_clashes, note_doubts, note_late
from hq_sql.summaries.scan import check_zone
from hq_sql.summaries.selection import explaining, prepare, select


class Batch(NamedTuple):
    rows: pl.DataFrame  # Every column of the source. A text file's are text, except for the values.
    values: list[pl.Series]  # Doubles, with durations and times as seconds.
    seconds: pl.Series | None


def _tables(reading: Reading, query: str, stream: str | None) -> Iterator[pa.Table]:
    """DuckDB would read ahead in a stream, and hold rows back, so it gets one batch at a time."""
    if stream is None:
        reader: pa.RecordBatchReader = reading.con.sql(query).to_arrow_reader(BATCH_ROWS)
        for batch in reader:
            yield pa.Table.from_batches([batch])
        return
    for batch in reading.streams[stream]:
        reading.con.register(stream, pa.Table.from_batches([batch]))
        yield reading.con.sql(query).to_arrow_table()


def _columns(table: pa.Table, part: Part, wanted: Wanted) -> pl.DataFrame:
    """The source's own columns, under made-up names."""
    columns, values = [], {name: f"v{i}" for i, name in enumerate(wanted.values)}
    for i, name in enumerate(wanted.keys):
        is_read = name in values and name in part.checks_cells and name not in part.text_times
        column = table[values[name] if is_read else f"k{i}"] if name in part.kinds else pa.nulls(len(table))
        columns.append(column.cast(pa.duration("ns")) if part.ticks(name) else column)
    return pl.DataFrame(pa.table(columns, [f"k{i}" for i in range(len(columns))]))


def stream_rows(
    source: Any,
    columns: list[str] | None,
    by: list[str] | None = None,
    options: ReadOptions = NO_OPTIONS,
    *,
    time: str | None = None,
    time_zone: str | None = None,
) -> Iterator[Batch]:
    """At least one batch, all of one schema. The arguments are those of `summarize`."""
    parts = open_parts(source, options)
    wanted = choose(parts, by or [], columns, options, time=time, zone=check_zone(time_zone))
    note_doubts(parts, wanted)
    structs = {name for part in parts for name in part.inner} - {*wanted.keys, *wanted.values, time}
    wanted = replace(wanted, keys=[name for name in known_names(parts) if name not in structs])
    with duckdb.connect(config={"enable_external_file_cache": False}) as con:
        reading, plans, empties = prepare(con, wanted), [], []
        with explaining(reading, parts, wanted):
            for part in parts:
                before = len(reading.streams)
                [(rows, kind)] = select(reading, [part], wanted, seconds=True)
                seconds = "NULL" if time is None else "t" if kind == "seconds" else "epoch(t::TIMESTAMPTZ)"
                query = f"SELECT *, {seconds}::DOUBLE AS seconds FROM ({rows})"
                stream = next(reversed(reading.streams)) if len(reading.streams) > before else None
                if stream:
                    con.register(stream, reading.streams[stream].schema.empty_table())
                nothing = con.sql(f"{query} LIMIT 0").to_arrow_table()
                plans.append((part, query, stream))
                empties.append(_columns(nothing, part, wanted))
            schema = pl.concat(empties, how="vertical_relaxed").schema

            def as_batch(table: pa.Table, part: Part) -> Batch:
                rows = _columns(table, part, wanted).cast(schema)
                rows.columns = wanted.keys
                values = [pl.Series(name, table[f"v{i}"]) for i, name in enumerate(wanted.values)]
                return Batch(rows, values, None if time is None else pl.Series(time, table["seconds"]))

            bad, first, given = 0, None, False
            try:
                for part, query, stream in plans:
                    for table in _tables(reading, query, stream):
                        note_clashes(table["clash"])
                        if problems := table["problem"].drop_null():
                            bad, first = bad + len(problems), first or problems[0].as_py()
                            table = table.filter(table["problem"].is_null())
                        if len(table):
                            given = True
                            yield as_batch(table, part)
            finally:  # A pipe that is followed ends with Ctrl-C.
                note_bad_rows(bad, first)
                note_late(parts)
            if not given:
                yield as_batch(nothing, parts[-1])
