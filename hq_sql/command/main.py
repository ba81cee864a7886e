"""The `hq-sql` command: its arguments, and its errors as one line. It imports no engine itself."""

from __future__ import annotations

import argparse
import io
import os
import sys
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NoReturn

from hq_sql import __version__
from hq_sql.command.abbreviations import spelled_out
from hq_sql.command.reading import add_reading, add_where
from hq_sql.views.text import printable


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        self.exit(2, f"{self.prog}: error: {printable(message)} (see {self.prog} --help)\n")


def _add_quantiles(parser: argparse.ArgumentParser, text: str) -> None:
    parser.add_argument("--quantiles", "-q", nargs="+", action="extend", type=float, metavar="P", help=text)


def _add_selection(parser: argparse.ArgumentParser, by: str) -> None:
    parser.add_argument(
        "--columns", "-c", nargs="+", action="extend", metavar="C", help="default: every numeric one"
    )
    parser.add_argument(
        "--by", "-b", nargs="+", action="extend", metavar="K", help=f"keys to group by; default: {by}"
    )


def _add_output(parser: argparse.ArgumentParser, *, quantiles: str | None = "0.5 0.9 0.99") -> None:
    if quantiles:
        _add_quantiles(parser, f"default: {quantiles}")
    parser.add_argument("--format", choices=("table", "csv", "json"), default="table", help="what to print")
    parser.add_argument(
        "--output", "-o", type=Path, metavar="OUT.parquet", help="also write the result, whole or not at all"
    )


def _add_buckets(parser: argparse.ArgumentParser, purpose: str = "group by time too, in buckets") -> None:
    parser.add_argument("--every", metavar="LENGTH", help=f"{purpose} such as 15m, 1h, 1d or 1mo")
    parser.add_argument("--time", metavar="COLUMN", help="the time column for --every")
    parser.add_argument(
        "--time-zone", metavar="ZONE", help="cut buckets on its clock, such as Europe/Berlin; default: UTC"
    )


def _add_rolling(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "paths", nargs="+", metavar="PATH", help="files, globs, folders, or - for standard input"
    )
    names: dict[str, Any] = {"nargs": "+", "action": "extend"}
    parser.add_argument("--columns", "-c", **names, required=True, metavar="C", help="the values")
    parser.add_argument("--by", "-b", **names, metavar="K", help="keys that each have a stream of their own")
    parser.add_argument(
        "--time", metavar="COLUMN", help="the rows' times; a row may be up to five half-lives late"
    )
    parser.add_argument(
        "--time-zone", metavar="ZONE", help="the clock of times without an offset; default: UTC"
    )
    decay = parser.add_argument_group("decay (one at most)").add_mutually_exclusive_group()
    decay.add_argument("--alpha", type=float, help="the weight of the newest row; default: 0.01")
    decay.add_argument("--half-life", metavar="LENGTH", help="in rows; with --time, a time such as 30s or 1h")
    decay.add_argument("--span", type=float, help="alpha = 2 / (span + 1)")
    decay.add_argument("--com", type=float, help="alpha = 1 / (com + 1)")
    parser.add_argument(
        "--method",
        choices=("adaptive", "decayed"),
        default="adaptive",
        help="adaptive (the default) predicts the next value; decayed is the weighted quantile of the past",
    )
    parser.add_argument(
        "--min-samples", type=int, default=1, metavar="N", help="no answer before a key has N values"
    )
    _add_output(parser)
    add_reading(parser, weights=False)


