"""`hq-sql rolling`: rows are printed and written as they are read."""

from __future__ import annotations

import contextlib
import math
import sys
from argparse import Namespace
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

import polars as pl
import pyarrow.parquet as pq

from hq_sql.batch import arguments, durations
from hq_sql.command import printing, text_formats
from hq_sql.command.layout import Column, Kind, Layout, print_footnotes, terminal_width
from hq_sql.command.output import parquet_draft
from hq_sql.command.reading import reading_options
from hq_sql.sources import Found
from hq_sql.sources.frames import BATCH_ROWS
from hq_sql.summaries import table
from hq_sql.summaries.rolling import Rolling, roll_batches
from hq_sql.summaries.stream import stream_rows
from hq_sql.views.text import printable

PREVIEW_ROWS = 20  # Of the table, when all rows go to a file.
_NUMBER_ROOM = 9  # Holds a share such as 0.0123456, so that later rows seldom need a wider column.
_MOST_WAITING = 1000  # A slow pipe's batches are single rows, and each costs far more than its row.


def _job(args: Namespace) -> Rolling:
    levels = table.quantile_names(args.quantiles or table.DEFAULT_QUANTILES)
    least = min(max(arguments.whole_number(args.min_samples, "--min-samples", 0, math.inf), 1), 2**62)
    half_life = args.half_life
    with contextlib.suppress(TypeError, ValueError):
        half_life = float(half_life)
    if args.time is not None and half_life is not None:
        return Rolling(levels, durations.seconds(half_life, "--half-life"), True, least, args.method)
    if isinstance(half_life, str):
        raise ValueError(
            f"--half-life is a number of rows, or a length of time with --time, not {half_life!r}"
        )
    return Rolling(
        levels, arguments.resolve_alpha(args.alpha, half_life, args.span, args.com), False, least, args.method
    )


class _Parquet:
    """Gathers small batches into row groups of a useful size."""

    def __init__(self, path: Path) -> None:
        self._path = path
        self._waiting: list[pl.DataFrame] = []
        self._writer: pq.ParquetWriter | None = None

    def write(self, rows: pl.DataFrame) -> None:
        self._waiting.append(rows)
        if len(self._waiting) >= _MOST_WAITING:
            self._waiting = [pl.concat(self._waiting, rechunk=True)]
        if sum(map(len, self._waiting)) >= BATCH_ROWS:
            self.flush()

    def flush(self) -> None:
        if self._waiting:
            rows = pl.concat(self._waiting).to_arrow(compat_level=pl.CompatLevel.oldest())
            self._writer = self._writer or pq.ParquetWriter(self._path, rows.schema, compression="zstd")
            self._writer.write_table(rows)
            self._waiting = []

    def close(self) -> None:
        if self._writer:
            self._writer.close()


def _written(batches: Iterator[pl.DataFrame], path: Path) -> Iterator[pl.DataFrame]:
    with contextlib.closing(_Parquet(path)) as file:
        for rows in batches:
            file.write(rows)
            yield rows
        file.flush()


def _time_column(rows: pl.DataFrame, args: Namespace) -> int | None:
    """The place of --time, or else of the first column of times."""
    if args.time in rows.columns:
        return rows.columns.index(args.time)
    return next((i for i, dtype in enumerate(rows.dtypes) if dtype in (pl.Datetime, pl.Date)), None)


def _layout(columns: list[Column], args: Namespace, time: int | None, inputs: int) -> Layout:
    """Columns that the command does not read go first. The time, keys and highest quantile go last."""
    names = [column.name for column in columns]
    values, keys = (
        {printable(name) for name in table.name_list(given) or ()} for given in (args.columns, args.by)
    )
    others = [i for i in reversed(range(inputs)) if i != time and names[i] not in keys]
    ranks = [i for i in range(inputs, len(names)) if names[i].endswith("rank")]
    major = printing.by_importance(names, inputs)[:-1]
    if time is not None:  # It is never cut, so more may have to go.
        major += [ranks, [i for i in others if names[i] in values]]
    return Layout(columns, [[i] for i in others if names[i] not in values], major)


def _print_table(batches: Iterator[pl.DataFrame], args: Namespace, added: int) -> None:
    """On a terminal, rows that outgrow the columns get a new heading. A pipe gets only one."""
    layout, count, rooms = None, 0, list[int]()
    for rows in batches:
        columns = printing.table_columns(rows.head(max(PREVIEW_ROWS - count, 0)) if args.output else rows)
        rooms = rooms or [_NUMBER_ROOM * dtype.is_float() for dtype in rows.dtypes]
        columns = [replace(column, room=room) for column, room in zip(columns, rooms, strict=True)]
        time = _time_column(rows, args)
        if time is not None and columns[time].kind == Kind.TEXT:  # The start of a time says little.
            columns[time] = replace(columns[time], kind=Kind.FIXED)
        if layout is None or terminal_width():
            rooms = [column.natural for column in columns]
            wider = _layout(columns, args, time, rows.width - added)
            if layout is None or (wider.widths, wider.account()) != (layout.widths, layout.account()):
                # Above the table, since a pipe may never end.
                print_footnotes(wider.account(), above=True)
                sys.stdout.writelines(wider.heading())
            layout = wider
        sys.stdout.write("".join(layout.rows(columns)))
        sys.stdout.flush()
        count += rows.height
    if args.output and count > PREVIEW_ROWS:
        print_footnotes(f"These are the first {PREVIEW_ROWS} of {count:,} rows in {printable(args.output)}.")


def run(args: Namespace) -> None:
    job, by, columns = _job(args), table.name_list(args.by), table.name_list(args.columns)
    with parquet_draft(args.output) as draft:
        found = Found(args.paths)
        if args.output and args.output.resolve() in (path.resolve() for path in found.paths):
            raise ValueError(f"{args.output} is one of the inputs: write the result elsewhere")
        source = stream_rows(
            found, columns, by, reading_options(args), time=args.time, time_zone=args.time_zone
        )
        with contextlib.closing(roll_batches(source, by, job, skip_bad_rows=args.skip_bad_rows)) as rolled:
            batches = _written(rolled, draft) if draft else rolled
            if args.format == "table":
                _print_table(batches, args, len(columns) * (len(job.levels) + 1))
            else:
                text_formats.print_batches(batches, args.format)
