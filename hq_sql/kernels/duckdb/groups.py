"""An aggregate's memory for one group: rows that wait, and a `State` only once they overflow.

DuckDB holds 16 bytes for each group, enough for one value. More go to a block, which groups share: a
group that is combined into an empty one is not copied, and the prefixes from which DuckDB builds a
DISTINCT window all lie in one block. Of the groups that share a block, only the newest has room to
append, and none may change the block's state.
"""

from hq_sql.kernels.duckdb.linkage import new_words
from hq_sql.kernels.machine.instructions import (
    address,
    atomic_add,
    atomic_swap,
    calloc,
    copy,
    free,
    greater,
    lesser,
    pick,
    prefetch,
    view,
)
from hq_sql.kernels.machine.language import Bytes, Doubles, Ints, Struct, inline, kernel
from hq_sql.kernels.machine.slabs import cut_piece, free_piece
from hq_sql.kernels.machine.stack import local
from hq_sql.kernels.pairs.counting import (
    PairState,
    add_pair_sketch,
    add_pair_state,
    free_pair_state,
    new_pair_state,
)
from hq_sql.kernels.pairs.reading import is_pair
from hq_sql.kernels.pairs.writing import finish_group_of_pairs
from hq_sql.kernels.sketch.core.state import STATE_BYTES, State, release
from hq_sql.kernels.sketch.counting.accumulate import (
    BUFFER,
    FIRST_BUFFER,
    absorb,
    flush,
    set_half_life,
    set_order,
)
from hq_sql.kernels.sketch.counting.merge import add_sketch, add_state
from hq_sql.kernels.sketch.work import Work
from hq_sql.native.constants import MAX_ORDER, Feed
from hq_sql.native.faults import Fault

ROOM, USED = 32, 0xFFFFFFFF  # The shift and the mask that take a group's `fill` apart.
AHEAD = 12  # Rows between a prefetch and the use of what it fetched.
# A quantile of waiting rows is selected, which is exact and far cheaper than a fit. So more rows wait for a
# quantile than for a sketch, and yet more in combining, whose sources are freed straight afterwards. If they
# overflow after all, they are absorbed in the lots of a sketch, and so give the sketch's answer.
SELECTING, SELECTING_COMBINED = FIRST_BUFFER + 2 * BUFFER, FIRST_BUFFER + 11 * BUFFER
# A window's frames copy the rows of its tree again and again, which beats merging only while they are few.
FRAMED = 2 * BUFFER
# The order of a group whose rows differ in theirs. It is an error only once the group is finished, since a
# window's tree also combines rows that no frame holds together.
VARYING_ORDER = MAX_ORDER + 1.0


class Group(Struct):
    fill: int  # How many rows wait, and above that how many may. Room for one means that there is no block.
    payload: int  # That one value, or the address of a block, or zero.


class Block(Struct):
    """The head of `capacity` values, which as many weights or times follow if the feed has them."""

    users: int  # First, where atomics find it.
    capacity: int
    option: float  # The order or the half-life, or zero.
    state: int  # The address of a `State` with the rows that no longer wait, or zero.


class Contents(Struct):
    """What a block's `state` points to. A merge learns only from its input which kind of sketch it makes."""

    state: State
    pairs: int  # The address of a `PairState` with the pair sketches that were merged in, or zero.
    has_plain: bool  # Whether any other sketch was.


BLOCK_BYTES, CONTENTS_BYTES = Block.nbytes, Contents.nbytes
new_state, new_group = local(State, zeroed=True), local(Group, zeroed=True)


@inline
def start_group(group: Group, feed: int) -> None:
    group.fill, group.payload = (feed == Feed.VALUES) << ROOM, 0


@inline
def _block(group: Group) -> Block:
    """Its block, which may be at address zero."""
    return view(0 if group.fill >> ROOM == 1 else group.payload, Block)


@inline
def _values(group: Group) -> Doubles:
    return view(pick(group.fill >> ROOM == 1, address(group) + 8, group.payload + BLOCK_BYTES), Doubles)


@inline
def _extras(group: Group, feed: int) -> Doubles:
    """Its weights or times. Plain values have none, and stand in for them."""
    return _values(group) + (_block(group).capacity if feed != Feed.VALUES and group.payload else 0)


@inline
def _state(group: Group) -> int:
    return _block(group).state if address(_block(group)) else 0


@inline
def _option(group: Group) -> float:
    return _block(group).option if address(_block(group)) else 0.0


@kernel
def group_cost(group: Group) -> int:
    """The work of finishing a group, in rows. A state costs about what a full buffer does."""
    return (group.fill & USED) + (BUFFER if _state(group) else 0)


@kernel
def _free_state(state: int) -> None:
    if state:
        release(view(state, State))
        free_pair_state(view(state, Contents).pairs)
        free(state)


