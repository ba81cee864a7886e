"""Results as tables for people: their cells, and which columns matter most."""

from __future__ import annotations

import decimal
import re
import sys
from collections.abc import Callable
from typing import Any

import numpy as np
import polars as pl

from hq_sql.batch import arrow
from hq_sql.batch.query import ask
from hq_sql.batch.ragged import Ragged
from hq_sql.command import text_formats
from hq_sql.command.layout import Column, Kind, Layout, Places, print_footnotes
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


def _is_shown_whole(value: float) -> bool:
    return 1e5 <= abs(value) < 1e15


def _cell(value: object) -> str:
    if isinstance(value, float):
        return f"{value:.0f}" if _is_shown_whole(value) else f"{value:.6g}"
    if isinstance(value, bytes):
        return f"<{len(value)} bytes>"
    if isinstance(value, list):
        return f"[{', '.join(map(_cell, value))}]"
    return printable(value)


def _times(column: pl.Series, brief: bool) -> list[str]:
    """If brief, without the seconds or the time of day where no row has any."""
    cells = [*map(_cell, column.to_list())]
    for zeros in (r"(?<= \d\d:\d\d):00(?=$|[+-])", r" 00:00$") if brief else ():
        if all(cell == "null" or re.search(zeros, cell) for cell in set(cells)):
            cells = [re.sub(zeros, "", cell) for cell in cells]
    return cells


def table_columns(frame: pl.DataFrame, *, brief: bool = False) -> list[Column]:
    text_formats.check_dates(frame)
    columns = []
    for column in frame.iter_columns():
        dtype = column.dtype
        if dtype.is_numeric():
            kind = Kind.NUMBER
        elif dtype.is_temporal() or dtype == pl.Boolean:
            kind = Kind.FIXED
        else:
            kind = Kind.LIST if dtype.is_nested() else Kind.TEXT
        cells = _times(column, brief) if dtype == pl.Datetime else [*map(_cell, column.to_list())]
        columns.append(Column(printable(column.name), cells, kind))
    return columns


def _print_table(columns: Callable[[bool], list[Column]], minor: Places = (), major: Places = ()) -> Layout:
    """`columns` gives them in full, or with brief times."""
    for brief in (False, True):
        cells = columns(brief)
        layout = Layout(cells, minor, major)
        if not layout.account():
            break
    sys.stdout.writelines([*layout.heading(), *layout.rows(cells)])
    return layout


def print_rows(frame: pl.DataFrame, form: str) -> None:
    if form != "table":
        text_formats.print_whole(frame, form)
    else:
        print_footnotes(_print_table(lambda brief: table_columns(frame, brief=brief)).account())


def by_importance(names: list[str], first: int) -> list[list[int]]:
    """The places of each quantile, from `first` on. The highest matters most, then the median."""
    places: dict[float, list[int]] = {}
    for i, name in enumerate(names[first:], first):
        if level := re.search(r"(?:^|_)p([\d.]+)(_[a-z]+)?$", name):
            places.setdefault(float(level[1]), []).append(i)
    return [places[p] for p in sorted(places, key=lambda p: (p == max(places), p == 50, p))]


def _sole_column(frame: pl.DataFrame) -> list[int]:
    """The place of `column`, if it says the same in each row of several and so can be said once."""
    place = frame.columns.index("column")
    return [place] if place and frame["column"].n_unique() == 1 else []


def _say_sole_column(frame: pl.DataFrame, layout: Layout) -> str:
    hidden = any(place not in layout.widths for place in _sole_column(frame))
    return f"Each row is of column {printable(frame['column'][0])}. " if hidden else ""


