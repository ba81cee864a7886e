"""What Python calls: each kernel here serves a whole batch of groups or rows.

A column of lists or of sketches comes as its flat items with `spans`, a start and a stop for each
row. A null row has a negative start. Kernels return a `Fault`, or zero.
"""

from hq_sql.kernels.machine.instructions import address, copy, greater, load_word
from hq_sql.kernels.machine.language import Bytes, Doubles, Ints, export, kernel
from hq_sql.kernels.machine.stack import local
from hq_sql.kernels.sketch.answers.direct import quantiles_and_reset
from hq_sql.kernels.sketch.answers.distance import distance
from hq_sql.kernels.sketch.answers.questions import ask, open_sketch
from hq_sql.kernels.sketch.answers.recent import same_bytes
from hq_sql.kernels.sketch.core.scratch import Counting, Merging
from hq_sql.kernels.sketch.core.state import STATE_BYTES, State, release
from hq_sql.kernels.sketch.counting.accumulate import FIRST_BUFFER, absorb, append, set_half_life, set_order
from hq_sql.kernels.sketch.counting.merge import add_sketch, add_state
from hq_sql.kernels.sketch.fitting.buckets import sketch_buckets
from hq_sql.kernels.sketch.fitting.cumulative import (
    Cumulative,
    add_bucket,
    falling_edge,
    forget,
    sketch_cumulative,
)
from hq_sql.kernels.sketch.fitting.finish import finish, finish_and_reset
from hq_sql.kernels.sketch.fitting.reweight import reweight
from hq_sql.kernels.sketch.format.encoding import is_empty_sketch
from hq_sql.kernels.sketch.work import Work, borrow, give_back
from hq_sql.native.constants import DEFAULT_ORDER, Feed
from hq_sql.native.faults import Fault

_new_cumulative = local(Cumulative, zeroed=True)


@export
def state_bytes() -> int:
    return STATE_BYTES


@export
def release_state(state: State) -> None:
    release(state)


@export
def feed_rows(
    state: State, feed: int, order: int, half_life: float, values: Doubles, extras: Doubles, count: int
) -> int:
    """Add rows to a state."""
    work = borrow()
    if address(work) == 0:
        return Fault.MEMORY
    fault = set_order(state, order) or set_half_life(state, half_life)
    fault = fault or append(state, values, extras, count, feed, work.counting)
    give_back(work)
    return fault


@kernel
def _feed_sketches(state: State, data: Bytes, spans: Ints, count: int, scratch: Merging) -> int:
    for i in range(count):
        start, stop = spans[2 * i], spans[2 * i + 1]
        fault = add_sketch(state, data + start, stop - start, scratch) if start >= 0 else 0
        if fault:
            return fault
    return 0


@export
def feed_sketches(state: State, data: Bytes, spans: Ints, count: int) -> int:
    """Merge sketches into a state."""
    work = borrow()
    fault = _feed_sketches(state, data, spans, count, work.merging) if address(work) else Fault.MEMORY
    give_back(work)
    return fault


@export
def feed_state(state: State, source: State) -> int:
    """Merge one state into another."""
    work = borrow()
    fault = add_state(state, source, work.merging) if address(work) else Fault.MEMORY
    give_back(work)
    return fault


@export
def finish_state(state: State, out: Bytes) -> int:
    """Write a state's sketch and return its size, or a fault negated."""
    work = borrow()
    size = finish(state, work.bytes, work.finishing) if address(work) else -Fault.MEMORY
    if size > 0:
        copy(out, work.bytes, size)
    give_back(work)
    return size


@kernel
def _absorb_group(
    state: State,
    feed: int,
    order: int,
    half_life: float,
    values: Doubles,
    extras: Doubles,
    count: int,
    scratch: Counting,
) -> int:
    """Fill an empty state with all of a group's rows."""
    state.final = count <= FIRST_BUFFER
    fault = set_order(state, order) or set_half_life(state, half_life)
    return fault or absorb(state, values, extras, count, feed, scratch)


@export
def join_lists(a: Doubles, a_spans: Ints, b: Doubles, b_spans: Ints, rows: int, out: Doubles) -> None:
    """Write each row's two lists end to end."""
    for row in range(rows):
        front, back = a_spans[2 * row + 1] - a_spans[2 * row], b_spans[2 * row + 1] - b_spans[2 * row]
        copy(out, a + a_spans[2 * row], 8 * front)
        copy(out + front, b + b_spans[2 * row], 8 * back)
        out = out + (front + back)


@export
def group_quantiles(values: Doubles, spans: Ints, groups: int, p: Doubles, levels: int, out: Doubles) -> int:
    """Quantiles of each group's default sketch, without writing its bytes and reading them back."""
    work = borrow()
    fault = 0 if address(work) else Fault.MEMORY
    for group in range(groups):
        start, count = spans[2 * group], spans[2 * group + 1] - spans[2 * group]
        if fault or start < 0:
            continue
        final, rows = work.finishing.state, values + start
        fault = _absorb_group(final, Feed.VALUES, DEFAULT_ORDER, 0.0, rows, rows, count, work.counting)
        fault = quantiles_and_reset(fault, final, p, levels, out + group * levels, work.finishing)
    give_back(work)
    return fault


