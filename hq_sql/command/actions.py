"""One function for each subcommand."""

from __future__ import annotations

import contextlib
import os
import sys
import warnings
from argparse import Namespace
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import polars as pl
from duckdb import StatementType

from hq_sql.command import demonstration, printing
from hq_sql.command.pipes import Copies
from hq_sql.command.reading import reading_options
from hq_sql.engines.duckdb import connect
from hq_sql.sketch import Sketch
from hq_sql.summaries import stored, table
from hq_sql.summaries.progress import watch
from hq_sql.summaries.sources import Found
from hq_sql.summaries.sources.files import CSV_SUFFIXES
from hq_sql.views.text import printable

# These answer with a row count, which is no result to print.
_WRITES = [getattr(StatementType, name) for name in ("CREATE", "INSERT", "UPDATE", "DELETE", "COPY")]


def _deliver(
    args: Namespace, compute: Callable[[], pl.DataFrame], show: Callable[[pl.DataFrame, str], None]
) -> None:
    """The output file is claimed first, so that a bad path does not waste a long pass."""
    if args.output and args.output.name.lower().endswith((*CSV_SUFFIXES, ".json")):
        raise ValueError(
            f"-o writes Parquet, not {args.output}: for text, use --format and redirect the output"
        )
    with stored.replacing(args.output) if args.output else contextlib.nullcontext() as draft:
        result = compute()
        if draft:
            stored.write(result, draft)
    show(result, args.format)


def _summarize_files(args: Namespace, found: Found, **options: Any) -> pl.DataFrame:
    result: pl.DataFrame = table.summarize(found, args.columns, args.by, **options, **reading_options(args))
    return result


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


def summarize(args: Namespace) -> None:
    options = {
        "quantiles": args.quantiles or table.DEFAULT_QUANTILES,
        "every": args.every,
        "time": args.time,
        "time_zone": args.time_zone,
    }
    _deliver(args, lambda: _summarize_files(args, _raw_files(args), **options), printing.print_summary)


def merge(args: Namespace) -> None:
    levels = table.quantile_names(args.quantiles or table.DEFAULT_QUANTILES)
    keys = table.group_keys(args.by, args.time, args.every, levels)

    def compute() -> pl.DataFrame:
        found = _some_files(args.paths)
        summaries = [stored.read(file) for file in found.paths]
        return stored.roll_up(summaries, keys, args.columns, levels, args.every)

    _deliver(args, compute, printing.print_summary)


def _some_files(paths: list[str]) -> Found:
    found = Found(paths)
    if not found.files:
        raise ValueError(f"nothing but empty files in {', '.join(paths)}")
    return found


def _summaries(args: Namespace, paths: list[str]) -> list[pl.DataFrame]:
    """Stored summaries as they are, or a new one of raw data."""
    found = _some_files(paths)
    if any(map(stored.is_summary, found.paths)):
        return [stored.read(file) for file in found.paths]
    return [_summarize_files(args, found)]


def _keys(args: Namespace, summaries: list[pl.DataFrame]) -> list[str]:
    shared = [key for key in stored.keys_of(summaries[0]) if all(key in stored.keys_of(s) for s in summaries)]
    return table.name_list(args.by) or shared


def compare(args: Namespace) -> None:
    levels = table.quantile_names(args.quantiles or (0.5, 0.99))

    def compute() -> pl.DataFrame:
        a, b = _summaries(args, [args.a]), _summaries(args, [args.b])
        before, after = (stored.roll_up(side, _keys(args, a + b), args.columns, {}) for side in (a, b))
        return stored.compare(before, after, args.metric, levels)

    _deliver(args, compute, printing.print_rows)


def plot(args: Namespace) -> None:
    from hq_sql.views.plot import MAX_GROUPS, draw

    with stored.replacing(args.output) as draft:
        summaries = _summaries(args, args.paths)
        keys = _keys(args, summaries)
        columns = {}
        rows = stored.roll_up(summaries, keys, args.columns, {}).filter(pl.col("count") > 0)
        for (name,), groups in rows.group_by("column", maintain_order=True):
            if groups.height > MAX_GROUPS:
                warnings.warn(
                    f"{name!r}: drew the {MAX_GROUPS} largest of {groups.height:,} groups", stacklevel=1
                )
                groups = groups.filter(pl.col("count").rank("ordinal", descending=True) <= MAX_GROUPS)
            columns[str(name)] = {
                ", ".join(map(printable, row[: len(keys)])): Sketch.from_bytes(row[-1])
                for row in groups.rows()
            }
        if len(columns) > MAX_GROUPS:
            raise ValueError(
                f"a plot holds {MAX_GROUPS} columns, not {len(columns)}: name some with --columns"
            )
        draw(columns).savefig(draft, dpi=110, format=args.output.suffix[1:] or "png")
    print(f"Wrote {printable(args.output)}")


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
        copies = Copies(input_is_spent=args.sql == "-")
        with connect(args.database) as con:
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

    _deliver(args, compute, printing.print_rows)


def demo(args: Namespace) -> None:
    demonstration.run(args.keep)
