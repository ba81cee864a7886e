"""A user's condition in SQL, read by DuckDB's own parser to learn which columns it needs.

A name at the top level can only be a column of the source, so it is replaced by one of our own. That tells
`x` from `X`, and reaches flat columns such as `timing.db`. Within a subquery or a lambda, names are left
alone: the source offers each column that one of them could mean, and DuckDB's rules of scope decide.
"""

from __future__ import annotations

import json
import re
from collections.abc import Iterator
from dataclasses import dataclass
from enum import Enum, auto
from typing import Any

import duckdb

from hq_sql.sources.names import UnknownColumnError
from hq_sql.sources.quoting import identifier, literal
from hq_sql.sources.scratch import scratch

SOURCE = "source"  # What a subquery can call the rows that are being filtered.
_QUERY = "SELECT 1 WHERE "
_VALUES = ("current_date", "current_timestamp", "current_time", "localtime", "localtimestamp")
_TEXT_FUNCTION = re.compile(
    r".*~~.*|\|\||substr(ing)?|left|right|(starts|ends)_with|(pre|suf)fix"
    r"|regexp_\w+|split_part|strptime"
)
Node = dict[str, Any]


class Use(Enum):
    """How a condition uses a column. That matters for text files, whose cells have no type of their own."""

    SPELLING = auto()  # LIKE, a function or cast for text, or a test for a code such as '007'.
    COMPARISON = auto()  # Any numeric type gives the same answer.
    TRUTH = auto()  # A comparison with 'true', 'false', 0 or 1, which Booleans meet in any spelling.
    ARITHMETIC = auto()  # Whole numbers must be integers, as for `status // 100`.
    OTHER = auto()  # As ARITHMETIC, but codes such as 007 stay text, as DuckDB reads them.


@dataclass(frozen=True)
class Condition:
    text: str  # As the user wrote it.
    sql: str
    inputs: dict[str, tuple[str, Use]]  # For each name that `sql` needs, the column and its use.

    def columns(self, *uses: Use) -> list[str]:
        return list(dict.fromkeys(name for name, use in self.inputs.values() if use in (uses or Use)))

    def uses(self, column: str) -> set[Use]:
        return {use for name, use in self.inputs.values() if name == column}


def _nodes(tree: Any, parent: Node, *, nested: bool = False) -> Iterator[tuple[Node, Node, bool]]:
    """Each node with the expression around it, and whether it lies in a subquery or lambda."""
    if isinstance(tree, list):
        for child in tree:
            yield from _nodes(child, parent, nested=nested)
    elif isinstance(tree, dict):
        yield tree, parent, nested
        for key, child in list(tree.items()):
            within = nested or key == "subquery" or tree.get("class") == "LAMBDA"
            yield from _nodes(child, tree if "class" in tree else parent, nested=within)


def _use(parent: Node) -> Use:
    """Of a column that is an operand of `parent`."""
    kind, function = parent.get("type", ""), parent.get("function_name", "")
    operands = [parent.get(side) or {} for side in ("left", "right", "lower", "upper")] + parent.get(
        "children", []
    )
    constants = [operand["literal"] for operand in operands if "literal" in operand]
    # A code, or a month, which as text still compares rightly with dates.
    spelled = r"0\d+|\d{4}-\d\d" if kind.endswith(("_EQUAL", "_NOTEQUAL", "_IN")) else r"\d{4}-\d\d"
    if any(c.get("kind") == "STRING" and re.fullmatch(spelled, c["text"]) for c in constants):
        return Use.SPELLING
    cast = parent.get("type_expr", {}).get("type_name", "").lower()
    if _TEXT_FUNCTION.fullmatch(function) or cast in ("varchar", "text", "string"):
        return Use.SPELLING
    if kind.startswith(("COMPARE_", "OPERATOR_IS_")):
        texts = {str(constant.get("text")).lower() for constant in constants}
        return Use.TRUTH if texts and texts <= {"true", "false", "0", "1"} else Use.COMPARISON
    return Use.ARITHMETIC if parent.get("is_operator") or cast else Use.OTHER