@kernel
def drop_group(group: Group) -> None:
    """Leave a group empty, and free its block unless others use it."""
    block = _block(group)
    if address(block) and (block.users == 1 or atomic_add(view(address(block), Ints), -1) == 1):
        _free_state(block.state)
        free_piece(address(block))
    group.fill = group.payload = 0


@kernel
def _own_pairs(contents: Contents) -> int:
    contents.pairs = contents.pairs or new_pair_state()
    return 0 if contents.pairs else Fault.MEMORY


@kernel
def _add_state(target: State, source: State, feed: int, work: Work) -> int:
    fault = add_state(target, source, work.merging)
    own, other = view(address(target), Contents), view(address(source), Contents)
    own.has_plain |= other.has_plain
    if other.pairs:
        fault = (
            fault
            or _own_pairs(own)
            or add_pair_state(view(own.pairs, PairState), view(other.pairs, PairState))
        )
    # Rows wait in the block alone, since `borrow_state` puts them in the place of the state's own.
    return fault or (flush(target, work.counting) if target.pending and feed != Feed.SKETCHES else 0)


@kernel
def _move(group: Group, capacity: int, feed: int, work: Work) -> int:
    """Give a group a new block of its own."""
    used, old, paired = group.fill & USED, _block(group), feed != Feed.VALUES
    block = view(cut_piece(work.cutter, BLOCK_BYTES + 8 * capacity * (1 + paired)), Block)
    if address(block) == 0:
        return Fault.MEMORY
    block.users, block.capacity, block.option, block.state = 1, capacity, _option(group), _state(group)
    if block.state and old.users == 1:
        old.state = 0
    elif block.state:
        block.state = calloc(CONTENTS_BYTES, 1)
        clone = view(block.state, State)
        fault = _add_state(clone, view(old.state, State), feed, work) if block.state else Fault.MEMORY.value
        if fault:
            _free_state(block.state)
            free_piece(address(block))
            return fault
    values = view(address(block) + BLOCK_BYTES, Doubles)
    copy(values, _values(group), 8 * used)
    copy(values + capacity, _extras(group, feed), 8 * used * paired)
    drop_group(group)
    group.fill, group.payload = used | capacity << ROOM, address(block)
    return 0


@kernel
def _own(group: Group, feed: int, work: Work) -> int:
    """See that a group has a block, and shares it with no other."""
    block = _block(group)
    if address(block) and block.users == 1:
        return 0
    return _move(group, 0 if feed == Feed.SKETCHES else greater(group.fill & USED, 2), feed, work)


@kernel
def _apply_option(state: State, option: float, feed: int) -> int:
    if option == 0.0:
        return 0
    return (
        set_half_life(state, option)
        if feed == Feed.TIMES
        else set_order(state, lesser(int(option), MAX_ORDER))
    )


@kernel
def _own_state(group: Group, feed: int, work: Work) -> int:
    """See that a group has a state that it may change."""
    fault = _own(group, feed, work)
    if fault:
        return fault
    block = _block(group)
    if block.state == 0:
        block.state = calloc(CONTENTS_BYTES, 1)
    return _apply_option(view(block.state, State), block.option, feed) if block.state else Fault.MEMORY.value


@kernel
def set_option(group: Group, option: float, feed: int, work: Work) -> int:
    """Give a group a half-life or an order, which all its rows must agree on."""
    old = _option(group)
    if old != 0.0 and old != option:
        if feed == Feed.TIMES:
            return Fault.UNEQUAL_HALF_LIVES
        option = VARYING_ORDER
    if option == old:
        return 0
    fault = _own(group, feed, work)
    if fault == 0:
        _block(group).option = option
    return fault


@kernel
def _absorb(group: Group, kept: int, feed: int, work: Work) -> int:
    """Absorb lots of rows until no more than `kept` wait, in a block of BUFFER."""
    lot, done, used = BUFFER if _state(group) else FIRST_BUFFER, 0, group.fill & USED
    fault = _own_state(group, feed, work)
    values, extras = _values(group), _extras(group, feed)
    while fault == 0 and used - done > kept:
        size = lesser(lot, used - done)
        fault = absorb(view(_state(group), State), values + done, extras + done, size, feed, work.counting)
        lot, done = BUFFER, done + size
    if fault:
        return fault
    copy(values, values + done, 8 * (used - done))
    copy(extras, extras + done, 8 * (used - done) * (feed != Feed.VALUES))
    capacity = _block(group).capacity
    group.fill = used - done | capacity << ROOM
    return 0 if capacity == BUFFER else _move(group, BUFFER, feed, work)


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
    used, block = group.fill & USED, _block(group)
    if address(block) and block.users == 1 and used < block.capacity:
        group.fill = used | block.capacity << ROOM
        return 0
    most = BUFFER if _state(group) else most
    if used < most:
        capacity = greater(4 * used + 12, used + coming)
        return _move(group, lesser(capacity, BUFFER if used + coming <= BUFFER else most), feed, work)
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
        copy(_values(group) + used, values, 8 * size)
        if feed != Feed.VALUES:
            copy(_extras(group, feed) + used, extras, 8 * size)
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
        if count <= BUFFER or not (_state(group) or _is_behind(group)):
            return _append(group, values, extras, count, most, feed, work)
        fault = _catch_up(group, feed, work) or _own_state(group, feed, work)
        return fault or absorb(view(_state(group), State), values, extras, count, feed, work.counting)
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
        place = _values(group) + (fill & USED)
        group.fill, place[0] = fill + 1, values[row]
        if feed != Feed.VALUES:
            place[fill >> ROOM] = extras[row]
    return 0


