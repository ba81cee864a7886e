"""Rows into a state: buffering, weights and time decay."""

import math

from hq_sql.kernels.machine.instructions import (
    address,
    clear,
    copy,
    exp2,
    floor,
    free,
    greater,
    lesser,
    malloc,
    pick,
    view,
)
from hq_sql.kernels.machine.language import Doubles, inline, kernel
from hq_sql.kernels.machine.stack import local
from hq_sql.kernels.sketch.core.records import HISTORY_BYTES, Totals
from hq_sql.kernels.sketch.core.scratch import Counting
from hq_sql.kernels.sketch.core.state import BLOCK, State
from hq_sql.kernels.sketch.core.totals import (
    MAX_WEIGHT,
    combine,
    find_moments,
    find_range,
    set_effective_rows,
    whole_weight,
)
from hq_sql.kernels.sketch.counting.tally import add_values
from hq_sql.native.constants import MAX_ORDER, Feed
from hq_sql.native.faults import Fault

# The most rows that wait in a state. The first lot is larger: it takes no more memory than the tally that
# replaces it, and knots chosen from it seldom have to be moved.
FIRST_BUFFER, BUFFER = 4096, 1024
FORGOTTEN = 800.0  # After this many half-lives a weight is zero, well before it turns subnormal.

_new_totals = local(Totals, zeroed=True)


@kernel
def set_order(state: State, order: int) -> int:
    """Ask for an order. The highest asked for wins."""
    state.totals.order = greater(state.totals.order, order)
    return 0 if 1 <= order <= MAX_ORDER else Fault.ORDER


@kernel
def set_half_life(state: State, half_life: float) -> int:
    """Give a state its half-life, zero for none, or check that it has that one."""
    totals = state.totals
    if totals.half_life == half_life:
        return 0
    if totals.half_life > 0.0 or state.pending or state.held_size or whole_weight(totals) > 0.0:
        return Fault.UNEQUAL_HALF_LIVES
    totals.half_life, totals.latest = half_life, -math.inf
    return 0


@kernel
def decay(age: float, half_life: float) -> float:
    halvings = age / half_life
    return exp2(-halvings) if halvings < FORGOTTEN else 0.0


@kernel
def advance(state: State, time: float) -> None:
    """Age a decayed state to `time`, unless it has seen a later one."""
    totals, tally, history = state.totals, state.tally, state.history
    if time <= totals.latest:
        return
    factor = decay(time - totals.latest, totals.half_life)
    totals.fractional |= whole_weight(totals) > 0.0
    set_effective_rows(totals)
    totals.latest = time
    totals.below, totals.above = totals.below * factor, totals.above * factor
    totals.weight *= factor
    history.noise, history.bias = history.noise * factor, history.bias * factor
    history.inherited, history.unlocated = history.inherited * factor, history.unlocated * factor
    if totals.weight < 1.0 / MAX_WEIGHT:
        totals.weight, tally.size, state.joined_size = 0.0, 0, 0
        clear(history, HISTORY_BYTES)
    mass, down, up = tally.mass, tally.down, tally.up
    for i in range(2 * tally.size):
        mass[i] *= factor
    for i in range(tally.size):
        down[i], up[i] = down[i] * factor, up[i] * factor


@kernel
def _weigh_times(state: State, values: Doubles, times: Doubles, count: int, out: Doubles) -> int:
    newest = -math.inf
    for i in range(count):
        if math.isinf(times[i]):
            return Fault.TIME
        if not math.isnan(values[i]):
            newest = greater(times[i], newest)
    advance(state, newest)
    for i in range(count):
        age = state.totals.latest - times[i]
        # A forgotten row still counts in the range, whatever order the rows come in.
        weight = greater(decay(age, state.totals.half_life), exp2(-FORGOTTEN))
        out[i] = 0.0 if math.isnan(age) or math.isnan(values[i]) else weight
    return 0


@kernel
def _sift(
    values: Doubles, weights: Doubles, count: int, out: Doubles, out_weights: Doubles, block: Totals
) -> int:
    """Copy and count the finite values that have weight, and total the rest. -1 for a bad weight."""
    kept = 0
    for i in range(count):
        value, weight = values[i], weights[i]
        if weight < 0.0 or weight == math.inf:
            return -1
        if weight > 0.0 and not math.isnan(value):
            block.fractional |= weight != floor(weight)
            if value == -math.inf:
                block.below += weight
            elif value == math.inf:
                block.above += weight
            else:
                out[kept], out_weights[kept] = value, weight
                kept += 1
    return kept


