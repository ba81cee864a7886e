"""One function for each subcommand."""

from __future__ import annotations

import os
import sys
import warnings
from argparse import Namespace
from functools import partial
from pathlib import Path

import polars as pl
from duckdb import StatementType

from hq_sql.command import demonstration, printing
from hq_sql.command.output import parquet_draft
from hq_sql.command.pipes import Copies
from hq_sql.command.reading import reading_options, side_conditions
from hq_sql.engines.duckdb.connections import connect
from hq_sql.sources import Found
from hq_sql.summaries import comparison, pictures, rollup, stored, table
from hq_sql.summaries.nesting import Buckets
from hq_sql.summaries.progress import watch
from hq_sql.summaries.scan import check_zone
from hq_sql.views.text import printable

# These answer with a row count, which is no result to print.
_WRITES = [getattr(StatementType, name) for name in ("CREATE", "INSERT", "UPDATE", "DELETE", "COPY")]


def _raw_files(args: Namespace) -> Found:
    """An earlier run's output may lie among the inputs. It is not data, and data is never replaced."""
    found = Found(args.paths)
    for file in list(found.files) if args.output else []:
        if Path(file.name).resolve() == args.output.resolve():
            if not stored.is_summary(args.output):
                raise ValueError(f"{args.output} is one of the inputs: write the summary elsewhere")
            if len(found.files) > 1:
                found.files.remove(file)
    return found


def _grouping(args: Namespace) -> table.Grouping:
    return table.Grouping(args.columns, args.by, args.time, args.every, args.time_zone)


def summarize(args: Namespace) -> None:
    with parquet_draft(args.output) as draft:
        quantiles = args.quantiles or table.DEFAULT_QUANTILES
        result = table.summarize_source(
            _raw_files(args), _grouping(args), reading_options(args), quantiles, bounds=args.bounds
        )
        if draft:
            stored.write(
                result, draft, args.every and Buckets(args.time, args.every, check_zone(args.time_zone))
            )
    printing.print_summary(result, args.format)


def merge(args: Namespace) -> None:
    with parquet_draft(args.output) as draft:
        quantiles = args.quantiles or table.DEFAULT_QUANTILES
        result, buckets = rollup.roll_up(
            args.paths, _grouping(args), reading_options(args), quantiles, bounds=args.bounds
        )
        if draft:
            stored.write(result, draft, buckets)
    printing.print_summary(result, args.format)


def compare(args: Namespace) -> None:
    quantiles = args.quantiles or comparison.COMPARED_QUANTILES
    question = comparison.Question(args.metric, quantiles, args.confidence)
    b, conditions = args.a if args.b is None else args.b, side_conditions(args)
    # Notes come last: a long table would push the reason for its empty distances off the screen.
    with parquet_draft(args.output) as draft, warnings.catch_warnings(record=True) as notes:
        result = comparison.compare_sources(
            args.a, b, _grouping(args), question, reading_options(args), conditions
        )
        if draft:
            stored.write(result, draft)
    printing.print_comparison(result, args.format, args.metric)
    sys.stdout.flush()
    for note in notes:
        warnings.warn(note.message, stacklevel=1)


def plot(args: Namespace) -> None:
    with stored.replacing(args.output) as draft:
        figure = pictures.plot_source(args.paths, _grouping(args), reading_options(args), args.quantiles)
        figure.savefig(draft, dpi=110, format=args.output.suffix[1:] or "png")
    print(f"Wrote {printable(args.output)}")


def report(args: Namespace) -> None:
    from hq_sql.command.report import run

    run(args, _grouping(args))


def rolling(args: Namespace) -> None:
    from hq_sql.command.rolling import run

    run(args)


def _script(text: str) -> str:
    if text == "-":
        return sys.stdin.read()
    # os.path, unlike Path, takes a statement too long to be a file name.
    if os.path.isfile(text) or (text.endswith(".sql") and len(text.split()) == 1):  # noqa: PTH113
        return Path(text).read_text(encoding="utf-8-sig")
    return text


def sql(args: Namespace) -> None:
    def compute() -> pl.DataFrame:
        script, result = _script(args.sql), None
        with connect(args.database) as con:
            copies = Copies(con, input_is_spent=args.sql == "-")
            for statement in con.extract_statements(script):
                if (rows := con.sql(copies.redirect(statement.query))) is None:
                    continue
                if statement.type in _WRITES and rows.columns == ["Count"]:
                    rows.fetchall()
                elif statement.type == StatementType.EXPLAIN and args.format == "table":
                    print(*map(printable, rows.fetchall()[-1][-1].splitlines()), sep="\n")
                else:
                    if result is not None and args.format == "table":
                        printing.print_rows(result, args.format)
                    result = watch(con, partial(printing.to_frame, rows), None)
        if result is None and args.output:
            raise ValueError(f"no statement gave rows to write to {args.output}")
        return pl.DataFrame() if result is None else result

    with parquet_draft(args.output) as draft:
        result = compute()
        if draft:
            stored.write(result, draft)
    printing.print_rows(result, args.format)


def demo(args: Namespace) -> None:
    demonstration.run(args.keep)
