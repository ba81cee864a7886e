"""Results as CSV or JSON. Users' text stays text in each."""

from __future__ import annotations

import csv
import datetime
import decimal
import json
import math
import sys
from collections.abc import Iterable
from typing import Any

import polars as pl

from hq_sql.views.text import printable

_FORMULA = r"^(\s*[=+@-]|[\t\r])"
_PLAIN_NUMBER = r"^\s*[+-]?[\d.,]+([eE][+-]?\d+)?\s*$"

_DAYS = -719_162, 2_932_896  # The first and the last that Python has.


def _json_value(value: Any) -> Any:
    """JSON has no infinity, so that is text."""
    if isinstance(value, decimal.Decimal) and value.as_tuple().exponent == 0:
        return int(value)
    if isinstance(value, (float, decimal.Decimal)):
        return float(value) if math.isfinite(value) else json.dumps(float(value))
    if isinstance(value, bytes):
        return value.hex()
    if isinstance(value, (datetime.date, datetime.time)):
        return value.isoformat()
    if isinstance(value, list):
        return [_json_value(item) for item in value]
    if isinstance(value, dict):
        return {key: _json_value(item) for key, item in value.items()}
    return value if value is None or isinstance(value, (str, int)) else str(value)


def _csv_cell(value: object) -> object:
    """A spreadsheet runs text that starts like a formula, unless an apostrophe comes first."""
    if isinstance(value, str):
        text = printable(value) if sys.stdout.isatty() else value
        risky = text.lstrip()[:1] in ("=", "+", "-", "@") or text[:1] in ("\t", "\r")
        return f"'{text}" if risky else text
    if isinstance(value, (list, dict)):
        return json.dumps(_json_value(value))
    return value.hex() if isinstance(value, bytes) else value


def check_dates(frame: pl.DataFrame) -> None:
    """Polars would panic on turning one of these into a Python date."""
    for column in frame.iter_columns():
        # In days from 1970. As seconds in a double, the last moment of 9999 would be the first of 10000.
        if column.dtype in (pl.Date, pl.Datetime) and not column.dt.epoch("d").is_between(*_DAYS).all():
            raise ValueError(
                f"column {column.name!r} has a date outside the years 1 to 9999: cast it to text"
            )


def print_whole(frame: pl.DataFrame, form: str) -> None:
    check_dates(frame)
    if form == "json":
        rows = (json.dumps(_json_value(row)) for row in frame.iter_rows(named=True))
        print("[" + ",\n ".join(rows) + "]")
    elif frame.width:
        # The csv module quotes a cell with a carriage return only if its lines end in one.
        ending = "\r\n" if any("\r" in str(cell) for row in frame.iter_rows() for cell in row) else "\n"
        writer = csv.writer(sys.stdout, lineterminator=ending)
        writer.writerows(map(_csv_cell, row) for row in [frame.columns, *frame.iter_rows()])


def _is_plain(dtype: pl.DataType) -> bool:
    """Whether Polars writes a type as we do, once its times are text. The rest go a cell at a time."""
    texts = pl.String, pl.Categorical, pl.Enum, pl.Datetime, pl.Date, pl.Boolean, pl.Null
    return dtype.is_integer() or dtype.is_float() or dtype in texts


def _time_text(column: pl.Series, separator: str) -> pl.Series:
    offset = "%:z" if getattr(column.dtype, "time_zone", None) else ""
    return column.dt.to_string(f"%Y-%m-%d{separator}%H:%M:%S%.f{offset}")


def _csv_column(column: pl.Series) -> pl.Series:
    if column.dtype == pl.Datetime:
        return _time_text(column, " ")
    if not _is_plain(column.dtype):
        cells = (None if cell is None else str(_csv_cell(cell)) for cell in column.to_list())
        return pl.Series(column.name, cells, pl.String)
    if column.dtype not in (pl.String, pl.Categorical, pl.Enum):
        return column
    text = column.cast(pl.String)
    if sys.stdout.isatty():
        text = pl.Series(text.name, (None if cell is None else printable(cell) for cell in text), pl.String)
    # A text file's other columns pass through as text, and -5 among them must stay a number.
    risky = text.str.contains(_FORMULA) & ~text.str.contains(_PLAIN_NUMBER)
    return ("'" + text).zip_with(risky.fill_null(False), text).alias(column.name)


def _json_rows(rows: pl.DataFrame) -> str:
    if all(_is_plain(c.dtype) and (not c.dtype.is_float() or c.is_finite().all()) for c in rows):
        plain = pl.DataFrame([_time_text(c, "T") if c.dtype == pl.Datetime else c for c in rows])
        lines = plain.write_ndjson()
        # Polars leaves characters that a terminal acts on, such as U+009B, as they are.
        if lines.isascii() or not sys.stdout.isatty():
            return lines[:-1].replace("\n", "\n,")
    check_dates(rows)
    return "\n,".join(json.dumps(_json_value(row)) for row in rows.iter_rows(named=True))


def print_batches(batches: Iterable[pl.DataFrame], form: str) -> None:
    """Print each batch as it comes, in whole lines: JSON's commas stand before its rows."""
    started = False
    for rows in batches:
        if form == "csv":
            if not started:
                print_whole(rows.clear(), form)
            sys.stdout.write(pl.DataFrame([*map(_csv_column, rows)]).write_csv(include_header=False))
            started = True
        elif rows.height:
            print(("," if started else "[") + _json_rows(rows))
            started = True
        sys.stdout.flush()
    if form == "json":
        print("]" if started else "[]")
