"""Numbers as CSV files spell them."""

from __future__ import annotations

import polars as pl

MISSING = [
    "",
    "na",
    "n/a",
    "n.a.",
    "#n/a",
    "#na",
    "<na>",
    "nan",
    "-nan",
    "null",
    "none",
    "nil",
    "\\n",
    "-",
    "--",
]
MISSING += ["\N{EN DASH}", "\N{EM DASH}"]
_SPACES = r" '\u{a0}\u{2009}\u{202f}\u{2019}"
# A number with a unit, a currency or brackets. Its column is not read, but the user is told.
_DECORATED = rf"^[-+(\p{{Sc}} ]*\d[\d.,{_SPACES}]*[\p{{L}}\p{{Sc}}%°/ )]{{0,8}}-?$"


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


def survey(cells: pl.Series) -> dict[str, int]:
    """How many of a sample's cells are of each kind."""
    text = cleaned(pl.first())
    point, comma = parsed(text, "."), parsed(text, ",")
    counts = cells.to_frame().select(
        filled=text.count(),
        numbers=pl.coalesce(point, comma).count(),
        decorated=text.str.contains(_DECORATED).sum(),
        points=(point.is_not_null() & comma.is_null()).sum(),
        commas=(comma.is_not_null() & point.is_null()).sum(),
        unclear_points=((point != comma) & text.str.contains(".", literal=True)).sum(),
        unclear_commas=((point != comma) & text.str.contains(",", literal=True)).sum(),
    )
    return counts.row(0, named=True)


def to_floats(cells: pl.Series, mark: str, *, grouping: bool) -> tuple[pl.Series, int | None]:
    """A column's numbers, and the index of its first cell that is neither a number nor missing."""
    if mark == ".":
        quick = cells.cast(pl.Float64, strict=False)
        if quick.null_count() == (cells == "").sum():
            return quick, None
    text = cleaned(pl.first())
    both = cells.to_frame().select(text=text, number=parsed(text, mark, grouping=grouping))
    bad = (both["text"].is_not_null() & both["number"].is_null()).arg_true()
    return both["number"], bad[0] if len(bad) else None