@export
def aggregate(
    feed: int,
    orders: Ints,
    half_lives: Doubles,
    values: Doubles,
    extras: Doubles,
    data: Bytes,
    sketches: Ints,
    spans: Ints,
    groups: int,
    state: State,
    out: Bytes,
    sizes: Ints,
) -> int:
    """One sketch for each group, written end to end. A group without values gets size zero."""
    work = borrow()
    fault = 0 if address(work) else Fault.MEMORY
    for group in range(groups):
        start, count = spans[2 * group], spans[2 * group + 1] - spans[2 * group]
        if fault or start < 0:
            continue
        if feed == Feed.SKETCHES:
            fault = _feed_sketches(state, data, sketches + 2 * start, count, work.merging)
            size = -fault if fault else finish(state, work.bytes, work.finishing)
            release(state)
        else:
            final, order, half_life = work.finishing.state, orders[group], half_lives[group]
            fault = _absorb_group(
                final, feed, order, half_life, values + start, extras + start, count, work.counting
            )
            size = finish_and_reset(fault, final, work.bytes, work.finishing)
        if size < 0:
            fault = -size
        elif not is_empty_sketch(work.bytes):
            copy(out, work.bytes, size)
            out, sizes[group] = out + size, size
    give_back(work)
    return fault


@kernel
def _same_sketch(data: Bytes, spans: Ints, i: int, j: int) -> bool:
    """Whether row i repeats the valid sketch in row j, as a window's or a joined column does."""
    a, b, size = data + spans[2 * i], data + spans[2 * j], spans[2 * i + 1] - spans[2 * i]
    if size != spans[2 * j + 1] - spans[2 * j] or load_word(a + (size - 8)) != load_word(b + (size - 8)):
        return False
    return spans[2 * i] == spans[2 * j] or same_bytes(a, b, size)


@export
def answer(
    question: int,
    data: Bytes,
    sketches: Ints,
    args: Doubles,
    spans: Ints,
    rows: int,
    out: Doubles,
    places: Ints,
) -> int:
    """Ask each row's sketch about that row's arguments, and write from `out[places[row]]` on."""
    work = borrow()
    fault = 0 if address(work) else Fault.MEMORY
    opened = -1
    for row in range(rows):
        start, first = sketches[2 * row], spans[2 * row]
        if fault or start < 0 or first < 0:
            continue
        if opened < 0 or not _same_sketch(data, sketches, row, opened):
            fault, opened = (
                open_sketch(question, data + start, sketches[2 * row + 1] - start, work.sketch),
                row,
            )
        fault = fault or ask(
            question, args + first, spans[2 * row + 1] - first, out + places[row], work.sketch
        )
    give_back(work)
    return fault


@export
def distances(
    a: Bytes, a_spans: Ints, b: Bytes, b_spans: Ints, wasserstein: Ints, rows: int, out: Doubles
) -> int:
    """The distance between the two sketches of each row."""
    work = borrow()
    fault = 0 if address(work) else Fault.MEMORY
    for row in range(rows):
        i, j = a_spans[2 * row], b_spans[2 * row]
        if fault or i < 0 or j < 0:
            continue
        a_size, b_size = a_spans[2 * row + 1] - i, b_spans[2 * row + 1] - j
        fault = distance(a + i, a_size, b + j, b_size, wasserstein[row] != 0, out + row, work.comparing)
    give_back(work)
    return fault


@export
def reweighted(data: Bytes, spans: Ints, factors: Doubles, rows: int, out: Bytes, sizes: Ints) -> int:
    """Each row's sketch with its weights multiplied, written end to end as by `aggregate`."""
    work = borrow()
    size = 0 if address(work) else -Fault.MEMORY
    for row in range(rows):
        start = spans[2 * row]
        if size >= 0 and start >= 0:
            size = sizes[row] = reweight(
                data + start, spans[2 * row + 1] - start, factors[row], work.bytes, work.finishing
            )
            copy(out, work.bytes, greater(size, 0))
            out = out + size
    give_back(work)
    return greater(-size, 0)


@export
def sketch_of_buckets(keys: Ints, under: Doubles, count: int, out: Bytes) -> int:
    """Write the sketch that `sketch_buckets` describes, and return what that does."""
    work = borrow()
    size = sketch_buckets(keys, under, count, work.bytes, work.finishing) if address(work) else -Fault.MEMORY
    if size > 0:
        copy(out, work.bytes, size)
    give_back(work)
    return size


@kernel
def _cumulative_group(le: Doubles, counts: Doubles, count: int, blamed: Doubles, work: Work) -> int:
    rows, fault = _new_cumulative(), 0
    for i in range(count):
        if fault == 0:
            fault, blamed[0] = add_bucket(rows, le[i], counts[i]), le[i]
    size = -fault if fault else sketch_cumulative(rows, work.bytes, work.finishing)
    if size == -Fault.FALLING_COUNT:
        blamed[0] = falling_edge(rows)
    forget(rows)
    return size


@export
def aggregate_buckets(
    le: Doubles, counts: Doubles, spans: Ints, groups: int, out: Bytes, sizes: Ints, blamed: Doubles
) -> int:
    """As `aggregate`, for cumulative buckets. If a fault is one row's, `blamed[0]` gets its `le`."""
    work = borrow()
    size = 0 if address(work) else -Fault.MEMORY
    for group in range(groups):
        start, count = spans[2 * group], spans[2 * group + 1] - spans[2 * group]
        if size >= 0 and start >= 0:
            size = sizes[group] = _cumulative_group(le + start, counts + start, count, blamed, work)
            copy(out, work.bytes, greater(size, 0))
            out = out + size
    give_back(work)
    return greater(-size, 0)
