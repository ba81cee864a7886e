"""Whether a condition sees a column of a text file as it is spelled, or as a number or a Boolean.

DuckDB reads codes such as 007 or +49 as text, and `t` or `yes` as Booleans. So does a condition here.
Where DuckDB would refuse the condition for that, as in `zip > 5000` or `lower(answer)`, the column has the
other type. The choice rests on how the column is used (`Use`) and on what all its files hold (`Contents`).
"""

from __future__ import annotations

import re
from enum import Flag, auto
from itertools import takewhile
from typing import Any

import duckdb

from hq_sql.sources.patterns import MISSING, NUMBER
from hq_sql.sources.syntax import Node, evaluated, parsed, printed

_TEXT_FUNCTION = re.compile(
    r".*~~.*|\|\||substr(ing)?|left|right|(starts|ends)_with|(pre|suf)fix"
    r"|regexp_\w+|split_part|strptime"
)
_TRUTH = re.compile(r"(?i)t(rue)?|f(alse)?|y(es)?|no?|[01]")
_NUMBER = re.compile(f"(?i){NUMBER}|[-+]?(nan|inf|infinity)")
_CALLS = ("FUNCTION", "OPERATOR", "CASE", "CAST", "COMPARISON", "BETWEEN")
_EQUALITIES = ("_EQUAL", "_NOTEQUAL", "_IN", "_DISTINCT_FROM", "_NULL")


class Contents(Flag):
    """What a column holds. A column without values has no flag, and one in several files may have many."""

    NUMBERS = auto()
    CODES = auto()  # Some of the numbers are text to DuckDB: 007, +49, or A1 among them.
    TRUTHS = auto()
    TEXT = auto()
    OTHER = auto()  # Times, for example.


class Use(Flag):
    """What one mention of a column in a condition asks for. Without a flag, it is like `x > 5`."""

    SPELLING = auto()  # Text, whatever the column holds: LIKE, or a function or cast for text.
    WORDS = auto()  # It names a value that is no number, as `zip = 'A1'` does.
    CODES = auto()  # Text in place of codes, as in `zip = '7'`.
    TRUTHS = auto()  # Booleans in any spelling, as in `ok = 't'`.
    EXACT = auto()  # The very type matters: whole numbers must be integers, as for `status // 100`.

    def sees_text(self, contents: Contents) -> bool:
        """If not, the column has the type of its cells, which may still be text."""
        if Use.SPELLING in self:
            return True
        if Contents.TRUTHS in contents:
            return Use.TRUTHS not in self or contents != Contents.TRUTHS
        return (
            Use.CODES in self
            and Contents.NUMBERS in contents
            and bool(contents & (Contents.CODES | Contents.TEXT))
        )

    def shared(self, other: Use) -> Use:
        """For two mentions that must see one type. Text is the safer, as DuckDB casts it or else refuses."""
        codes = Use.CODES if (self | other) & (Use.SPELLING | Use.CODES) else Use(0)
        return Use.EXACT | codes | (self & other & Use.TRUTHS)


ANY_USE = Use.EXACT | Use.CODES | Use.TRUTHS


def _takes(con: duckdb.DuckDBPyConnection, path: list[Node], value: str) -> bool:
    """Whether DuckDB takes a value for the column that starts a path, with NULL for all else that varies."""
    sample, null = parsed(con, value), parsed(con, "NULL")

    def filled(tree: Any) -> Any:
        if isinstance(tree, list):
            return list(map(filled, tree))
        if not isinstance(tree, dict) or tree.get("class") == "CONSTANT":
            return tree
        if "class" in tree and not any(tree is outer for outer in path[1:]):
            return sample if tree is path[0] else null
        return {key: filled(child) for key, child in tree.items()}

    # The type passes through a function such as `coalesce`, so those around it must take it too.
    *_, outermost = takewhile(lambda node: node.get("class") in _CALLS, path[1:])
    try:
        con.sql(f"SELECT {printed(con, filled(outermost))}")
    except duckdb.Error:
        return False
    return bool(evaluated(con, filled(path[1])))


def _compared(kind: str, constants: list[Node]) -> Use:
    quoted = [constant["text"] for constant in constants if constant["kind"] == "STRING"]
    is_equality = kind.endswith(_EQUALITIES)
    if any(re.fullmatch(r"\d{4}-\d\d", text) for text in quoted):
        return Use.SPELLING  # A month, which as text still compares rightly with dates.
    use = Use.CODES if quoted or (is_equality and not constants) else Use(0)
    if words := [text.lower() for text in quoted if text and not _NUMBER.fullmatch(text)]:
        use |= Use.SPELLING if is_equality and set(words) & set(MISSING) else Use.WORDS
    if not kind.endswith("_NULL") and all(_TRUTH.fullmatch(constant["text"]) for constant in constants):
        use |= Use.TRUTHS
    return use


def use_of(con: duckdb.DuckDBPyConnection, column: Node, around: list[Node]) -> Use:
    """Of a column within some expressions, from the innermost outwards."""
    parent = around[0] if around else {}
    kind, cast = parent.get("type", ""), parent.get("type_expr", {}).get("type_name", "").lower()
    if _TEXT_FUNCTION.fullmatch(parent.get("function_name", "")) or cast in ("varchar", "text", "string"):
        return Use.SPELLING
    if kind.startswith(("COMPARE_", "OPERATOR_IS_")):
        operands = [parent.get(side) or {} for side in ("left", "right", "input", "lower", "upper")]
        literals = (operand.get("literal", {}) for operand in operands + parent.get("children", []))
        return _compared(kind, [literal for literal in literals if "text" in literal])
    if parent.get("is_operator") or cast:
        return Use.EXACT | Use.TRUTHS
    if parent.get("class") not in _CALLS:
        return ANY_USE
    use = Use.EXACT
    for trait, value in ((Use.CODES, "'1'::VARCHAR"), (Use.TRUTHS, "true")):
        if _takes(con, [column, *around], value):
            use |= trait
    return use
