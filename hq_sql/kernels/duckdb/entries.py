"""The functions of `native.functions`, as a constant table."""

from hq_sql.kernels.duckdb.linkage import Text, constant
from hq_sql.kernels.duckdb.sql_types import LIST_OF
from hq_sql.kernels.machine.language import Struct
from hq_sql.native.duckdb_api import Id
from hq_sql.native.functions import ACCESSORS, AGGREGATES, ROLLING, ROLLING_QUERY, STREAMS, Function

MOST_PARAMETERS = len(ROLLING.arguments)


class Entry(Struct):
    """A function. MOST_PARAMETERS of `Parameter` follow it."""

    name: Text
    description: Text
    example: Text
    routine: int
    detail: int
    result: int  # Types are ids, plus LIST_OF for lists.
    arguments: int
    required: int


class Parameter(Struct):
    name: Text
    code: int


def _code(sql_type: str) -> int:
    return Id[sql_type.removesuffix("[]")] + LIST_OF * sql_type.endswith("[]")


def _entry(name: str, function: Function) -> list[int | str]:
    types = {**function.arguments, "result": function.result} | dict.fromkeys(function.flexible, "ANY")
    result, name = _code(types.pop("result")), f"hermite_{name}"
    texts = name, function.description, f"{name}({function.example})"
    parameters = [word for parameter, sql_type in types.items() for word in (parameter, _code(sql_type))]
    unused = ("", 0) * (MOST_PARAMETERS - len(types))
    counts = len(types), len(types) - function.optional
    return [*texts, int(function.routine), int(function.detail), result, *counts, *parameters, *unused]


_FUNCTIONS = [
    *((name, f._replace(arguments={"sketch": "BLOB", **f.arguments})) for name, f in ACCESSORS.items()),
    *STREAMS.items(),
    *AGGREGATES.items(),
    ("rolling", ROLLING),
]
ENTRY_COUNT, PARAMETER_BYTES, HEAD_BYTES = len(_FUNCTIONS), Parameter.nbytes, Entry.nbytes
ENTRY_BYTES = HEAD_BYTES + MOST_PARAMETERS * PARAMETER_BYTES
entries = constant(*(word for name, function in _FUNCTIONS for word in _entry(name, function)))
rolling_query = constant(ROLLING_QUERY)
