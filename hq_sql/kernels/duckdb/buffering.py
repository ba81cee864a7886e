"""Rows and other groups going into a group: when rows wait in its block, and when its state absorbs them."""

from hq_sql.kernels.duckdb.groups import (
    AHEAD,
    BLOCK_BYTES,
    ROOM,
    USED,
    Group,
    add_contents,
    block_of,
    drop_group,
    extras_of,
    move_group,
    new_group,
    option_of,
    own_state,
    set_option,
    state_of,
    values_of,
)
from hq_sql.kernels.duckdb.linkage import new_words
from hq_sql.kernels.machine.instructions import (
    address,
    atomic_add,
    atomic_swap,
    copy,
    greater,
    lesser,
    prefetch,
    view,
)
from hq_sql.kernels.machine.language import Doubles, Ints, inline, kernel
from hq_sql.kernels.sketch.core.state import State
from hq_sql.kernels.sketch.counting.accumulate import BUFFER, FIRST_BUFFER, absorb
from hq_sql.kernels.sketch.work import Work
from hq_sql.native.constants import Feed

# A quantile of waiting rows is selected, which is exact and far cheaper than a fit. So more rows wait for a
# quantile than for a sketch, and yet more in combining, whose sources are freed straight afterwards. If they
# overflow after all, they are absorbed in the lots of a sketch, and so give the sketch's answer.
SELECTING, SELECTING_COMBINED = FIRST_BUFFER + 2 * BUFFER, FIRST_BUFFER + 11 * BUFFER
# A window's frames copy the rows of its tree again and again, which beats merging only while they are few.
FRAMED = 2 * BUFFER


@kernel
def _absorb(group: Group, kept: int, feed: int, work: Work) -> int:
    """Absorb lots of rows until no more than `kept` wait, in a block of BUFFER."""
    lot, done, used = BUFFER if state_of(group) else FIRST_BUFFER, 0, group.fill & USED
    fault = own_state(group, feed, work)
    values, extras = values_of(group), extras_of(group, feed)
    while fault == 0 and used - done > kept:
        size = lesser(lot, used - done)
        fault = absorb(view(state_of(group), State), values + done, extras + done, size, feed, work.counting)
        lot, done = BUFFER, done + size
    if fault:
        return fault
    copy(values, values + done, 8 * (used - done))
    copy(extras, extras + done, 8 * (used - done) * (feed != Feed.VALUES))
    capacity = block_of(group).capacity
    group.fill = used - done | capacity << ROOM
    return 0 if capacity == BUFFER else move_group(group, BUFFER, feed, work)


@inline
def _is_behind(group: Group) -> bool:
    """Whether rows wait that a sketch would have absorbed."""
    return group.fill & USED > FIRST_BUFFER


@kernel
def _catch_up(group: Group, feed: int, work: Work) -> int:
    return _absorb(group, BUFFER, feed, work) if _is_behind(group) else 0


@kernel
def _make_room(group: Group, coming: int, most: int, feed: int, work: Work) -> int:
    """Let a group take more rows: in a larger block, or by absorbing them once `most` wait.

    Beside a state, BUFFER is the most.
    """
    used, block = group.fill & USED, block_of(group)
    if address(block) and block.users == 1 and used < block.capacity:
        group.fill = used | block.capacity << ROOM
        return 0
    most = BUFFER if state_of(group) else most
    if used < most:
        capacity = greater(4 * used + 12, used + coming)
        return move_group(group, lesser(capacity, BUFFER if used + coming <= BUFFER else most), feed, work)
    return _absorb(group, 0, feed, work)


