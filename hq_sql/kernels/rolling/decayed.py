"""The decayed method: the inverse of the exponentially weighted CDF of a stream's values.

The state is a sorted list of weighted values, and a block of rows that wait to be merged into it. Nothing
decays from row to row. Instead each row weighs more than the one before, and all weights are scaled down
when the block is merged. That merge also joins light neighbours, as a t-digest does, but keeps the
heaviest one's value in place of their mean. So every answer is a value that occurred.

Weights are integers, whose sums do not depend on their order. That is why a walk along a whole block and
a search for one row give the same answer, and so why answers do not depend on batching.
"""

import math
from typing import Annotated

from hq_sql.kernels.machine.instructions import bits_of, clamp, clear, exp2, from_bits, greater, lesser, pick
from hq_sql.kernels.machine.int64x16 import SUMS, add_from, load_sums, sums_below
from hq_sql.kernels.machine.language import Doubles, Ints, Struct, inline, kernel
from hq_sql.kernels.machine.search import last_at_most
from hq_sql.kernels.machine.sort import sort_into
from hq_sql.kernels.machine.stack import local
from hq_sql.kernels.rolling.search import count_below

ENTRIES = 640  # Over the most that the limits on joined weights can leave.
BLOCK = 256
SCALED_TOTAL, MOST_TOTAL = 2.0**42, 2.0**62  # The total weight just after it is scaled down, and its limit.
# Joined values hold at most this share of the weight, and an eighth of the weight beyond them in a tail.
JOINED_SHARE, TAIL_SHIFT = 0.006, 3
HEAVY_SHARE = 0.01  # They may hold as much as the newest row, up to this: few ranks then fall among them.
# So much may be joined anywhere, so that old extremes go: a share of the total, and of a recent row.
NEGLIGIBLE, NEGLIGIBLE_ROW = 2.0**-20, 1 / 16


class Decayed(Struct):
    """A stream's state, all zeros until it has a value."""

    rows: float
    time: float  # The latest one.
    least: float  # The range of all values.
    most: float
    origin: float  # A row at this time has the weight `unit`.
    unit: float  # Without times, the weight of the last row.
    total: int
    size: int
    waiting: int
    values: Annotated[Doubles, ENTRIES + 8]  # In rising order,
    through: Annotated[Ints, ENTRIES]  # with the weight up to and at each.
    block_values: Annotated[Doubles, BLOCK]
    block_weights: Annotated[Ints, BLOCK]


class Merged(Struct):
    """The list and the block in one order. Equal values share a slot, and leave empty slots after it."""

    size: int
    values: Annotated[Doubles, ENTRIES + BLOCK]
    weights: Annotated[Ints, ENTRIES + BLOCK + SUMS]  # Those of the list alone, and then zeros.
    slots: Annotated[Ints, BLOCK]  # Of the block's rows.


class _Order(Struct):
    sorted_block: Annotated[Doubles, BLOCK + 8]
    sorting: Annotated[Doubles, BLOCK]
    in_list: Annotated[Ints, BLOCK]  # How many of the list's values lie below each row's.
    arrivals: Annotated[Ints, ENTRIES + 2]  # How many more rows lie below each than below the last.


class _Stretch(Struct):
    """The few slots around a quantile."""

    start: int
    below: int  # The weight before them,
    through: Annotated[Ints, SUMS]  # and that up to and at each.


DECAYED_BYTES = Decayed.nbytes
new_merged, _order, _stretch = local(Merged), local(_Order), local(_Stretch)


@kernel
def merge_block(state: Decayed, merged: Merged) -> None:
    size, waiting, block, order = state.size, state.waiting, state.block_values, _order()
    sort_into(block, waiting, order.sorted_block, order.sorting)
    count_below(order.sorted_block, waiting, block, waiting, merged.slots)
    count_below(state.values, size, block, waiting, order.in_list)
    merged.size = size + waiting
    clear(merged.weights, 8 * (merged.size + SUMS))
    clear(order.arrivals, 8 * (size + 2))
    for i in range(waiting):
        passed = order.in_list[i]
        slot = merged.slots[i] = merged.slots[i] + passed
        merged.values[slot] = block[i]
        order.arrivals[passed + (bits_of(state.values[passed]) == bits_of(block[i]))] += 1
    arrived = below = 0
    for k in range(size):
        arrived += order.arrivals[k]
        merged.values[k + arrived], merged.weights[k + arrived] = state.values[k], state.through[k] - below
        below = state.through[k]


