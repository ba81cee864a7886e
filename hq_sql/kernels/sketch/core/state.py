"""A sketch being built, and its memory."""

from hq_sql.kernels.machine.instructions import (
    address,
    clear,
    copy,
    free,
    malloc,
    view,
)
from hq_sql.kernels.machine.language import Bytes, Doubles, Struct, kernel
from hq_sql.kernels.sketch.core.records import History, Tally, Totals
from hq_sql.native.constants import MAX_BYTES

BLOCK = 8192  # The most values absorbed at once.
KNOTS = 2560  # The most knots that a tally ever keeps between blocks.
GRID_CELLS = 1536  # The most cells of a grid body, and so the most values that are tried on one.
GRID_ENTRIES = 8 * MAX_BYTES  # The most steps between them, at one bit each.
MOST_BINS = 384  # Of a histogram body.


class State(Struct):
    """A sketch being built. All zeros is an empty one."""

    values: Doubles  # Rows not absorbed yet.
    pending: int
    room: int
    extras: Doubles  # Their weights or times, `room` items further on.
    feed: int
    totals: Totals
    tally: Tally
    block: int  # The tally's memory.
    capacity: int
    joined_size: int  # How many knots were left when cells were last joined.
    final: bool  # About to be written out, so a last block keeps its detail.
    history: History
    held: Bytes  # A merged sketch that may outweigh all the rest, kept as it came. See `merge.py`.
    held_size: int
    held_weight: float
    held_time: float  # When it has that weight, if it decays.


STATE_BYTES = State.nbytes


@kernel
def _lay_out(state: State, block: int, capacity: int) -> None:
    tally = state.tally
    state.block, state.capacity, tally.x = block, capacity, view(block + 63 & -64, Doubles)
    tally.mass = tally.x + capacity
    tally.down = tally.mass + (2 * capacity + 1)
    tally.up = tally.down + capacity
    tally.sealed = view(address(tally.up + capacity), Bytes)


@kernel
def copy_tally(state: State, tally: Tally) -> bool:
    """Copy a scratch tally into the state's own memory. False means there was none."""
    size, own = tally.size, state.tally
    if size > state.capacity:
        capacity = size + 64
        block = malloc(41 * capacity + 72)  # Five doubles and a byte a knot, the last cell, and alignment.
        if block == 0:
            return False
        free(state.block)
        _lay_out(state, block, capacity)
    copy(own.x, tally.x, 8 * size)
    copy(own.mass, tally.mass, 8 * (2 * size + 1))
    copy(own.down, tally.down, 8 * size)
    copy(own.up, tally.up, 8 * size)
    copy(own.sealed, tally.sealed, size)
    own.size = size
    return True


@kernel
def reset(state: State) -> None:
    """Empty a state, but keep its tally's memory."""
    block, capacity = state.block, state.capacity
    free(address(state.values))
    free(address(state.held))
    clear(state, STATE_BYTES)
    _lay_out(state, block, capacity)


@kernel
def release(state: State) -> None:
    """Free a state's memory and leave it empty."""
    free(address(state.values))
    free(state.block)
    free(address(state.held))
    clear(state, STATE_BYTES)