@kernel
def _append(
    group: Group, values: Doubles, extras: Doubles, count: int, most: int, feed: int, work: Work
) -> int:
    while count > 0:
        if group.fill & USED >= group.fill >> ROOM:
            fault = _make_room(group, count, most, feed, work)
            if fault:
                return fault
        used = group.fill & USED
        size = lesser(count, (group.fill >> ROOM) - used)
        copy(values_of(group) + used, values, 8 * size)
        if feed != Feed.VALUES:
            copy(extras_of(group, feed) + used, extras, 8 * size)
        group.fill += size
        values, extras, count = values + size, extras + size, count - size
    return 0


@kernel
def scatter(
    groups: Ints, values: Doubles, extras: Doubles, count: int, most: int, feed: int, work: Work
) -> int:
    """Add each row to its group, in which `most` may wait before it has a state."""
    others = 0
    for row in range(count):
        others |= groups[row] ^ groups[0]
    if others == 0:
        group = view(groups[0], Group)
        if count <= BUFFER or not (state_of(group) or _is_behind(group)):
            return _append(group, values, extras, count, most, feed, work)
        fault = _catch_up(group, feed, work) or own_state(group, feed, work)
        return fault or absorb(view(state_of(group), State), values, extras, count, feed, work.counting)
    for row in range(count):
        # With many groups, each is out of the cache, and so is the end of its rows.
        if row + 2 * AHEAD < count:
            prefetch(view(groups[row + 2 * AHEAD], Group))
            soon = view(groups[row + AHEAD], Group)
            prefetch(view(soon.payload + BLOCK_BYTES + 8 * (soon.fill & USED), Doubles))
        group = view(groups[row], Group)
        if group.fill & USED >= group.fill >> ROOM:
            fault = _make_room(group, 1, most, feed, work)
            if fault:
                return fault
        fill = group.fill
        place = values_of(group) + (fill & USED)
        group.fill, place[0] = fill + 1, values[row]
        if feed != Feed.VALUES:
            place[fill >> ROOM] = extras[row]
    return 0


@kernel
def _share(target: Group, source: Group, most: int, feed: int, work: Work) -> int:
    """Let a target of one row at most go on from the source's block."""
    used, row = target.fill & USED, view(new_words(), Doubles)
    if used:
        row[0], row[1] = values_of(target)[0], extras_of(target, feed)[0]
    drop_group(target)
    atomic_add(view(source.payload, Ints), 1)
    # Of the threads that read one source at once, only the first gets its room.
    target.fill, target.payload = atomic_swap(view(address(source), Ints), source.fill & USED), source.payload
    return _append(target, row, row + 1, used, most, feed, work)


@kernel
def _join(target: Group, source: Group, most: int, feed: int, work: Work) -> int:
    option, state = option_of(source), state_of(source)
    fault = set_option(target, option, feed, work) if option else 0
    if state:
        fault = fault or _catch_up(target, feed, work) or own_state(target, feed, work)
        fault = fault or add_contents(view(state_of(target), State), view(state, State), feed, work)
        fault = fault or (_absorb(target, BUFFER, feed, work) if target.fill & USED > BUFFER else 0)
    return fault or _append(
        target, values_of(source), extras_of(source, feed), source.fill & USED, most, feed, work
    )


@kernel
def combine_groups(target: Group, source: Group, most: int, is_last: bool, feed: int, work: Work) -> int:
    """Add one group to another. The source keeps all it holds, since window frames use theirs again.

    `is_last` says that no other thread's share will follow, so rows that fit will never be absorbed.
    """
    alike = option_of(target) == 0.0 or option_of(target) == option_of(source)
    if address(block_of(source)) and target.fill & USED <= 1 and state_of(target) == 0 and alike:
        return _share(target, source, most, feed, work)
    fits = state_of(target) == 0 and (target.fill & USED) + (source.fill & USED) <= most
    if not _is_behind(source) or (fits and is_last):
        return _join(target, source, most, feed, work)
    twin = new_group()
    fault = _share(twin, source, most, feed, work) or _catch_up(twin, feed, work)
    fault = fault or _join(target, twin, most, feed, work)
    drop_group(twin)
    return fault