@kernel
def compact(state: Decayed, merged: Merged) -> None:
    """Make the list of `merged`, which this uses up, joining light neighbours.

    A light value tends to join the one met before it, so the blocks take turns in direction.
    """
    values, weights, total = merged.values, merged.weights, state.total
    for i in range(state.waiting):
        weights[merged.slots[i]] += state.block_weights[i]
    most = int(
        clamp(state.block_weights[greater(state.waiting - 1, 0)], JOINED_SHARE * total, HEAVY_SHARE * total)
    )
    least = lesser(int(NEGLIGIBLE * total + NEGLIGIBLE_ROW * state.block_weights[0]), most >> 4)
    step, first = (-1, merged.size - 1) if int(state.rows / BLOCK) & 1 else (1, 0)
    last, start, passed, heaviest, value = first, 0, 0, 0, 0
    for i in range(merged.size):
        weight = weights[first + step * i]
        limit = lesser(most, least + (lesser(passed, total - passed - weight) >> TAIL_SHIFT))
        apart = (passed + weight - start > limit) & (weight > 0) & (passed > 0)
        last, start = pick(apart, last + step, last), pick(apart, passed, start)
        chosen = apart | (weight > heaviest)
        heaviest, value = (
            pick(chosen, weight, heaviest),
            pick(chosen, bits_of(values[first + step * i]), value),
        )
        passed += weight
        values[last], weights[last] = from_bits(value), passed - start
    lowest, through = lesser(first, last), 0
    state.size, state.waiting = lesser(abs(last - first) + 1, ENTRIES) if passed else 0, 0
    for k in range(state.size):
        through += weights[lowest + k]
        state.values[k], state.through[k] = values[lowest + k], through


@inline
def weight_at(state: Decayed, time: float, half_life: float) -> float:
    return float(state.unit * exp2((time - state.origin) / half_life))


@inline
def has_room(state: Decayed, weight: float) -> bool:
    return state.waiting < BLOCK and state.total + weight < MOST_TOTAL and state.rows > 0.0


@kernel
def scale_down(state: Decayed, weight: float) -> float:
    """Scale a list without a block, so that a row of this weight fits. Gives the row's new weight.

    An infinite weight leaves nothing of the past.
    """
    scale = SCALED_TOTAL / (state.total + weight) if state.size else 0.0
    for k in range(state.size):
        state.through[k] = int(state.through[k] * scale)
    state.total = int(state.total * scale)
    if scale > 0.0:
        return weight * scale
    state.size, state.least, state.most = 0, math.inf, -math.inf
    return SCALED_TOTAL


@inline
def _whole(weight: float) -> int:
    return int(weight) + 1


@inline
def append(state: Decayed, value: float, weight: float) -> None:
    """Add a row to a block that has room."""
    whole, value = _whole(weight), value + 0.0  # -0 becomes the 0 that it ties with.
    state.block_values[state.waiting], state.block_weights[state.waiting] = value, whole
    state.waiting += 1
    state.total += whole
    state.rows += 1.0
    state.least, state.most = lesser(value, state.least), greater(value, state.most)


@kernel
def append_run(state: Decayed, values: Doubles, count: int, growth: float) -> int:
    """`append` for as many values as fit and are not NaN, each `growth` times as heavy. Returns how many."""
    block, weights = state.block_values + state.waiting, state.block_weights + state.waiting
    count, done = lesser(count, BLOCK - state.waiting), 0
    unit, total, least, most = state.unit, state.total, state.least, state.most
    while done < count and total + unit * growth < MOST_TOTAL and not math.isnan(values[done]):
        unit, value = unit * growth, values[done] + 0.0
        block[done], weights[done] = value, _whole(unit)
        total, done = total + _whole(unit), done + 1
        if not least <= value <= most:
            least, most = lesser(value, least), greater(value, most)
    state.unit, state.total, state.least, state.most = unit, total, least, most
    state.rows += done
    state.waiting += done
    return done


