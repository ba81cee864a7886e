"""Open a pair sketch, then ask it any number of questions. Every engine comes through here."""

import math
from typing import Annotated

from hq_sql.kernels.machine.instructions import (
    address,
    clamp,
    clear,
    copy,
    floor,
    free,
    greater,
    lesser,
    malloc,
    view,
    wrapping_sub,
)
from hq_sql.kernels.machine.language import Bytes, Doubles, Struct, kernel
from hq_sql.kernels.machine.search import last_at_most
from hq_sql.kernels.pairs.cells import cell_trend, corner, share_of_cell, trend
from hq_sql.kernels.pairs.correlation import correlation
from hq_sql.kernels.pairs.margins import (
    NEAR,
    MarginState,
    add_values,
    ask_margin,
    cell_end,
    find_rounded,
    finish_margin,
    fraction,
    is_rounded,
    key_of,
    margin_figure,
    release_margin,
    step,
    values_at,
    write_estimate,
)
from hq_sql.kernels.pairs.reading import read_head, read_pair
from hq_sql.kernels.pairs.records import MAX_STRIPS, Axis, Margin, Opened, Rounded
from hq_sql.kernels.pairs.sampling import is_missed, rank_within, value_within
from hq_sql.native.constants import PAIR_BYTES, PairQuestion, Question
from hq_sql.native.faults import Fault

PARTS = 8  # A conditional CDF is straight within each such part of a strip.
LEVELS = 4096  # More than the values that stand for the rows of a stretch.


class Reader(Struct):
    """The sketch that was opened last, and scratch for its answers."""

    size: int  # Zero if none is open.
    has_table: bool
    bytes: Annotated[Bytes, PAIR_BYTES]
    asked: Annotated[Doubles, 1]
    found: Annotated[Doubles, 1]
    state: MarginState
    below: Annotated[Doubles, PARTS * MAX_STRIPS + 1]  # A stretch's weight below each part of y.
    column_sums: Annotated[Doubles, MAX_STRIPS]
    y_trends: Annotated[Doubles, MAX_STRIPS]
    places: Annotated[Doubles, LEVELS]  # On y, in strips.
    shares: Annotated[Doubles, LEVELS]
    values: Annotated[Doubles, LEVELS]
    weights: Annotated[Doubles, LEVELS]
    x_rounded: Rounded
    y_rounded: Rounded
    opened: Opened


READER_BYTES, STATE_BYTES = Reader.nbytes, MarginState.nbytes


@kernel
def new_reader() -> Reader:
    """At address zero if there is no memory. `free_reader` takes either."""
    reader = view(malloc(READER_BYTES), Reader)
    if address(reader):
        reader.size = 0
        clear(reader.state, STATE_BYTES)
    return reader


@kernel
def free_reader(reader: Reader) -> None:
    free(address(reader))


@kernel
def open_pair(question: int, data: Bytes, size: int, reader: Reader) -> int:
    """Check a sketch, and read what a question needs of it, unless it is open already."""
    needs_table, differ = question > PairQuestion.MARGIN, int(size != reader.size or size == 0)
    for i in range(0 if differ else size):
        differ |= data[i] ^ reader.bytes[i]
    if differ == 0 and (reader.has_table or not needs_table):
        return 0
    if size <= PAIR_BYTES:
        copy(reader.bytes, data, size)
        data = reader.bytes
    opened, table = reader.opened, reader.opened.table
    fault = read_pair(data, size, opened) if needs_table else read_head(data, size, opened)
    if needs_table and not (fault or opened.exact):
        fault = find_rounded(opened.x, reader.x_rounded) or find_rounded(opened.y, reader.y_rounded)
        for j in range(table.y.size):
            reader.y_trends[j] = trend(table.cells, table.y, table.x, j)
    reader.size, reader.has_table = 0 if fault else size, needs_table
    return fault


@kernel
def _is_in_table(axis: Axis, value: float) -> bool:
    """Whether the table knows a value, or tells it from others that differ only in their last bits.

    A lone tie that near does not count, since it may be the value itself, as a margin rounded it.
    """
    key, ties, found = key_of(value), 0, False
    for k in range(axis.size):
        is_tie = axis.low[k] == axis.high[k]
        if is_tie and -NEAR < wrapping_sub(key_of(axis.low[k]), key) < NEAR:
            ties, found = ties + 1, found or axis.low[k] == value
        if not (is_tie and axis.low[k] == axis.upper[k]):
            found |= -NEAR < wrapping_sub(key_of(axis.upper[k]), key) < NEAR
    return found or ties > 1