def _with_intervals_as_text(result: pl.DataFrame) -> pl.DataFrame:
    """`changed` next to the keys, and each change in one cell with its interval, beside its quantile."""
    names = result.columns
    labels, quantiles, changes = names.index("column") + 1, names.index("count_b") + 1, names.index("changed")
    shown = [*result[:, :labels], result["changed"], *result[:, labels:quantiles]]
    for name in (name.removesuffix("_a") for name in names[quantiles:changes:2]):
        ends = zip(*(result[f"{name}_change{end}"] for end in ("", "_lower", "_upper")), strict=True)
        cells = [None if None in row else "{} [{}, {}]".format(*map(_signed, row)) for row in ends]
        shown += [result[f"{name}_a"], result[f"{name}_b"], pl.Series(f"{name}_change", cells, pl.String)]
    return pl.DataFrame(shown)


def _signed(value: float) -> str:
    return f"{value:+.0f}" if 100 <= abs(value) < 1e15 else f"{value:+.3g}"


def print_comparison(result: pl.DataFrame, form: str, metric: str) -> None:
    if form != "table":
        print_rows(result, form)
        return
    tested = "changed" in result.columns[result.columns.index("column") :]
    result = _with_intervals_as_text(result) if tested else result
    names = result.columns
    other = "wasserstein" if metric == "ks" else "ks"
    minor = [_sole_column(result), [names.index(other)], [names.index("count_a"), names.index("count_b")]]
    minor += [[names.index(metric)]] if tested else []
    major = by_importance(names, names.index("count_b"))

    def columns(brief: bool) -> list[Column]:
        cells = table_columns(result, brief=brief)
        for column in cells[names.index("count_b") :]:  # An interval is text, but must not be cut.
            column.kind = Kind.NUMBER if column.kind == Kind.TEXT else column.kind
        return cells

    layout = _print_table(columns, minor, major)
    print_footnotes(_say_sole_column(result, layout) + layout.account())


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


def _rounded_outwards(bounds: pl.Series) -> pl.Series:
    """Bounds to the digits that a table shows, so that they still hold as printed."""
    rounding = decimal.ROUND_FLOOR if bounds.name.endswith("_lower") else decimal.ROUND_CEILING

    def rounded(bound: float) -> float:
        exact = decimal.Decimal(repr(bound))
        digits = exact.adjusted() + 1 if _is_shown_whole(bound) else 6
        return float(decimal.Context(digits, rounding).plus(exact))

    return pl.Series(bounds.name, [None if bound is None else rounded(bound) for bound in bounds], pl.Float64)


def print_summary(summary: pl.DataFrame, form: str) -> None:
    shown = summary[:, :-1]
    if form != "table":
        print_rows(shown, form)
        return
    errors = summary["rank_error"]
    # A small group is marked only if the sketch adds more error than sampling would.
    high = (errors > HIGH_RANK_ERROR) & (errors > 0.5 / summary["count"].sqrt())
    marks = [
        "null" if e is None else f"{e:.2%}{' !' if mark else '  '}"
        for e, mark in zip(errors, high, strict=True)
    ]
    extras = [
        Column("rank_error", marks, Kind.NUMBER),
        Column("density", _sparklines(summary["sketch"]), Kind.FIXED),
    ]
    names = shown.columns
    error, density = len(names) - 1, len(names)
    std, mean, least, greatest, count = map(names.index, ("std", "mean", "min", "max", "count"))
    # A warning outranks the figures that it is about; without one, the error is the first thing to spare.
    minor = [std, *_sole_column(summary), *([] if high.any() else [error]), mean, least, density, greatest]
    *lesser, last = by_importance(names, std) or [[]]
    for name in names[std:]:
        if name.endswith(("_lower", "_upper")) and shown[name].dtype == pl.Float64:
            shown = shown.with_columns(_rounded_outwards(shown[name]))
    layout = _print_table(
        lambda brief: table_columns(shown[:, :-1], brief=brief) + extras,
        [[place] for place in minor],
        [*lesser, [count], [error], last[1:]],
    )
    rough = f"! The estimated rank error is over {HIGH_RANK_ERROR:.0%}: these rows' quantiles are rough."
    print_footnotes(rough if high.any() else "", _say_sole_column(summary, layout) + layout.account())
