"""Numbers as text files spell them."""

from __future__ import annotations

from collections import Counter

import numpy as np
import polars as pl
import pyarrow as pa
from numpy.typing import NDArray

from hq_sql.batch.ragged import Doubles
from hq_sql.sources.patterns import CODE, MISSING
from hq_sql.sources.quoting import literal

_SPACES = r" '\u{a0}\u{2009}\u{202f}\u{2019}"
# A number with a unit, a currency or brackets. Its column is not read, but the user is told.
_DECORATED = rf"^[-+(\p{{Sc}} ]*\d[\d.,{_SPACES}]*[\p{{L}}\p{{Sc}}%°/ )]{{0,8}}-?$"
_OCTET = r"(?:25[0-5]|2[0-4]\d|1\d\d|[1-9]?\d)"
_ADDRESS = rf"^{_OCTET}(?:\.{_OCTET}){{3}}$"
_DOTTED = r"^\d+(?:\.\d+){2,}$"
_DATE = (
    r"^\[?(?:\d{4}[-/]\d\d?[-/]\d\d?|\d\d?[-/.](?:\d\d?|[A-Za-z]{3})[-/.]\d{4}|\d\d?/\d\d?/\d\d)(?:$|[ T:,])"
)
_ONES = bytes.maketrans(b"23456789", b"11111111")
Survey = Counter[str]


def is_filled(text: str) -> str:
    """The SQL for whether a cell holds more than a mark of a missing value."""
    return f"lower(trim({text})) NOT IN ({', '.join(map(literal, MISSING))})"


def cleaned(cells: pl.Expr) -> pl.Expr:
    """Cells without padding, and null where they say that a value is missing."""
    text = cells.str.strip_chars().str.replace("\N{MINUS SIGN}", "-", literal=True)
    return pl.when(~text.str.to_lowercase().is_in(MISSING)).then(text)


def parsed(text: pl.Expr, mark: str, *, grouping: bool = True) -> pl.Expr:
    """Cleaned cells as floats, or null. `grouping` lets the other mark separate thousands."""
    separators = _SPACES + ({".": ",", ",": "."}[mark] if grouping else "")
    whole = rf"(?:\d+|[1-9]\d{{0,2}}(?:[{separators}]\d{{3}})+)"
    pattern = rf"(?i)^[-+]?(?:(?:{whole}(?:[{mark}]\d*)?|[{mark}]\d+)(?:e[-+]?\d+)?|inf|infinity)$"
    plain = text.str.replace_all(f"[{separators}]", "").str.replace(mark, ".", literal=True)
    return pl.when(text.str.contains(pattern)).then(plain.cast(pl.Float64, strict=False))


def _stacked(columns: list[pa.Array]) -> pl.Series:
    """End to end, since a query for each of thousands of columns would cost more than their cells."""
    return pl.Series("cell", pa.concat_arrays(columns), pl.String)


def _shapes(columns: list[pa.Array]) -> pl.DataFrame:
    """Each `cell` with its digits over 0 as 1, its `column`, and the number `n` of cells like it there.

    A megabyte of cells has few such shapes, and they tell all but whether four numbers make an address.
    """
    cells = pa.concat_arrays(columns)
    valid, offsets, data = cells.buffers()
    ones = pa.py_buffer(bytes(data or b"").translate(_ONES))
    shapes = pa.Array.from_buffers(cells.type, len(cells), [valid, offsets, ones], offset=cells.offset)
    column = np.repeat(np.arange(len(columns)), len(columns[0]))
    rows = pl.DataFrame({"text": cells, "shape": shapes, "column": column})
    cell = pl.when(pl.col("text").str.count_matches(".", literal=True) == 3).then("text").otherwise("shape")
    return rows.group_by(cell.alias("cell"), "column").len("n")


def survey(columns: list[pa.Array]) -> list[Survey]:
    """For each column of a sample, how many of its cells are of each kind."""
    text, point, comma = pl.col("text"), pl.col("point"), pl.col("comma")
    dots = text.str.count_matches(".", literal=True)
    kinds = {
        "filled": text.is_not_null(),
        "numbers": pl.coalesce(point, comma).is_not_null(),
        "decorated": text.str.contains(_DECORATED),
        "points": point.is_not_null() & comma.is_null(),
        "commas": comma.is_not_null() & point.is_null(),
        "unclear_points": (point != comma) & (dots > 0),
        "unclear_commas": (point != comma) & text.str.contains(",", literal=True),
        "addresses": text.str.contains(_ADDRESS),
        "dotted": text.str.contains(_DOTTED),
        "padded": text.str.contains(r"^\d{1,3}(?:\.\d{3})*\.0\d\d(?:\.\d{3})*$") & (dots > 1),
        "dates": text.str.contains(_DATE),
        "whole": text.str.contains(r"^-?\d+$"),
        "spaced": pl.col("cell") != pl.col("cell").str.strip_chars(),
        "booleans": text.str.to_lowercase().is_in(["true", "false"]),
        "truths": text.str.to_lowercase().is_in(["true", "false", "t", "f", "yes", "no"]),
        "marks": text.is_null() & (pl.col("cell").str.strip_chars() != ""),
        "clocks": text.str.contains(r"^\d\d?:\d\d:\d\d(?:\.\d+)?$"),
        "codes": text.str.contains(CODE),
        "long": point.abs() >= 1e15,
        "nan": pl.col("cell").cast(pl.Float64, strict=False).is_nan(),
    }
    cells = _shapes(columns).with_columns(text=cleaned(pl.col("cell")))
    flags = cells.with_columns(point=parsed(text, "."), comma=parsed(text, ",")).select(**kinds)
    column, n = cells["column"].to_numpy(), cells["n"].to_numpy()
    counts = [np.bincount(column, flag.to_numpy() * n, len(columns)) for flag in flags.fill_null(value=False)]
    return [Counter(dict(zip(kinds, row, strict=True))) for row in np.array(counts, int).T.tolist()]


def to_floats(columns: list[pa.Array], mark: str, *, grouping: bool) -> tuple[Doubles, NDArray[np.bool_]]:
    """A row of numbers for each column, and which cells are neither a number nor missing."""
    cells = _stacked(columns)
    if mark == ".":
        quick = cells.cast(pl.Float64, strict=False)
        numbers, hard = quick.to_numpy(writable=True), (quick.is_null() & (cells != "")).arg_true()
    else:
        numbers, hard = np.full(len(cells), np.nan), (cells != "").arg_true()
    bad = np.zeros(len(cells), bool)
    if len(hard):
        both = cells.gather(hard).to_frame().select(text=cleaned(pl.first()))
        both = both.with_columns(number=parsed(pl.col("text"), mark, grouping=grouping))
        numbers[hard.to_numpy()] = both["number"].to_numpy()
        bad[hard.to_numpy()] = (both["text"].is_not_null() & both["number"].is_null()).to_numpy()
    return numbers.reshape(len(columns), -1), bad.reshape(len(columns), -1)