@kernel
def _place_of_share(axis: Axis, share: float) -> float:
    rest, k = share * axis.total, 0
    while k < axis.size - 1 and rest > axis.weight[k]:
        rest, k = rest - axis.weight[k], k + 1
    return k + lesser(rest / axis.weight[k], 1.0)


@kernel
def _place(axis: Axis, margin: Margin, rounded: Rounded, value: float, side: int, reader: Reader) -> float:
    """How many strips lie up to a value, with a fraction for the one that it cuts. NaN on a fault.

    On side -1 the value's own rows are left out. A tie that the margin has rounded may be stored on either
    side of its value, so all the rows in the value's cell count as its own.
    """
    is_tie = is_rounded(rounded, value) and not _is_in_table(axis, value)
    value = cell_end(rounded, value, side) if is_tie else value
    value = reader.asked[0] = step(value, -1) if side < 0 else value
    if ask_margin(margin, Question.CDF, reader.asked, 1, reader.found):
        return math.nan
    if is_tie:
        return _place_of_share(axis, reader.found[0])
    k = last_at_most(axis.upper, axis.size, step(value, -1)) + (axis.upper[0] < value)
    low, high, share, ranks = axis.low[k], axis.high[k], reader.found[0], axis.ranks
    if not low <= value < high:
        return k + 1.0 * (value >= high)
    if is_missed(axis, k):
        return k + fraction(low, high, value)
    return k + clamp((share - ranks[k]) / greater(ranks[k + 1] - ranks[k], 1e-300), 0.0, 1.0)


@kernel
def _add_below(opened: Opened, x_place: float, sign: float, reader: Reader) -> None:
    """Add the weight below a place on x to each part of each strip of y, one place on in `reader.below`."""
    table, sums, cut = opened.table, reader.column_sums, lesser(int(x_place), opened.table.x.size - 1)
    width, x_trend, row_sum = table.y.size, trend(table.cells, table.x, table.y, cut), 0.0
    clear(sums, 8 * width)
    for i in range(cut):
        for j in range(width):
            sums[j] += table.cells[i * width + j]
    for j in range(width):
        cell, y_trend, strip, done = table.cells[cut * width + j], reader.y_trends[j], table.y.weight[j], 0.0
        s = share_of_cell(x_place - cut, x_trend, row_sum, cell, table.x.weight[cut])
        for part in range(1, PARTS + 1):
            upto = sums[j] * share_of_cell(part / PARTS, y_trend, 0.0, sums[j], strip)
            t = share_of_cell(part / PARTS, y_trend, sums[j], cell, strip)
            upto += cell * corner(s, t, cell_trend(x_trend, y_trend))
            reader.below[PARTS * j + part] += sign * (upto - done)
            done = upto
        row_sum += cell


@kernel
def _stretch_weights(opened: Opened, start: float, stop: float, reader: Reader) -> float:
    """Fill `reader.below` for the rows between two places on x, and return their weight."""
    below, parts = reader.below, PARTS * opened.table.y.size
    clear(below, 8 * (parts + 1))
    _add_below(opened, stop, 1.0, reader)
    if start > 0.0:
        _add_below(opened, start, -1.0, reader)
    for i in range(parts):
        below[i + 1] = below[i] + greater(below[i + 1], 0.0)
    return below[parts]


@kernel
def _joint_cdf(opened: Opened, x: float, y: float, reader: Reader, out: Doubles) -> int:
    if opened.exact:
        inside = 0
        for i in range(int(opened.count)):
            inside += (opened.xs[i] <= x) & (opened.ys[i] <= y)
        out[0] = inside / opened.count
        return 0
    table = opened.table
    x_place = _place(table.x, opened.x, reader.x_rounded, x, 1, reader)
    y_place = PARTS * _place(table.y, opened.y, reader.y_rounded, y, 1, reader)
    if math.isnan(x_place + y_place):
        return Fault.MEMORY
    _stretch_weights(opened, 0.0, x_place, reader)
    part = lesser(int(y_place), PARTS * table.y.size - 1)
    low, high = reader.below[part], reader.below[part + 1]
    out[0] = clamp((low + (y_place - part) * (high - low)) / table.total, 0.0, 1.0)
    return 0


