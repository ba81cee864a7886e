"""What Python calls: each kernel here serves a whole batch of groups or rows.

Columns come as they do to `sketch/exports.py`. Kernels return a `Fault`, or zero.
"""

from hq_sql.kernels.machine.instructions import address
from hq_sql.kernels.machine.language import Bytes, Doubles, Ints, export
from hq_sql.kernels.pairs.answers import ask_pair, derive_sketch, free_reader, new_reader, open_pair
from hq_sql.kernels.pairs.counting import (
    PAIR_STATE_BYTES,
    PairState,
    add_pair_sketch,
    add_pair_state,
    add_pairs,
    release_pair,
)
from hq_sql.kernels.pairs.writing import finish_group_of_pairs, finish_pair
from hq_sql.native.faults import Fault


@export
def pair_state_bytes() -> int:
    return PAIR_STATE_BYTES


@export
def release_pair_state(state: PairState) -> None:
    release_pair(state)


@export
def feed_pairs(state: PairState, xs: Doubles, ys: Doubles, count: int) -> int:
    return add_pairs(state, xs, ys, count)


@export
def feed_pair_sketches(state: PairState, data: Bytes, spans: Ints, count: int) -> int:
    for i in range(count):
        start, stop = spans[2 * i], spans[2 * i + 1]
        fault = add_pair_sketch(state, data + start, stop - start) if start >= 0 else 0
        if fault:
            return fault
    return 0


@export
def feed_pair_state(state: PairState, source: PairState) -> int:
    return add_pair_state(state, source)


@export
def finish_pair_state(state: PairState, out: Bytes) -> int:
    """Write a state's sketch and return its size, or a fault negated."""
    return finish_pair(state, out)


@export
def aggregate_pairs(
    xs: Doubles,
    ys: Doubles,
    data: Bytes,
    sketches: Ints,
    spans: Ints,
    groups: int,
    state: PairState,
    out: Bytes,
    sizes: Ints,
) -> int:
    """One sketch for each group of rows, or of `sketches` if there are any, written end to end.

    A group without rows gets size zero. `state` is an empty one to work in.
    """
    for group in range(groups):
        start, count = spans[2 * group], spans[2 * group + 1] - spans[2 * group]
        if address(sketches):
            fault = feed_pair_sketches(state, data, sketches + 2 * start, count)
        else:
            fault = add_pairs(state, xs + start, ys + start, count)
        size = -fault if fault else finish_group_of_pairs(state, out)
        release_pair(state)
        if size < 0:
            return -size
        out, sizes[group] = out + size, size
    return 0


@export
def answer_pairs(
    question: int,
    data: Bytes,
    spans: Ints,
    a: Doubles,
    b: Doubles,
    rows: int,
    numbers: Doubles,
    out: Bytes,
    sizes: Ints,
) -> int:
    """Ask each row's sketch about that row's a and b: for `numbers`, or else for sketches, end to end."""
    reader = new_reader()
    fault = 0 if address(reader) else Fault.MEMORY
    for row in range(rows):
        start = spans[2 * row]
        if fault or start < 0:
            continue
        fault = open_pair(question, data + start, spans[2 * row + 1] - start, reader)
        if fault == 0 and address(numbers):
            fault = ask_pair(question, a[row], b[row], reader, numbers + row)
        elif fault == 0:
            sizes[row] = derive_sketch(question, a[row], b[row], reader, out)
            out, fault = out + sizes[row], -sizes[row] if sizes[row] < 0 else 0
    free_reader(reader)
    return fault