@kernel
def _kish_rows(values: Doubles, weights: Doubles, count: int) -> float:
    """Of the rows that have a value and a weight."""
    heaviest = total = squares = 0.0
    for i in range(count):
        heaviest = greater(pick(math.isnan(values[i]), 0.0, weights[i]), heaviest)
    for i in range(count):
        weight = greater(pick(math.isnan(values[i]), 0.0, weights[i]) / heaviest, 0.0)  # NaN gives zero.
        total, squares = total + weight, squares + weight * weight
    return total * total / squares if squares > 0.0 else 0.0


@kernel
def _absorb_block(
    state: State, values: Doubles, extras: Doubles, count: int, feed: int, scratch: Counting
) -> int:
    if feed == Feed.SKETCHES:  # The rows of small sketches, whose totals the state has already.
        return add_values(state, values, scratch.ones, count, True, False, scratch)
    block, even = _new_totals(), feed == Feed.VALUES
    weights = scratch.ones if even else extras
    if feed == Feed.TIMES:
        weights = scratch.weights
        fault = _weigh_times(state, values, extras, count, weights)
        if fault:
            return fault
    block.kish_rows = 0.0 if even else _kish_rows(values, weights, count)
    if not (even and find_range(values, count, block)):
        count = _sift(values, weights, count, scratch.values, scratch.weights, block)
        if count < 0:
            return Fault.WEIGHT
        values, weights = scratch.values, scratch.weights
        block.ranged = count > 0 and find_range(values, count, block)
    if count:
        find_moments(values, weights, count, block)
    if even:
        block.kish_rows = whole_weight(block)
    outside = block.low >= state.totals.high or block.high <= state.totals.low
    combine(state.totals, block, 1.0)
    state.history.rows += count
    if not whole_weight(state.totals) <= MAX_WEIGHT:
        return Fault.TOTAL_WEIGHT
    return add_values(state, values, weights, count, even, outside, scratch) if count else 0


@kernel
def absorb(state: State, values: Doubles, extras: Doubles, count: int, feed: int, scratch: Counting) -> int:
    """Add rows at once. `extras` holds their weights or times, as `feed` says."""
    done = 0
    while done < count:
        # The first blocks are small, since most of their values have to be sorted into knots.
        size = lesser(count - done, lesser(greater(3 * done, FIRST_BUFFER), BLOCK))
        fault = _absorb_block(state, values + done, extras + done, size, feed, scratch)
        if fault:
            return fault
        done += size
    return 0


@kernel
def flush(state: State, scratch: Counting) -> int:
    """Absorb the rows that wait in a state."""
    count, state.pending = state.pending, 0
    return absorb(state, state.values, state.extras, count, state.feed, scratch)


@inline
def _has_extras(feed: int) -> bool:
    return feed == Feed.WEIGHTS or feed == Feed.TIMES


@kernel
def _most_rows(state: State) -> int:
    """Small sketches bring hundreds of rows at a time, so theirs keep the larger buffer."""
    return BUFFER if state.tally.size and state.feed != Feed.SKETCHES else FIRST_BUFFER


@kernel
def make_room(state: State, feed: int, coming: int, scratch: Counting) -> int:
    """Make a full buffer take more rows, by growing or flushing it."""
    if state.room >= _most_rows(state):
        fault = flush(state, scratch)
        if fault or state.room <= _most_rows(state):
            return fault
    grown = 2 * state.room if state.room >= BUFFER else 4 * greater(state.room, 16) if state.room else 4
    room = lesser(greater(grown, state.room + coming), _most_rows(state))
    values = view(malloc(8 * room * (1 + _has_extras(feed))), Doubles)
    if address(values) == 0:
        return Fault.MEMORY
    copy(values, state.values, 8 * state.pending)
    if _has_extras(feed):
        copy(values + room, state.extras, 8 * state.pending)
    free(address(state.values))
    state.values, state.extras, state.room, state.feed = values, values + room, room, feed
    return 0


@kernel
def append(state: State, values: Doubles, extras: Doubles, count: int, feed: int, scratch: Counting) -> int:
    """Add rows through the buffer, unless they are many or it holds another kind of feed."""
    if count and state.room and state.feed == Feed.SKETCHES != feed:  # Rows may now come one by one.
        fault = flush(state, scratch)
        free(address(state.values))
        state.values, state.room = view(0, Doubles), 0
        if fault:
            return fault
    if count > _most_rows(state) or (state.room and state.feed != feed):
        return absorb(state, values, extras, count, feed, scratch)
    while count > 0:
        if state.pending == state.room:
            fault = make_room(state, feed, count, scratch)
            if fault:
                return fault
        size = lesser(count, state.room - state.pending)
        copy(state.values + state.pending, values, 8 * size)
        if _has_extras(feed):
            copy(state.extras + state.pending, extras, 8 * size)
        state.pending += size
        values, extras, count = values + size, extras + size, count - size
    return 0