def _column(words: list[str], known: list[str]) -> tuple[str, int] | None:
    """The column that the longest run of first words names, and their number. Case matters only in a tie."""
    for length in range(len(words), 0, -1):
        name = ".".join(words[:length])
        alike = [name] if name in known else [other for other in known if other.lower() == name.lower()]
        if len(alike) == 1:
            return alike[0], length
    return None


def _parsed(con: duckdb.DuckDBPyConnection, condition: str) -> Node:
    return json.loads(con.execute("SELECT json_serialize_sql(?)", [_QUERY + condition]).fetchall()[0][0])


def _printed(con: duckdb.DuckDBPyConnection, tree: Node) -> str:
    return con.execute("SELECT json_deserialize_sql(?::JSON)", [json.dumps(tree)]).fetchall()[0][0]


def _where_clause(tree: Node) -> Node:
    return tree["statements"][0]["node"]["where_clause"]


def _starred(con: duckdb.DuckDBPyConnection, star: Node, known: list[str]) -> list[str]:
    """The columns that `COLUMNS(...)` stands for."""
    tree = _parsed(con, "true")
    tree["statements"][0]["node"] |= {"select_list": [star], "where_clause": None}
    columns = ", ".join(f"NULL AS {identifier(name)}" for name in known)
    try:
        return con.sql(f"{_printed(con, tree)} FROM (SELECT {columns})").columns
    except duckdb.Error as error:
        raise ValueError(f"where: {str(error).splitlines()[0]}") from None


def _bind(con: duckdb.DuckDBPyConnection, clause: Node, known: list[str]) -> dict[str, tuple[str, Use]]:
    """Rewrite the names in a condition's tree, and return what they stand for."""
    inputs: dict[str, tuple[str, Use]] = {}
    nodes = list(_nodes(clause, {}))
    tables = {node.get(key, "").lower() for node, _, _ in nodes for key in ("alias", "table_name")}

    def own_name(column: str, use: Use) -> str:
        inputs[name := f"#{use.name.lower()}{known.index(column)}"] = column, use
        return name

    stars = [node for node, _, nested in nodes if node.get("class") == "STAR" and not nested]
    for star, columns in [(star, _starred(con, star, known)) for star in stars]:
        names = [literal(own_name(column, Use.ARITHMETIC)) for column in columns if column in known]
        star |= _where_clause(_parsed(con, f"COLUMNS([{', '.join(names)}])"))
    for node, parent, nested in nodes:
        if node.get("class") == "POSITIONAL_REFERENCE" and not nested:
            raise ValueError(f"where: name the column, as files may differ in what #{node['index']} is")
        # In `host.lower()`, the parser takes the column for the function's schema.
        is_method = node.get("class") == "FUNCTION"
        words = node["qualified_name"]["path"][:-1] if is_method else node.get("column_names")
        if not words or not (is_method or node.get("class") == "COLUMN_REF"):
            continue
        if words[1:] and words[0].lower() == SOURCE and SOURCE not in tables and _column(words[1:], known):
            words, nested = words[1:], False
        if not (found := _column(words, known)):
            if not (nested or is_method or words[0].lower() in _VALUES):
                raise UnknownColumnError(".".join(words), known, "where: {} (text goes in single quotes)")
        elif is_method or (nested and (found[1] == 1 or words[0].lower() in tables)):
            if found[0].lower() not in map(str.lower, inputs):
                inputs[found[0]] = found[0], Use.OTHER
        else:
            node["column_names"] = [own_name(found[0], _use(parent)), *words[found[1] :]]
    return inputs


def parse_condition(where: str, known: list[str]) -> Condition:
    if not isinstance(where, str):
        raise TypeError(
            f"where must be a condition in SQL, such as 'status = 200', not a {type(where).__name__}"
        )
    with scratch() as con:
        # Bare, it cannot close our brackets. Within them, it cannot add a clause or a statement.
        for tree in (_parsed(con, where), _parsed(con, f"({where}\n)")):
            if tree["error"]:
                raise ValueError(f"where must be a condition in SQL, not {where!r}: {tree['error_message']}")
        inputs = _bind(con, _where_clause(tree), known)
        return Condition(where, _printed(con, tree).removeprefix(_QUERY), inputs)
