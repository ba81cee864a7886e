"""The SQL type in which a condition sees a column of a text file, from a survey of its cells."""

from __future__ import annotations

import pyarrow as pa

from hq_sql.sources.text.numbers import Survey
from hq_sql.sources.uses import Contents, Use


def contents_of(own: Survey, kind: pa.DataType) -> Contents:
    """Beside `true` and `false`, a mark such as `none` is null. Beside `yes` and `no`, it is text."""
    if kind == pa.null():
        return Contents(0)
    if own["booleans"] == own["filled"] or (own["truths"] == own["filled"] and not own["marks"]):
        return Contents.TRUTHS
    if kind == pa.string():
        return Contents.TEXT
    has_codes = own["codes"] or own["numbers"] < own["filled"]
    return Contents.NUMBERS | Contents.CODES if has_codes else Contents.NUMBERS


def tested_type(own: Survey, kind: pa.DataType, uses: list[Use], everywhere: Contents) -> str | None:
    """None if only other files have values in the column. `everywhere` is what it holds in all files."""
    if kind == pa.null():
        if everywhere & (Contents.TEXT | Contents.TRUTHS):
            return "VARCHAR"
        # NaN is no value to a summary, but to a condition it is not NULL.
        return "DOUBLE" if own["nan"] else None if everywhere else "VARCHAR"
    if own["clocks"] == own["filled"]:
        return "INTERVAL"
    contents = contents_of(own, kind) | everywhere
    if Contents.TEXT in contents or all(use.sees_text(contents) for use in uses):
        return "VARCHAR"
    if kind == pa.string():
        return "BOOLEAN"
    if own["whole"] < own["filled"] or own["nan"]:
        return "DOUBLE"
    # Doubles would take two long identifiers for one, and `status // 100` for a fraction.
    return "HUGEINT" if own["long"] else "BIGINT" if any(Use.EXACT in use for use in uses) else "DOUBLE"