@kernel
def ask_pair(question: int, a: float, b: float, reader: Reader, out: Doubles) -> int:
    """A number from the open sketch. `out` must hold NaN, which stays where there is no answer."""
    opened = reader.opened
    if question == PairQuestion.COUNT:
        out[0] = opened.count
    elif question != PairQuestion.JOINT_CDF:
        out[0] = correlation(opened, question == PairQuestion.KENDALL)
    elif not (math.isnan(a) or math.isnan(b)):
        return _joint_cdf(opened, a, b, reader, out)
    return 0


@kernel
def _write_values(values: Doubles, count: int, reader: Reader, out: Bytes) -> int:
    fault = add_values(reader.state, values, count)
    return -fault if fault else finish_margin(reader.state, out) if count else 0


@kernel
def _write_margin(is_y: bool, reader: Reader, out: Bytes) -> int:
    opened = reader.opened
    if opened.exact:
        return _write_values(opened.ys if is_y else opened.xs, int(opened.count), reader, out)
    margin = opened.y if is_y else opened.x
    copy(out, margin.data, margin.size)
    return margin.size


@kernel
def _write_stretch(opened: Opened, weight: float, reader: Reader, out: Bytes) -> int:
    """A sketch of the weight in `reader.below`, from values that stand for ever fewer rows in its tails."""
    rows = floor(weight / opened.table.total * opened.count + 0.5)
    parts, axis, count, done = PARTS * opened.table.y.size, opened.table.y, 0, 0.0
    while done < rows and count < LEVELS:
        fair = clamp(0.02 * lesser(done, rows - done), 1e-6 * rows, rows / 1500)
        taken = clamp(floor(fair), 1.0, rows - done)
        rank = (done + 0.5 * taken) / rows * weight
        part = last_at_most(reader.below, parts, rank)
        within = clamp((rank - reader.below[part]) / (reader.below[part + 1] - reader.below[part]), 0.0, 1.0)
        place = reader.places[count] = (part + lesser(within, 0.999999)) / PARTS
        reader.shares[count], reader.weights[count] = (
            rank_within(axis, int(place), place - floor(place)),
            taken,
        )
        count, done = count + 1, done + taken
    if count == 0:
        return 0
    fault = values_at(opened.y, reader.shares, count, reader.values)
    for i in range(count):
        place = reader.places[i]
        reader.values[i] = value_within(axis, int(place), place - floor(place), reader.values[i])
    return (
        -fault if fault else write_estimate(reader.state, reader.values, reader.weights, count, opened.y, out)
    )


@kernel
def _write_given(low: float, high: float, reader: Reader, out: Bytes) -> int:
    opened, count = reader.opened, 0
    if opened.exact:
        for i in range(int(opened.count)):
            reader.values[count] = opened.ys[i]
            count += low <= opened.xs[i] <= high
        return _write_values(reader.values, count, reader, out)
    table = opened.table
    start = 0.0 if low == -math.inf else _place(table.x, opened.x, reader.x_rounded, low, -1, reader)
    stop = _place(table.x, opened.x, reader.x_rounded, high, 1, reader)
    if math.isnan(start + stop):
        return -Fault.MEMORY
    if low <= margin_figure(opened.x, Question.MIN) and high >= margin_figure(opened.x, Question.MAX):
        return _write_margin(True, reader, out)
    return (
        _write_stretch(opened, _stretch_weights(opened, start, stop, reader), reader, out)
        if stop > start
        else 0
    )


@kernel
def derive_sketch(question: int, a: float, b: float, reader: Reader, out: Bytes) -> int:
    """Write an ordinary sketch from the open one: margin a, which is 0 or 1, or y given x from a to b.

    Return its size, zero if it has no rows, or a fault negated.
    """
    if math.isnan(a) or math.isnan(b):
        return 0
    if question == PairQuestion.MARGIN:
        size = _write_margin(a != 0.0, reader, out)
    else:
        size = _write_given(a, b, reader, out) if a <= b else -Fault.STRETCH
    release_margin(reader.state)
    return size


@kernel
def count_pairs(data: Bytes, size: int, out: Doubles) -> int:
    """The number of rows in a pair sketch."""
    reader = new_reader()
    fault = open_pair(PairQuestion.COUNT, data, size, reader) if address(reader) else Fault.MEMORY.value
    fault = fault or ask_pair(PairQuestion.COUNT, 0.0, 0.0, reader, out)
    free_reader(reader)
    return fault