@inline
def prefetch_group(groups: Ints, i: int, count: int) -> None:
    """Fetch what a loop over groups, now at the i-th, will soon need."""
    if i + AHEAD < count:
        prefetch(view(groups[i + AHEAD], Group))
        block = view(groups[i + AHEAD // 2], Group).payload  # Fetching a value instead does no harm.
        prefetch(view(block, Bytes))
        prefetch(view(block + 64, Bytes))


@kernel
def drop_groups(groups: Ints, count: int) -> None:
    for i in range(count):
        prefetch_group(groups, i, count)
        drop_group(view(groups[i], Group))


@kernel
def merge_sketch(group: Group, data: Bytes, size: int, work: Work) -> int:
    fault = _own_state(group, Feed.SKETCHES, work)
    if fault:
        return fault
    contents = view(_state(group), Contents)
    if is_pair(data, size):
        return _own_pairs(contents) or add_pair_sketch(view(contents.pairs, PairState), data, size)
    contents.has_plain = True
    return add_sketch(contents.state, data, size, work.merging)


@inline
def holds_pairs(group: Group) -> bool:
    return _state(group) != 0 and view(_state(group), Contents).pairs != 0


@kernel
def finish_pairs(group: Group, out: Bytes) -> int:
    """Write the merge of a group of pair sketches. Return its size, 0 if empty, or a fault negated."""
    contents = view(_state(group), Contents)
    return (
        -Fault.MIXED_SKETCHES
        if contents.has_plain
        else finish_group_of_pairs(view(contents.pairs, PairState), out)
    )


@kernel
def _share(target: Group, source: Group, most: int, feed: int, work: Work) -> int:
    """Let a target of one row at most go on from the source's block."""
    used, row = target.fill & USED, view(new_words(), Doubles)
    if used:
        row[0], row[1] = _values(target)[0], _extras(target, feed)[0]
    drop_group(target)
    atomic_add(view(source.payload, Ints), 1)
    # Of the threads that read one source at once, only the first gets its room.
    target.fill, target.payload = atomic_swap(view(address(source), Ints), source.fill & USED), source.payload
    return _append(target, row, row + 1, used, most, feed, work)


@kernel
def _join(target: Group, source: Group, most: int, feed: int, work: Work) -> int:
    option, state = _option(source), _state(source)
    fault = set_option(target, option, feed, work) if option else 0
    if state:
        fault = fault or _catch_up(target, feed, work) or _own_state(target, feed, work)
        fault = fault or _add_state(view(_state(target), State), view(state, State), feed, work)
        fault = fault or (_absorb(target, BUFFER, feed, work) if target.fill & USED > BUFFER else 0)
    return fault or _append(
        target, _values(source), _extras(source, feed), source.fill & USED, most, feed, work
    )


@kernel
def combine_groups(target: Group, source: Group, most: int, is_last: bool, feed: int, work: Work) -> int:
    """Add one group to another. The source keeps all it holds, since window frames use theirs again.

    `is_last` says that no other thread's share will follow, so rows that fit will never be absorbed.
    """
    alike = _option(target) == 0.0 or _option(target) == _option(source)
    if address(_block(source)) and target.fill & USED <= 1 and _state(target) == 0 and alike:
        return _share(target, source, most, feed, work)
    fits = _state(target) == 0 and (target.fill & USED) + (source.fill & USED) <= most
    if not _is_behind(source) or (fits and is_last):
        return _join(target, source, most, feed, work)
    twin = new_group()
    fault = _share(twin, source, most, feed, work) or _catch_up(twin, feed, work)
    fault = fault or _join(target, twin, most, feed, work)
    drop_group(twin)
    return fault


@kernel
def borrow_state(group: Group, feed: int, state: State) -> int:
    """Make a zeroed state stand for all of a group, to be read but neither changed nor released."""
    if feed != Feed.TIMES and _option(group) == VARYING_ORDER:
        return Fault.VARYING_ORDER
    if holds_pairs(group):
        return Fault.PAIR_SKETCH
    if _state(group):
        copy(state, view(_state(group), State), STATE_BYTES)
    fault = _apply_option(state, _option(group), feed)
    if group.fill & USED:
        state.values, state.extras, state.feed = _values(group), _extras(group, feed), feed
        state.pending = state.room = group.fill & USED
    return fault
