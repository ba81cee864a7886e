"""An aggregate's memory for one group: rows that wait, and a `State` only once they overflow.

DuckDB holds 16 bytes for each group, enough for one value. More go to a block, which groups share: a
group that is combined into an empty one is not copied, and the prefixes from which DuckDB builds a
DISTINCT window all lie in one block. Of the groups that share a block, only the newest has room to
append, and none may change the block's state. `buffering.py` puts rows in, and combines groups.
"""

from hq_sql.kernels.machine.instructions import (
    address,
    atomic_add,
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
def block_of(group: Group) -> Block:
    """Its block, which may be at address zero."""
    return view(0 if group.fill >> ROOM == 1 else group.payload, Block)


@inline
def values_of(group: Group) -> Doubles:
    return view(pick(group.fill >> ROOM == 1, address(group) + 8, group.payload + BLOCK_BYTES), Doubles)


@inline
def extras_of(group: Group, feed: int) -> Doubles:
    """Its weights or times. Plain values have none, and stand in for them."""
    return values_of(group) + (block_of(group).capacity if feed != Feed.VALUES and group.payload else 0)


@inline
def state_of(group: Group) -> int:
    return block_of(group).state if address(block_of(group)) else 0


@inline
def option_of(group: Group) -> float:
    return block_of(group).option if address(block_of(group)) else 0.0


@kernel
def group_cost(group: Group) -> int:
    """The work of finishing a group, in rows. A state costs about what a full buffer does."""
    return (group.fill & USED) + (BUFFER if state_of(group) else 0)


@kernel
def _free_state(state: int) -> None:
    if state:
        release(view(state, State))
        free_pair_state(view(state, Contents).pairs)
        free(state)


@kernel
def drop_group(group: Group) -> None:
    """Leave a group empty, and free its block unless others use it."""
    block = block_of(group)
    if address(block) and (block.users == 1 or atomic_add(view(address(block), Ints), -1) == 1):
        _free_state(block.state)
        free_piece(address(block))
    group.fill = group.payload = 0


@kernel
def _own_pairs(contents: Contents) -> int:
    contents.pairs = contents.pairs or new_pair_state()
    return 0 if contents.pairs else Fault.MEMORY


@kernel
def add_contents(target: State, source: State, feed: int, work: Work) -> int:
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
def move_group(group: Group, capacity: int, feed: int, work: Work) -> int:
    """Give a group a new block of its own."""
    used, old, paired = group.fill & USED, block_of(group), feed != Feed.VALUES
    block = view(cut_piece(work.cutter, BLOCK_BYTES + 8 * capacity * (1 + paired)), Block)
    if address(block) == 0:
        return Fault.MEMORY
    block.users, block.capacity, block.option, block.state = 1, capacity, option_of(group), state_of(group)
    if block.state and old.users == 1:
        old.state = 0
    elif block.state:
        block.state = calloc(CONTENTS_BYTES, 1)
        clone = view(block.state, State)
        fault = add_contents(clone, view(old.state, State), feed, work) if block.state else Fault.MEMORY.value
        if fault:
            _free_state(block.state)
            free_piece(address(block))
            return fault
    values = view(address(block) + BLOCK_BYTES, Doubles)
    copy(values, values_of(group), 8 * used)
    copy(values + capacity, extras_of(group, feed), 8 * used * paired)
    drop_group(group)
    group.fill, group.payload = used | capacity << ROOM, address(block)
    return 0


@kernel
def _own(group: Group, feed: int, work: Work) -> int:
    """See that a group has a block, and shares it with no other."""
    block = block_of(group)
    if address(block) and block.users == 1:
        return 0
    return move_group(group, 0 if feed == Feed.SKETCHES else greater(group.fill & USED, 2), feed, work)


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
def own_state(group: Group, feed: int, work: Work) -> int:
    """See that a group has a state that it may change."""
    fault = _own(group, feed, work)
    if fault:
        return fault
    block = block_of(group)
    if block.state == 0:
        block.state = calloc(CONTENTS_BYTES, 1)
    return _apply_option(view(block.state, State), block.option, feed) if block.state else Fault.MEMORY.value


@kernel
def set_option(group: Group, option: float, feed: int, work: Work) -> int:
    """Give a group a half-life or an order, which all its rows must agree on."""
    old = option_of(group)
    if old != 0.0 and old != option:
        if feed == Feed.TIMES:
            return Fault.UNEQUAL_HALF_LIVES
        option = VARYING_ORDER
    if option == old:
        return 0
    fault = _own(group, feed, work)
    if fault == 0:
        block_of(group).option = option
    return fault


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
    fault = own_state(group, Feed.SKETCHES, work)
    if fault:
        return fault
    contents = view(state_of(group), Contents)
    if is_pair(data, size):
        return _own_pairs(contents) or add_pair_sketch(view(contents.pairs, PairState), data, size)
    contents.has_plain = True
    return add_sketch(contents.state, data, size, work.merging)


@inline
def holds_pairs(group: Group) -> bool:
    return state_of(group) != 0 and view(state_of(group), Contents).pairs != 0


@kernel
def finish_pairs(group: Group, out: Bytes) -> int:
    """Write the merge of a group of pair sketches. Return its size, 0 if empty, or a fault negated."""
    contents = view(state_of(group), Contents)
    return (
        -Fault.MIXED_SKETCHES
        if contents.has_plain
        else finish_group_of_pairs(view(contents.pairs, PairState), out)
    )


@kernel
def borrow_state(group: Group, feed: int, state: State) -> int:
    """Make a zeroed state stand for all of a group, to be read but neither changed nor released."""
    if feed != Feed.TIMES and option_of(group) == VARYING_ORDER:
        return Fault.VARYING_ORDER
    if holds_pairs(group):
        return Fault.PAIR_SKETCH
    if state_of(group):
        copy(state, view(state_of(group), State), STATE_BYTES)
    fault = _apply_option(state, option_of(group), feed)
    if group.fill & USED:
        state.values, state.extras, state.feed = values_of(group), extras_of(group, feed), feed
        state.pending = state.room = group.fill & USED
    return fault
