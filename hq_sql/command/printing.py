"""Results as a terminal table, CSV or JSON. Users' text stays text in each."""

from __future__ import annotations

import csv
import datetime
import decimal
import json
import math
import re
import sys
from typing import Any

import numpy as np
import polars as pl
from rich.cells import cell_len

from hq_sql.batch import arrow
from hq_sql.batch.query import ask
from hq_sql.batch.ragged import Ragged
from hq_sql.native.constants import Question
from hq_sql.views.text import printable

HIGH_RANK_ERROR = 0.01
_FOREIGN = re.compile(r"\b(INTERVAL|BIT|BIGNUM|UHUGEINT|TIME WITH TIME ZONE|UNION|VARIANT|GEOMETRY)\b")
SPARK_BINS = 12
_BARS = np.array(list(" ▁▂▃▄▅▆▇█"))
_PLAIN_BARS = np.array(list(" .:-=+*#@"))


def to_frame(relation: Any) -> pl.DataFrame:
    """A DuckDB result, with the types that Polars lacks as text."""
    casts = [
        f"#{i + 1}::VARCHAR" if _FOREIGN.search(str(kind)) else f"#{i + 1}"
        for i, kind in enumerate(relation.types)
    ]
    names = [f"{n}_{i}" if n in relation.columns[:i] else n for i, n in enumerate(relation.columns)]
    if any("VARCHAR" in cast for cast in casts):
        relation = relation.project(", ".join(casts))
    return pl.DataFrame(relation.to_arrow_table().rename_columns(names))


def _cell(value: object) -> str:
    if isinstance(value, float):
        whole = 1e5 <= abs(value) < 1e15
        return f"{value:.0f}" if whole else f"{value:.6g}"
    if isinstance(value, bytes):
        return f"<{len(value)} bytes>"
    if isinstance(value, list):
        return f"[{', '.join(map(_cell, value))}]"
    return printable(value)


def _print_table(frame: pl.DataFrame) -> None:
    columns = []
    for column in frame.iter_columns():
        cells = [printable(column.name), *map(_cell, column.to_list())]
        width = max(map(cell_len, cells))
        cells.insert(1, "-" * width)
        right = column.dtype.is_numeric() or column.name == "rank_error"
        pads = [" " * (width - cell_len(cell)) for cell in cells]
        columns.append([pad + cell if right else cell + pad for cell, pad in zip(cells, pads, strict=True)])
    sys.stdout.writelines("  ".join(row).rstrip() + "\n" for row in zip(*columns, strict=True))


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


def _check_dates(frame: pl.DataFrame) -> None:
    """Polars would panic on turning one of these into a Python date."""
    for column in frame.iter_columns():
        if column.dtype in (pl.Date, pl.Datetime) and column.count():
            seconds = arrow.times(column.drop_nulls().to_arrow())
            if seconds.min() < -62_135_596_800 or seconds.max() >= 253_402_300_800:
                raise ValueError(
                    f"column {column.name!r} has a date outside the years 1 to 9999: cast it to text"
                )


def print_rows(frame: pl.DataFrame, form: str) -> None:
    _check_dates(frame)
    if form == "json":
        rows = (json.dumps(_json_value(row)) for row in frame.iter_rows(named=True))
        print("[" + ",\n ".join(rows) + "]")
    elif form == "csv" and frame.width:
        # The csv module quotes a cell with a carriage return only if its lines end in one.
        ending = "\r\n" if any("\r" in str(cell) for row in frame.iter_rows() for cell in row) else "\n"
        writer = csv.writer(sys.stdout, lineterminator=ending)
        writer.writerows(map(_csv_cell, row) for row in [frame.columns, *frame.iter_rows()])
    else:
        _print_table(frame)


def _sparklines(column: pl.Series) -> list[str]:
    """The density of each sketch from its own p1 to its own p99."""
    sketches = arrow.blobs(column.to_arrow())
    ends = np.full((sketches.rows, 2), np.nan)
    ends[sketches.valid] = ask(
        Question.QUANTILE, sketches, Ragged.single(np.array([0.01, 0.99]))
    ).items.reshape(-1, 2)
    sketches.spans[~np.isfinite(ends).all(axis=1)] = -1
    ends = np.nan_to_num(ends, posinf=0, neginf=0)
    steps = np.linspace(0, 1, SPARK_BINS + 1)
    edges = np.maximum.accumulate(ends[:, :1] * (1 - steps) + ends[:, 1:] * steps, axis=1).clip(
        ends[:, :1], ends[:, 1:]
    )
    counts = np.zeros((sketches.rows, SPARK_BINS))
    counts[sketches.valid] = ask(Question.HISTOGRAM, sketches, Ragged.from_table(edges)).items.reshape(
        -1, SPARK_BINS
    )
    heights = np.ceil(8 * counts / np.maximum(counts.max(axis=1, keepdims=True), 1e-300) - 0.02).astype(int)
    bars = _BARS if "utf" in (sys.stdout.encoding or "utf").lower() else _PLAIN_BARS
    return ["".join(row) for row in bars[heights]]


def print_summary(summary: pl.DataFrame, form: str) -> None:
    shown = summary[:, :-1]
    if form != "table":
        print_rows(shown, form)
        return
    errors = summary["rank_error"]
    # A small group is marked only if the sketch adds more error than sampling would.
    high = (errors > HIGH_RANK_ERROR) & (errors > 0.5 / summary["count"].sqrt())
    marks = [
        None if e is None else f"{e:.2%}{' !' if mark else '  '}"
        for e, mark in zip(errors, high, strict=True)
    ]
    density = "density" if "density" not in shown.columns else "density "
    _print_table(
        shown.with_columns(pl.Series("rank_error", marks), pl.Series(density, _sparklines(summary["sketch"])))
    )
    if high.any():
        print(f"\n! The estimated rank error is over {HIGH_RANK_ERROR:.0%}: these rows' quantiles are rough.")