def _add_report(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("paths", nargs="+", metavar="PATH", help="stored summaries, or raw data")
    parser.add_argument(
        "--against", nargs="+", action="extend", metavar="PATH", help="the baseline A, to compare PATH with"
    )
    parser.add_argument("--confidence", type=float, metavar="LEVEL", help="of the comparison; default: 0.95")
    _add_selection(parser, "those of the summary")
    _add_buckets(parser, "draw heat maps over time, in buckets")
    _add_quantiles(parser, "default: 0.5 0.9 0.99")
    parser.add_argument(
        "--output",
        "-o",
        type=Path,
        default=Path("report.html"),
        metavar="OUT.html",
        help="default: report.html",
    )
    add_reading(parser, sides=True)


def _parser() -> argparse.ArgumentParser:
    parser = _Parser(prog="hq-sql", description="Quantiles of large data from small, mergeable sketches.")
    parser.add_argument("--version", action="version", version=f"hq-sql {__version__}")
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")

    def command(name: str, purpose: str) -> argparse.ArgumentParser:
        return commands.add_parser(name, help=purpose, description=f"{purpose[0].upper()}{purpose[1:]}.")

    demo = command("demo", "sketch a synthetic request log and check the answers against exact ones")
    demo.add_argument(
        "--keep", type=Path, metavar="FOLDER", help="write the log to this new folder and keep it"
    )

    summarize = command(
        "summarize", "summarise Parquet, CSV, JSON Lines or Arrow files by group, in one pass"
    )
    summarize.add_argument(
        "paths", nargs="+", metavar="PATH", help="files, globs, folders, or - for standard input"
    )
    merge = command("merge", "roll stored summaries up to fewer keys or other quantiles")
    merge.add_argument(
        "paths", nargs="+", metavar="PATH", help="Parquet files with keys and a `sketch` column"
    )
    for grouping in (summarize, merge):
        _add_selection(grouping, "none")
        _add_buckets(grouping)
        _add_output(grouping)
        grouping.add_argument(
            "--bounds", action="store_true", help="put a proven lower and upper value beside each quantile"
        )

    compare = command("compare", "rank groups by how far their distribution moved from A to B")
    compare.add_argument("a", metavar="A", help="a stored summary, or raw data")
    compare.add_argument(
        "b", metavar="B", nargs="?", help="another; default: A again, with --where-a and --where-b"
    )
    _add_selection(compare, "those that both summaries have")
    compare.add_argument(
        "--metric", choices=("ks", "wasserstein"), default="ks", help="the distance to rank by"
    )
    compare.add_argument(
        "--confidence",
        type=float,
        metavar="LEVEL",
        help="such as 0.95: say which changes are more than noise",
    )
    _add_buckets(compare, "with --confidence, measure the noise between time buckets")
    _add_output(compare, quantiles="0.5 0.99")

    plot = command("plot", "draw the density, CDF and upper tail of each group, or quantiles over time")
    plot.add_argument("paths", nargs="+", metavar="PATH", help="stored summaries, or raw data")
    _add_selection(plot, "those of the summary")
    _add_buckets(plot)
    _add_quantiles(plot, "the bands over time; default: 0.1 0.5 0.9 0.99")
    plot.add_argument(
        "--output", "-o", type=Path, default=Path("hq-sql.png"), help="PNG, SVG or PDF; default: hq-sql.png"
    )
    for reader in (summarize, compare, plot):
        add_reading(reader, sides=reader is compare)
    add_where(merge, "host = 'db' AND ts >= '2031-03-24'")

    _add_report(command("report", "write a summary or a comparison as one HTML file that opens offline"))
    _add_rolling(command("rolling", "give each row its rolling quantiles and outlier rank, as it is read"))

    sql = command("sql", "run SQL in DuckDB with the hermite_ functions loaded")
    sql.add_argument("sql", metavar="SQL", help="statements, a file of them, or - for standard input")
    sql.add_argument("--database", "-d", default=":memory:", metavar="FILE", help="default: one in memory")
    _add_output(sql, quantiles=None)

    extension = command("extension", "print the path of the DuckDB extension, to LOAD in any client")
    extension.add_argument(
        "--duckdb",
        metavar="VERSION",
        help="the client's DuckDB, such as 1.5.6; default: the one installed here",
    )
    return parser


def _arguments(words: Sequence[str]) -> argparse.Namespace:
    parser = _parser()
    args, rest = parser.parse_known_args(spelled_out(words))
    if args.command == "compare" and args.b is None:
        if rest and (rest[0] == "-" or not rest[0].startswith("-")):
            args.b = rest.pop(0)  # argparse gives up on an optional path at the first flag after A.
        elif not rest and None in (args.where_a, args.where_b):
            parser.error("compare needs B, or both --where-a and --where-b to choose two sides of A")
    if rest:
        parser.error(f"unrecognized arguments: {' '.join(rest)}")
    return args


def _say(kind: str, message: object) -> None:
    first = str(message).strip().partition("\n\n")[0]
    print(
        f"hq-sql: {kind}{printable(' '.join(line.strip() for line in first.splitlines()))}", file=sys.stderr
    )


def _run(args: argparse.Namespace) -> None:
    if args.command == "extension":  # Scripts call it at each start, so it loads no engine.
        from hq_sql.native.library import extension_path

        print(extension_path(args.duckdb))
        return
    from hq_sql.command import actions

    said = set()

    def note(message: object, *_details: Any, **_more: Any) -> None:
        if str(message) not in said:
            said.add(str(message))
            _say("note: ", message)

    with warnings.catch_warnings():
        warnings.showwarning = note
        getattr(actions, args.command)(args)
    sys.stdout.flush()


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command and return its exit code."""
    args = _arguments(sys.argv[1:] if argv is None else argv)
    if isinstance(sys.stdout, io.TextIOWrapper):
        # CSV and JSON are data, so they are UTF-8 whatever the locale.
        is_data = getattr(args, "format", "table") != "table"
        sys.stdout.reconfigure(encoding="utf-8" if is_data else None, errors="backslashreplace")
    try:
        _run(args)
    except KeyboardInterrupt:
        _say("", "interrupted")
        return 130
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 141
    except Exception as error:
        if isinstance(error.__cause__, KeyboardInterrupt):
            _say("", "interrupted")
            return 130
        _say("error: ", error)
        return 1
    return 0
