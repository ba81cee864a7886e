"""The flags of every subcommand that reads raw data. It imports no engine."""

from __future__ import annotations

from argparse import ArgumentParser, Namespace
from typing import Any

_ROWS = ("where", "weights", "skip_bad_rows")
_FILES = ("time_format", "header", "encoding", "delimiter", "decimal", "skip_rows")


def add_reading(parser: ArgumentParser, *, weights: bool = True) -> None:
    rows = parser.add_argument_group("rows of raw data")
    rows.add_argument(
        "--where",
        action="append",
        metavar="SQL",
        help='a condition that rows must meet, such as "status = 200"',
    )
    if weights:
        rows.add_argument("--weights", metavar="COLUMN", help="how many times each row counts")
    rows.add_argument("--skip-bad-rows", action="store_true", help="go on past them, and say how many")
    files = parser.add_argument_group("where the file itself is unclear")
    files.add_argument(
        "--time-format",
        metavar="FORMAT",
        help="such as '%%d/%%m/%%Y %%H:%%M'; s, ms, us or ns since 1970; or utc, for times without an offset",
    )
    files.add_argument(
        "--no-header", dest="header", action="store_const", const=False, help="the first row is data"
    )
    files.add_argument("--encoding", help="such as cp1251 or shift_jis")
    files.add_argument("--delimiter", metavar="CHAR", help="the character between cells")
    files.add_argument("--decimal", metavar="MARK", help="the decimal mark: . or ,")
    files.add_argument("--skip-rows", type=int, metavar="N", help="the number of lines above the header")


def reading_options(args: Namespace) -> dict[str, Any]:
    """Those flags as keyword arguments of `summarize` or `stream_rows`."""
    options = {name: getattr(args, name) for name in (*_ROWS, *_FILES) if name in args}
    if conditions := args.where:  # A line break ends any comment.
        options["where"] = " AND ".join(f"({c}\n)" for c in conditions) if conditions[1:] else conditions[0]
    return options
