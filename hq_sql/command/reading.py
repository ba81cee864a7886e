"""The flags that choose rows and say how to read files. Declaring them imports no engine."""

from __future__ import annotations

from argparse import ArgumentParser, Namespace, _ActionsContainer
from dataclasses import fields
from functools import reduce
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from hq_sql.sources.options import ReadOptions


def add_where(parser: _ActionsContainer, example: str) -> None:
    parser.add_argument(
        "--where",
        action="append",
        metavar="SQL",
        help=f'a condition that rows must meet, such as "{example}"',
    )


def add_reading(parser: ArgumentParser, *, weights: bool = True, sides: bool = False) -> None:
    """With `sides`, each side of a comparison can have a condition of its own."""
    rows = parser.add_argument_group("rows")
    add_where(rows, "status = 200")
    if sides:
        rows.add_argument(
            "--where-a", metavar="SQL", help="""one for the baseline A alone, such as "ts < '2031-03-24'\""""
        )
        rows.add_argument("--where-b", metavar="SQL", help="one for B alone")
    if weights:
        rows.add_argument("--weights", metavar="COLUMN", help="how many times each raw row counts")
        rows.add_argument(
            "--buckets", metavar="COLUMN", help="the cumulative counts of a Prometheus histogram, by le"
        )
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


def reading_options(args: Namespace) -> ReadOptions:
    from hq_sql.sources.options import ReadOptions

    given = {field.name: getattr(args, field.name) for field in fields(ReadOptions) if field.name in args}
    return reduce(ReadOptions.also_where, given.pop("where") or [], ReadOptions(**given))


def side_conditions(args: Namespace) -> tuple[str | None, str | None]:
    return args.where_a, args.where_b
