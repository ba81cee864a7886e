"""What the steps of an aggregate know about its call in a query."""

from hq_sql.kernels.machine.instructions import address, view
from hq_sql.kernels.machine.language import Doubles, Ints, Struct, inline, kernel

STATE_BYTES = 16  # What DuckDB holds for each group of any of our aggregates. More goes behind a pointer.


class Plan(Struct):
    """One call of an aggregate. Its constant p follow it."""

    size: int  # In bytes, with the p.
    entry: int  # The function's place in `entries`.
    detail: int  # From `native.functions`.
    arguments: int  # How many to read from each row, which leaves out a constant p.
    result: int  # The code of its type.
    has_p: bool
    count: int  # Of the p.
    threads: int  # DuckDB's setting, or zero where the C API does not tell.


PLAN_BYTES = Plan.nbytes


@inline
def shares(plan: Plan) -> Doubles:
    """Its p. NaN stands for NULL."""
    return view(address(plan) + PLAN_BYTES, Doubles)


@kernel
def same_plan(a: Ints, b: Ints) -> int:
    for i in range(a[0] // 8):
        if a[i] != b[i]:
            return 0
    return 1
