"""A user's condition in SQL, read by DuckDB's own parser to learn which columns it needs.

A name at the top level can only be a column of the source, so it is replaced by one of our own. That tells
`x` from `X`, and reaches flat columns such as `timing.db`. Within a subquery or a lambda, names are left
alone: the source offers each column that one of them could mean, and DuckDB's rules of scope decide.
"""

from __future__ import annotations

from dataclasses import dataclass

import duckdb

from hq_sql.sources.names import UnknownColumnError, twins
from hq_sql.sources.pipes import pipe_at
from hq_sql.sources.quoting import identifier, literal
from hq_sql.sources.scratch import scratch
from hq_sql.sources.syntax import Node, evaluated, nodes, parsed, printed
from hq_sql.sources.uses import ANY_USE, Use, use_of

SOURCE = "source"  # What a subquery can call the rows that are being filtered.
_VALUES = ("current_date", "current_timestamp", "current_time", "localtime", "localtimestamp")


@dataclass(frozen=True)
class Condition:
    text: str  # As the user wrote it.
    sql: str
    inputs: dict[str, tuple[str, Use]]  # For each name that `sql` needs, the column and its use.

    @property
    def columns(self) -> list[str]:
        return list(dict.fromkeys(name for name, _ in self.inputs.values()))


def _column(words: list[str], known: list[str]) -> tuple[str, int] | None:
    """The column that the longest run of first words names, and their number. Case matters only in a tie."""
    for length in range(len(words), 0, -1):
        name = ".".join(words[:length])
        alike = [name] if name in known else [other for other in known if other.lower() == name.lower()]
        if len(alike) == 1:
            return alike[0], length
    return None


def _check_cases(names: list[str], place: str) -> None:
    """For the places where DuckDB itself looks names up, as it does without regard to case."""
    if len(set(map(str.lower, names))) < len(names):
        name, [other, *_] = next((name, alike) for name in names if (alike := twins(name, names)))
        raise ValueError(f"where: {place} cannot tell {name!r} from {other!r}, which differ only in case")


def _check_tables(con: duckdb.DuckDBPyConnection, clause: Node) -> None:
    """DuckDB opens a subquery's file several times, and would find a pipe empty."""
    for node, _, _ in nodes(clause, []):
        paths = [".".join(node["qualified_name"]["path"])] if node.get("type") == "BASE_TABLE" else []
        if node.get("type") == "TABLE_FUNCTION":
            for argument in node["function"].get("arguments", [])[:1]:
                for value in evaluated(con, argument["expression"]):
                    paths = value if isinstance(value, list) else [value]
        for path in paths:
            if isinstance(path, str) and pipe_at(path):
                raise ValueError(
                    f"where: a subquery cannot read the pipe {path}: save it to a file, or use `hq-sql sql`"
                )


def _starred(con: duckdb.DuckDBPyConnection, star: Node, known: list[str]) -> list[str]:
    """The columns that `COLUMNS(...)` stands for."""
    _check_cases(known, "COLUMNS")
    columns = ", ".join(f"NULL AS {identifier(name)}" for name in known)
    try:
        return con.sql(f"SELECT {printed(con, star)} FROM (SELECT {columns})").columns
    except duckdb.Error as error:
        raise ValueError(f"where: {str(error).splitlines()[0]}") from None


def _bind(con: duckdb.DuckDBPyConnection, clause: Node, known: list[str]) -> dict[str, tuple[str, Use]]:
    """Rewrite the names in a condition's tree, and return what they stand for."""
    inputs: dict[str, tuple[str, Use]] = {}
    every = list(nodes(clause, []))
    tables = {node.get(key, "").lower() for node, _, _ in every for key in ("alias", "table_name")}

    def own_name(column: str, use: Use) -> str:
        inputs[name := f"#use{use.value}_{known.index(column)}"] = column, use
        return name

    for star, around, nested in every:
        if star.get("class") == "STAR" and not nested:
            columns, use = _starred(con, star, known), use_of(con, star, around)
            names = [literal(own_name(column, use)) for column in columns if column in known]
            star.update(parsed(con, f"COLUMNS([{', '.join(names)}])"))
    for node, around, nested in every:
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
            # These keep the column's name, so they all see one type.
            use = ANY_USE & ~Use.TRUTHS if is_method else use_of(con, node, around)
            inputs[found[0]] = found[0], use.shared(inputs.get(found[0], ("", use))[1])
        else:
            node["column_names"] = [own_name(found[0], use_of(con, node, around)), *words[found[1] :]]
    _check_cases(list(inputs), "a subquery, lambda or method")
    return inputs


def parse_condition(where: str, known: list[str]) -> Condition:
    if not isinstance(where, str):
        raise TypeError(
            f"where must be a condition in SQL, such as 'status = 200', not a {type(where).__name__}"
        )
    with scratch() as con:
        try:
            # Bare, it cannot close our brackets. Within them, it cannot add a clause or a statement.
            _, clause = parsed(con, where), parsed(con, f"({where}\n)")
        except ValueError as error:
            raise ValueError(f"where must be a condition in SQL, not {where!r}: {error}") from None
        _check_tables(con, clause)
        inputs = _bind(con, clause, known)
        return Condition(where, printed(con, clause), inputs)
