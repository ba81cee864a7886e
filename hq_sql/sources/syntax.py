"""SQL expressions as the trees of DuckDB's own parser."""

from __future__ import annotations

import json
from collections.abc import Iterator
from typing import Any

import duckdb

Node = dict[str, Any]
_QUERY = "SELECT "


def parsed(con: duckdb.DuckDBPyConnection, condition: str) -> Node:
    """Raises ValueError with the parser's message."""
    [(text,)] = con.execute("SELECT json_serialize_sql(?)", [f"SELECT 1 WHERE {condition}"]).fetchall()
    if (tree := json.loads(text))["error"]:
        raise ValueError(tree["error_message"])
    return tree["statements"][0]["node"]["where_clause"]


def printed(con: duckdb.DuckDBPyConnection, expression: Node) -> str:
    tree = json.loads(con.sql("SELECT json_serialize_sql('SELECT 1')").fetchall()[0][0])
    tree["statements"][0]["node"]["select_list"] = [expression]
    [(text,)] = con.execute("SELECT json_deserialize_sql(?::JSON)", [json.dumps(tree)]).fetchall()
    return text.removeprefix(_QUERY)


def evaluated(con: duckdb.DuckDBPyConnection, expression: Node) -> list[Any]:
    """Its value in a list, which is empty if DuckDB refuses the expression."""
    try:
        return [con.execute(_QUERY + printed(con, expression)).fetchall()[0][0]]
    except duckdb.Error:
        return []


def nodes(tree: Any, around: list[Node], *, nested: bool = False) -> Iterator[tuple[Node, list[Node], bool]]:
    """Each node, the expressions around it from the inside out, and whether it is in a subquery or lambda."""
    if isinstance(tree, list):
        for child in tree:
            yield from nodes(child, around, nested=nested)
    elif isinstance(tree, dict):
        yield tree, around, nested
        for key, child in list(tree.items()):
            within = nested or key == "subquery" or tree.get("class") == "LAMBDA"
            yield from nodes(child, [tree, *around] if "class" in tree else around, nested=within)
