"""A user's condition in SQL, read by DuckDB's own parser."""

from __future__ import annotations

import json
import re
from collections.abc import Callable, Iterator
from typing import Any

import duckdb

_QUERY = "SELECT 1 WHERE "
_VALUES = ("current_date", "current_timestamp", "current_time", "localtime", "localtimestamp")


def _nodes(tree: Any) -> Iterator[dict[str, Any]]:
    if isinstance(tree, dict):
        yield tree
    for child in tree.values() if isinstance(tree, dict) else tree if isinstance(tree, list) else ():
        yield from _nodes(child)


def _operands(node: dict[str, Any]) -> list[dict[str, Any]]:
    found = [node.get(side) for side in ("left", "right", "child")] + node.get("children", [])
    return [*filter(None, found), *(argument["expression"] for argument in node.get("arguments", []))]


def _is_about_text(node: dict[str, Any]) -> bool:
    """LIKE, a cast to text, or a test for a code such as '007', where a number would lose its spelling."""
    if node.get("type") in ("COMPARE_EQUAL", "COMPARE_NOTEQUAL", "COMPARE_IN", "COMPARE_NOT_IN"):
        constants = (operand.get("literal", {}) for operand in _operands(node))
        return any(c.get("kind") == "STRING" and re.fullmatch(r"0\d+", c["text"]) for c in constants)
    cast = node.get("type_expr", {}).get("type_name", "")
    return "~~" in node.get("function_name", "") or cast.lower() in ("varchar", "text", "string")


def _column(words: list[str], known: list[str]) -> tuple[str, int] | None:
    """The column that the longest run of first words names, and their number. Case matters only in a tie."""
    for length in range(len(words), 0, -1):
        name = ".".join(words[:length])
        alike = [name] if name in known else [other for other in known if other.lower() == name.lower()]
        if len(alike) == 1:
            return alike[0], length
    return None


def parse_condition(
    where: str, known: list[str], check_known: Callable[[list[str], list[str]], None]
) -> tuple[str, list[str]]:
    """The condition with its columns as w0, w1, ..., or s0, s1, ... as spelled, and their real names."""
    if not isinstance(where, str):
        raise TypeError(
            f"where must be a condition in SQL, such as 'status = 200', not a {type(where).__name__}"
        )
    with duckdb.connect() as con:

        def parsed(condition: str) -> Any:
            return json.loads(
                con.execute("SELECT json_serialize_sql(?)", [_QUERY + condition]).fetchall()[0][0]
            )

        # Bare, it cannot close our brackets. Within them, it cannot add a clause or a statement.
        for tree in (parsed(where), parsed(f"({where}\n)")):
            if tree["error"]:
                raise ValueError(f"where must be a condition in SQL, not {where!r}: {tree['error_message']}")
        nodes, tested = list(_nodes(tree)), list[str]()
        has_own_names = any(node.get("class") in ("LAMBDA", "SUBQUERY") for node in nodes)
        texts = {id(operand) for node in filter(_is_about_text, nodes) for operand in _operands(node)}
        for node in (node for node in nodes if node.get("class") == "COLUMN_REF"):
            words = node["column_names"]
            if found := _column(words, known):
                tested += [] if found[0] in tested else [found[0]]
                words[: found[1]] = [f"{'s' if id(node) in texts else 'w'}{tested.index(found[0])}"]
            elif not has_own_names and words[0].lower() not in _VALUES:
                try:
                    check_known([".".join(words)], known)
                except ValueError as error:
                    raise ValueError(f"where: {error} (text goes in single quotes)") from None
        query = con.execute("SELECT json_deserialize_sql(?::JSON)", [json.dumps(tree)]).fetchall()[0][0]
    return query.removeprefix(_QUERY), tested
