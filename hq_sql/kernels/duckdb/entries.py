"""The functions of `native.functions`, as the constant tables that both loaders register.

A scalar function's routine is a kernel `(call: Call, work: Work) -> int`, which answers a chunk of rows.
An aggregate's routine is a module with a kernel for each of STEPS: see `aggregates`.
"""

import importlib
from collections.abc import Iterator
from typing import Annotated

from hq_sql.kernels.duckdb.errors import Call, report
from hq_sql.kernels.duckdb.linkage import Text, Word, constant
from hq_sql.kernels.duckdb.new_types import TYPES, type_code
from hq_sql.kernels.duckdb.plans import PLAN_BYTES, Plan
from hq_sql.kernels.duckdb.signals import INTERRUPTED, interruption
from hq_sql.kernels.machine.instructions import address, call_c, view
from hq_sql.kernels.machine.language import Ints, Struct, kernel
from hq_sql.kernels.sketch.work import borrow, give_back
from hq_sql.native import functions
from hq_sql.native.duckdb_api import EVERY_FAMILY, VALUES
from hq_sql.native.faults import Fault
from hq_sql.native.functions import Function

STEPS = ("start", "update", "combine", "finalize", "destroy")
SCALAR, AGGREGATE, TABLE_MACRO = range(3)
_FUNCTIONS = functions.sql_functions()
MOST_PARAMETERS = max(len(function.arguments) for function in _FUNCTIONS.values())


class Entry(Struct):
    """A function. Its types are places in the table of `new_types`."""

    name: Text
    description: Text
    example: Text
    kind: int
    detail: int
    routine: int  # The address of a scalar function's kernel, and then those of an aggregate's STEPS.
    start: int
    update: int
    combine: int
    finalize: int
    destroy: int
    arguments: int
    required: int
    result: int  # ANY if it depends on the overload.
    types: Annotated[Ints, MOST_PARAMETERS]
    families: Annotated[Ints, MOST_PARAMETERS]
    names: Annotated[Ints, 2 * MOST_PARAMETERS]  # A `Text` for each parameter.


class Overload(Struct):
    """One signature of a function, with a definite result."""

    plan: Plan  # Without p or threads. A scalar function's only says which entry and detail.
    no_p: float  # NaN, as the one p of that plan.
    arguments: int
    result: int
    types: Annotated[Ints, MOST_PARAMETERS]


def _padded(words: list[Word], filler: Word = 0) -> list[Word]:
    return words + [filler] * (MOST_PARAMETERS - len(words))


def _declared(function: Function) -> dict[str, str]:
    return function.arguments | dict.fromkeys(function.flexible, "ANY")


def _code_of(function: Function) -> tuple[int, list[Word]]:
    """Its kind, and its kernels."""
    module_name, _, name = function.routine.partition(".")
    if not module_name:
        return TABLE_MACRO, [0] * (1 + len(STEPS))
    module = importlib.import_module(f"{__package__}.{module_name}")
    if name:
        return SCALAR, [getattr(module, name), *[0] * len(STEPS)]
    return AGGREGATE, [0, *(getattr(module, step) for step in STEPS)]


def _entry(name: str, function: Function) -> list[Word]:
    (kind, kernels), types = _code_of(function), _declared(function)
    families = (function.families.get(key, VALUES if types[key] == "ANY" else EVERY_FAMILY) for key in types)
    return [
        *(f"hermite_{name}", function.description, f"hermite_{name}({function.example})"),
        *(kind, int(function.detail), *kernels, len(types), len(types) - function.optional),
        TYPES["ANY" if function.overloads else function.result],
        *_padded([TYPES[spelled] for spelled in types.values()]),
        *_padded([*families]),
        *_padded([*types], ""),
    ]


def _overloads(index: int, function: Function) -> Iterator[list[Word]]:
    nan, has_p = 0x7FF8 << 48, int(function.constant_p)
    for overload in function.overloads or [functions.Overload({}, function.result)]:
        types = [TYPES[spelled] for spelled in (_declared(function) | overload.arguments).values()]
        detail = int(function.detail if overload.detail is None else overload.detail)
        for count in range(len(types) - function.optional, len(types) + 1):
            plan = PLAN_BYTES + 8, index, detail, count - has_p, type_code(overload.result), has_p, 1, 0
            yield [*plan, nan, count, TYPES[overload.result], *_padded([*types[:count]])]


_OVERLOADS = [
    words for pair in enumerate(_FUNCTIONS.values()) if pair[1].routine for words in _overloads(*pair)
]
ENTRY_COUNT, ENTRY_BYTES = len(_FUNCTIONS), Entry.nbytes
OVERLOAD_COUNT, OVERLOAD_BYTES = len(_OVERLOADS), Overload.nbytes
_entries = constant(*(word for pair in _FUNCTIONS.items() for word in _entry(*pair)))
_signatures = constant(*(word for words in _OVERLOADS for word in words))


@kernel
def entry_at(index: int) -> Entry:
    return view(_entries() + ENTRY_BYTES * index, Entry)


@kernel
def overload_at(index: int) -> Overload:
    return view(_signatures() + OVERLOAD_BYTES * index, Overload)


@kernel
def run_scalar(call: Call, entry: Entry) -> None:
    work = borrow()
    if interruption():
        report(call, INTERRUPTED)
    else:
        report(
            call,
            call_c(entry.routine, (address(call), address(work))) if address(work) else Fault.MEMORY.value,
        )
    give_back(work)
