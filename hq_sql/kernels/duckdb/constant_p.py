"""Keep an aggregate's constant p in its states, since version 1 of the C API does not show it to us earlier.

Such a state has one more word: the address of a `Plan` with the p, or zero until it has seen a row. States
share a plan, and the word before the plan counts them.
"""

import math

from hq_sql.kernels.duckdb.columns import (
    Lists,
    check_shares,
    check_sizes,
    list_size,
    list_start,
    new_lists,
    open_lists,
    read_numbers,
)
from hq_sql.kernels.duckdb.errors import Call, refuse
from hq_sql.kernels.duckdb.linkage import new_words
from hq_sql.kernels.duckdb.plans import PLAN_BYTES, STATE_BYTES, Plan, same_plan, shares
from hq_sql.kernels.duckdb.vectors import argument
from hq_sql.kernels.machine.instructions import address, atomic_add, copy, free, malloc, view
from hq_sql.kernels.machine.language import Doubles, Ints, inline, kernel
from hq_sql.native.duckdb_api import LISTS, NUMBERS, STRINGS, Id
from hq_sql.native.faults import Fault, Refusal


@inline
def plan_slot(state: int) -> Ints:
    return view(state + STATE_BYTES, Ints)


@kernel
def _count_users(plan: int, change: int) -> None:
    if plan and change and atomic_add(view(plan - 8, Ints), change) + change == 0:
        free(plan - 8)


@kernel
def _is_constant(call: Call, p: Lists, plan: Plan) -> bool:
    """Whether every row has the p of the first, which are in the plan."""
    if p.rows.code == Id.DOUBLE and address(p.rows.validity) == 0:
        words, others = view(p.rows.data, Ints), 0
        for row in range(call.rows):
            others |= words[row] ^ words[0]
        return others == 0
    scratch = view(new_words(), Doubles)
    for row in range(1, call.rows):
        if list_size(p, row) != list_size(p, 0):
            return False
        for i in range(0 if list_start(p, row) == list_start(p, 0) else list_size(p, row)):
            share, first = read_numbers(call, p.items, list_start(p, row) + i, 1, scratch)[0], shares(plan)[i]
            if share != first and not (math.isnan(share) and math.isnan(first)):
                return False
    return True


@kernel
def _read_plan(call: Call, p: Lists, plan: Plan) -> int:
    """Fill in the p of a plan that has room for them. A NULL list counts as one NULL."""
    if list_size(p, 0) < 0:
        shares(plan)[0] = math.nan
    else:
        copy(
            shares(plan),
            read_numbers(call, p.items, list_start(p, 0), plan.count, shares(plan)),
            8 * plan.count,
        )
        fault = check_shares(call, Refusal.P, p.items, list_start(p, 0), shares(plan), plan.count)
        if fault:
            return fault
    return 0 if _is_constant(call, p, plan) else refuse(call, Refusal.VARYING_P, 0, 0)


@kernel
def any_plan(states: Ints, count: int) -> int:
    """The plan of the first state that has one, or zero."""
    for i in range(count):
        if plan_slot(states[i])[0]:
            return plan_slot(states[i])[0]
    return 0


@kernel
def _give_plan(call: Call, plan: int, states: Ints) -> int:
    """Give a plan to the states that have none. The others must have an equal one."""
    older = any_plan(states, call.rows)
    if older and same_plan(view(older, Ints), view(plan, Ints)):
        plan = older  # So that most states share one, and need no comparison.
    taken, equal, fault = 0, plan, 0
    for row in range(call.rows):
        slot = plan_slot(states[row])
        if slot[0] == 0:
            slot[0], taken = plan, taken + 1
        elif slot[0] != equal and slot[0] != plan:
            equal = slot[0]
            if not same_plan(view(equal, Ints), view(plan, Ints)):
                fault = refuse(call, Refusal.VARYING_P, 0, 0)
                break
    _count_users(plan, taken)
    return fault


@kernel
def note_p(call: Call, template: Plan, states: Ints) -> int:
    """Before an update: read the last argument into the states' plans."""
    p = new_lists()
    fault = open_lists(
        call, p, argument(call, template.arguments), NUMBERS | STRINGS | LISTS, NUMBERS | STRINGS
    )
    fault = fault or check_sizes(call, Refusal.MANY_QUANTILES, p, 1)
    if fault:
        return fault
    count = abs(list_size(p, 0))
    memory = malloc(8 + PLAN_BYTES + 8 * count)
    if memory == 0:
        return Fault.MEMORY
    view(memory, Ints)[0], plan = 1, view(memory + 8, Plan)
    copy(plan, template, PLAN_BYTES)
    plan.size, plan.count = PLAN_BYTES + 8 * count, count
    fault = _read_plan(call, p, plan) or _give_plan(call, address(plan), states)
    _count_users(address(plan), -1)
    return fault


@kernel
def combine_p(call: Call, states: Ints, targets: Ints) -> int:
    """Before states are combined: pass each one's plan to its target."""
    latest, taken, fault = 0, 0, 0  # A run of targets that take one plan is counted at once.
    for i in range(call.rows):
        plan, slot = plan_slot(states[i])[0], plan_slot(targets[i])
        if plan and slot[0] == 0:
            if plan != latest:
                _count_users(latest, taken)
                latest, taken = plan, 0
            slot[0], taken = plan, taken + 1
        elif plan and plan != slot[0] and not same_plan(view(plan, Ints), view(slot[0], Ints)):
            fault = refuse(call, Refusal.VARYING_P, 0, 0)
            break
    _count_users(latest, taken)
    return fault


@kernel
def check_plans(call: Call, plan: int, states: Ints) -> int:
    """Before states are finished with one plan: refuse any that has another."""
    for i in range(call.rows):
        own = plan_slot(states[i])[0]
        if own and own != plan and not same_plan(view(own, Ints), view(plan, Ints)):
            return refuse(call, Refusal.VARYING_P, 0, 0)
    return 0


@kernel
def release_plans(states: Ints, count: int) -> None:
    latest, released = 0, 0
    for i in range(count):
        slot = plan_slot(states[i])
        if slot[0] != latest:
            _count_users(latest, -released)
            latest, released = slot[0], 0
        slot[0], released = 0, released + 1
    _count_users(latest, -released)