@kernel
def take_decayed(state: Decayed, value: float, growth: float) -> None:
    """Take one value that is not NaN, which weighs `growth` times the one before."""
    weight = state.unit * growth
    if not has_room(state, weight):
        merged = new_merged()
        merge_block(state, merged)
        compact(state, merged)
        weight = scale_down(state, weight)
    state.unit = weight
    append(state, value, weight)


@inline
def _target(p: float, total: int) -> int:
    """The weight that the values up to a quantile must reach."""
    return int(lesser(greater(math.ceil(p * total), 1), total))


@inline
def _find_stretch(weights: Ints, start: int, below: int, target: int, out: _Stretch) -> None:
    """The one around the slot that reaches `target`, searching from a slot with the weight `below` it."""
    while below + weights[start] < target:
        below, start = below + weights[start], start + 1
    while below >= target:
        below, start = below - weights[start - 1], start - 1
    for _ in range(lesser(start, SUMS // 2)):
        below, start = below - weights[start - 1], start - 1
    out.start, out.below = start, below
    for k in range(SUMS):
        below += weights[start + k]
        out.through[k] = below


@kernel
def walk_quantiles(
    state: Decayed, merged: Merged, p: float, first: int, places: Ints, out: Doubles, stride: int
) -> None:
    """The quantile after each row i of the block from `first` on, written to out[places[i] * stride].

    A quantile moves a few slots at a time, so only a short stretch of the cumulative weights is kept up
    to date, in a vector. `merged` is left as it was.
    """
    weights, slots, added, stretch = merged.weights, merged.slots, state.block_weights, _stretch()
    total = state.through[state.size - 1] if state.size else 0
    for i in range(first):
        weights[slots[i]] += added[i]
        total += added[i]
    clear(stretch.through, 8 * SUMS)
    start, below, sums, placed = 0, 0, load_sums(stretch.through), False
    for i in range(first, state.waiting):
        slot, weight = slots[i], added[i]
        weights[slot] += weight
        total += weight
        below += pick(slot < start, weight, 0)
        sums, target = add_from(sums, slot - start, weight), _target(p, total)
        k = sums_below(sums, target)
        if k == SUMS or below >= target or not placed:
            _find_stretch(weights, start, below, target, stretch)
            start, below, sums, placed = stretch.start, stretch.below, load_sums(stretch.through), True
            k = sums_below(sums, target)
        out[places[i] * stride] = merged.values[start + k]
    for i in range(state.waiting):
        weights[slots[i]] -= added[i]


@inline
def _block_weight(state: Decayed, value: float) -> int:
    values, weights, weight = state.block_values, state.block_weights, 0
    for i in range(state.waiting):
        weight += weights[i] & -int(values[i] <= value)
    return weight


@kernel
def decayed_share(state: Decayed, value: float, tied: float) -> float:
    """The share of the weight below a value, plus `tied` times the share at it."""
    k = last_at_most(state.values, state.size, value)
    before = state.through[k - 1] if k else 0
    below = state.through[k] if state.size and state.values[k] < value else before
    through = state.through[k] if state.size and state.values[k] <= value else before
    values, weights = state.block_values, state.block_weights
    for i in range(state.waiting):
        below += weights[i] & -int(values[i] < value)
        through += weights[i] & -int(values[i] <= value)
    return lesser((below + tied * (through - below)) / state.total, 1.0)


@kernel
def decayed_quantile(state: Decayed, p: float) -> float:
    if p == 0.0 or p == 1.0:
        return state.most if p else state.least
    target, low, high = _target(p, state.total), 0, state.size
    while low < high:
        k = (low + high) >> 1
        reached = state.through[k] + _block_weight(state, state.values[k]) >= target
        low, high = pick(reached, low, k + 1), pick(reached, k, high)
    # The answer is that value of the list, or a row of the block that lies between it and the one before.
    answer = state.values[low] if low < state.size else math.inf
    floor, missing = (state.values[low - 1], target - state.through[low - 1]) if low else (-math.inf, target)
    for i in range(state.waiting):
        value = state.block_values[i]
        if (floor <= value) & (value < answer):
            if _block_weight(state, value) >= missing:
                answer = value
            else:
                floor = value
    return answer
