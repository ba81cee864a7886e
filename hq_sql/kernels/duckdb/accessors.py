"""The scalar functions of sketches. Each serves a chunk of rows, and returns what `errors` says."""

import math

from hq_sql.kernels.duckdb.casts import cast_to_lists, destroy_chunk
from hq_sql.kernels.duckdb.columns import (
    Lists,
    check_shares,
    check_sizes,
    is_listed,
    list_size,
    list_start,
    new_column,
    new_lists,
    open_column,
    open_lists,
    read_numbers,
)
from hq_sql.kernels.duckdb.errors import Call, failed, refuse, refuse_number
from hq_sql.kernels.duckdb.groups import Group, drop_group, merge_sketch, new_group
from hq_sql.kernels.duckdb.helper_threads import finish_group
from hq_sql.kernels.duckdb.linkage import Text, constant, new_text, new_words, same_text
from hq_sql.kernels.duckdb.repeats import fetch_ahead, link_repeats
from hq_sql.kernels.duckdb.results import add_lists, write_lists, write_numbers, write_sketch
from hq_sql.kernels.duckdb.vectors import Column, argument, is_null, items_of, read_bytes, write_null
from hq_sql.kernels.machine.instructions import address, free, malloc, view
from hq_sql.kernels.machine.language import Doubles, Ints, Struct, kernel
from hq_sql.kernels.machine.stack import local
from hq_sql.kernels.pairs.answers import count_pairs
from hq_sql.kernels.pairs.reading import is_pair
from hq_sql.kernels.sketch.answers.questions import ask, open_sketch
from hq_sql.kernels.sketch.exports import distances
from hq_sql.kernels.sketch.fitting.reweight import reweight
from hq_sql.kernels.sketch.work import Work
from hq_sql.native.constants import DEFAULT_CONFIDENCE, MAX_LIST, Feed, Question
from hq_sql.native.duckdb_api import LISTS, NUMBERS, SKETCHES, STRINGS, VALUES, VARIANTS, Id
from hq_sql.native.faults import Fault, Refusal

_ks, _wasserstein = constant("ks"), constant("wasserstein")


class Inquiry(Struct):
    """One kind of question, put to a column of sketches."""

    question: int
    rows: int
    result: int
    sketches: Column
    opened: Text
    points: Doubles  # Scratch: room for a row's list, or four numbers for each row.
    answers: Doubles  # As much again,
    links: Ints  # and again.


_new_inquiry = local(Inquiry, zeroed=True)


@kernel
def _put(inquiry: Inquiry, row: int, points: Doubles, count: int, out: Doubles, work: Work) -> int:
    """Ask a row's sketch, unless it is NULL."""
    if is_null(inquiry.sketches, row):
        return 0
    sketch = inquiry.opened
    start, size = address(sketch.start), sketch.size
    read_bytes(inquiry.sketches, row, sketch)
    if inquiry.question == Question.COUNT and is_pair(sketch.start, sketch.size):
        return count_pairs(sketch.start, sketch.size, out)
    if address(sketch.start) != start or sketch.size != size:
        fault = open_sketch(inquiry.question, sketch.start, sketch.size, work.sketch)
        if fault:
            return fault
    return ask(inquiry.question, points, count, out, work.sketch)


@kernel
def _blank(answers: Doubles, count: int) -> Doubles:
    for i in range(count):
        answers[i] = math.nan
    return answers


@kernel
def _figures(call: Call, inquiry: Inquiry, work: Work) -> int:
    answers, fault = _blank(inquiry.answers, inquiry.rows), 0
    for row in range(inquiry.rows):
        fault = fault or _put(inquiry, row, answers, 0, answers + row, work)
    code = Id.BOOLEAN if inquiry.question == Question.IS_EXACT else Id.DOUBLE
    return fault or write_numbers(call, inquiry.result, code, 0, inquiry.rows, answers)


@kernel
def _ask_run(inquiry: Inquiry, first: int, points: Doubles, each: int, work: Work) -> int:
    """Ask one sketch about the points of all its rows at once, and mark those rows in `links` as done."""
    links, asked, count, row = inquiry.links, inquiry.points + inquiry.rows, 1, inquiry.links[first]
    asked[0] = points[first]
    while row:
        asked[count] = points[row]
        count, row = count + (points[row] != asked[count - 1]), links[row]
    found = _blank(inquiry.answers + each * inquiry.rows, each * count)
    fault, row, at = _put(inquiry, first, asked, count, found, work), first, 0
    while True:
        for i in range(each):
            inquiry.answers[each * row + i] = found[each * at + i]
        later, links[row] = links[row], -1
        if later == 0:
            return fault
        row, at = later, at + (points[later] != points[row])


@kernel
def _at_points(call: Call, inquiry: Inquiry, column: Column, work: Work) -> int:
    """One p or x in each row."""
    question, rows, answers = inquiry.question, inquiry.rows, inquiry.answers
    each = 2 if question == Question.QUANTILE_BOUNDS else 1
    points = read_numbers(call, column, 0, rows, inquiry.points)
    shares = 0 if question == Question.CDF or question == Question.PDF else rows
    fault = check_shares(call, Refusal.P, column, 0, points, shares)
    link_repeats(inquiry.sketches, rows, inquiry.links, inquiry.links + rows)
    for row in range(rows):
        if inquiry.links[row] >= 0:
            fetch_ahead(inquiry.sketches, row, rows, inquiry.links, work.sketch.user)
            fault = fault or _ask_run(inquiry, row, points, each, work)
    if each == 2:
        return fault or write_lists(call, inquiry.result, Id.DOUBLE, 0, rows, 2, answers)
    return fault or write_numbers(call, inquiry.result, Id.DOUBLE, 0, rows, answers)


@kernel
def _trimmed_means(call: Call, inquiry: Inquiry, work: Work) -> int:
    rows, first, second, pair = inquiry.rows, new_column(), new_column(), view(new_words(), Doubles)
    fault = open_column(call, first, argument(call, 1), NUMBERS) or open_column(
        call, second, argument(call, 2), NUMBERS
    )
    if fault:
        return fault
    lows = read_numbers(call, first, 0, rows, inquiry.points)
    highs, answers = read_numbers(call, second, 0, rows, inquiry.points + rows), _blank(inquiry.answers, rows)
    fault = check_shares(call, Refusal.LO, first, 0, lows, rows) or check_shares(
        call, Refusal.HI, second, 0, highs, rows
    )
    for row in range(rows):
        pair[0], pair[1] = lows[row], highs[row]
        if pair[0] < pair[1]:
            fault = fault or _put(inquiry, row, pair, 2, answers + row, work)
        elif pair[0] >= pair[1]:
            fault = fault or refuse(call, Refusal.TRIM, 0, 0)
    return fault or write_numbers(call, inquiry.result, Id.DOUBLE, 0, rows, answers)


@kernel
def _intervals(call: Call, inquiry: Inquiry, work: Work) -> int:
    rows, first, second, pair = inquiry.rows, new_column(), new_column(), view(new_words(), Doubles)
    has_level, answers = call.arguments > 2, _blank(inquiry.answers, 2 * rows)
    fault = open_column(call, first, argument(call, 1), NUMBERS)
    fault = fault or (open_column(call, second, argument(call, 2), NUMBERS) if has_level else 0)
    if fault:
        return fault
    shares = read_numbers(call, first, 0, rows, inquiry.points)
    levels = read_numbers(call, second, 0, rows, inquiry.points + rows) if has_level else shares
    fault = check_shares(call, Refusal.P, first, 0, shares, rows)
    for row in range(rows):
        pair[0], pair[1] = (
            shares[row],
            levels[row] if has_level and not is_null(second, row) else DEFAULT_CONFIDENCE,
        )
        if not 0.0 < pair[1] < 1.0:
            fault = fault or refuse_number(call, Refusal.CONFIDENCE, pair[1])
        elif not math.isnan(pair[0]):
            fault = fault or _put(inquiry, row, pair, 2, answers + 2 * row, work)
    return fault or write_lists(call, inquiry.result, Id.DOUBLE, 0, rows, 2, answers)


@kernel
def _check_edges(call: Call, edges: Doubles, count: int) -> int:
    fault = failed(call) or (refuse(call, Refusal.FEW_EDGES, 0, 0) if count < 2 else 0)
    for i in range(1, 0 if fault else count):
        if not edges[i] >= edges[i - 1]:
            return refuse(call, Refusal.EDGE_ORDER, 0, 0)
    return fault


@kernel
def _answer_list(call: Call, inquiry: Inquiry, row: int, points: Doubles, count: int, work: Work) -> int:
    size = count - (inquiry.question == Question.HISTOGRAM)
    answers, weight = _blank(inquiry.answers, size), view(new_words(), Doubles)
    if not is_null(inquiry.sketches, row):
        fault = _put(inquiry, row, points, count, answers, work)
        if fault:
            return fault
        ask(Question.COUNT, points, 0, weight, work.sketch)
    if not weight[0] > 0.0:
        write_null(call, inquiry.result, row)
        return 0
    start, items = add_lists(call, inquiry.result, row, 1, size), items_of(call, inquiry.result, Id.LIST)
    return failed(call) or write_numbers(call, items, Id.DOUBLE, start, size, answers)


@kernel
def _at_lists(call: Call, inquiry: Inquiry, lists: Lists, work: Work) -> int:
    """A list of p or of edges in each row."""
    binned = inquiry.question == Question.HISTOGRAM
    fault = check_sizes(call, Refusal.MANY_EDGES if binned else Refusal.MANY_QUANTILES, lists, inquiry.rows)
    points, start, count = inquiry.points, -1, -1
    for row in range(inquiry.rows):
        if list_size(lists, row) < 0:
            write_null(call, inquiry.result, row)
            continue
        if fault == 0 and (list_start(lists, row) != start or list_size(lists, row) != count):
            start, count = list_start(lists, row), list_size(lists, row)
            points = read_numbers(call, lists.items, start, count, inquiry.points)
            if binned:
                fault = _check_edges(call, points, count)
            else:
                fault = check_shares(call, Refusal.P, lists.items, start, points, count)
        fault = fault or _answer_list(call, inquiry, row, points, count, work)
    return fault


@kernel
def _at_written_lists(call: Call, inquiry: Inquiry, column: Column, work: Work) -> int:
    """Lists that come as variants, or as strings from clients that cannot pass a list."""
    lists, chunk = new_lists(), view(new_words(), Ints)
    parsed = cast_to_lists(call, column, chunk)
    fault = (
        failed(call)
        or open_lists(call, lists, parsed, LISTS, NUMBERS)
        or _at_lists(call, inquiry, lists, work)
    )
    destroy_chunk(call, chunk[0])
    return fault


@kernel
def _inquire(call: Call, inquiry: Inquiry, work: Work) -> int:
    question, lists = inquiry.question, new_lists()
    if question < Question.QUANTILE:
        return _figures(call, inquiry, work)
    if question == Question.TRIMMED_MEAN:
        return _trimmed_means(call, inquiry, work)
    if question == Question.QUANTILE_INTERVAL:
        return _intervals(call, inquiry, work)
    shares = question == Question.QUANTILE or question == Question.QUANTILE_BOUNDS
    items = (NUMBERS if shares else VALUES) | STRINGS
    whole = LISTS | STRINGS | VARIANTS if question == Question.HISTOGRAM else items | LISTS * shares
    fault = open_lists(call, lists, argument(call, 1), whole, items)
    if question == Question.HISTOGRAM and (lists.rows.code == Id.VARCHAR or lists.rows.code == Id.VARIANT):
        return fault or _at_written_lists(call, inquiry, lists.rows, work)
    if question == Question.HISTOGRAM or is_listed(lists):
        return fault or _at_lists(call, inquiry, lists, work)
    return fault or _at_points(call, inquiry, lists.rows, work)


@kernel
def ask_sketches(call: Call, work: Work) -> int:
    inquiry, room = _new_inquiry(), MAX_LIST + 4 * call.rows
    inquiry.question, inquiry.rows, inquiry.result = call.detail, call.rows, call.result
    inquiry.points = view(malloc(3 * 8 * room), Doubles)
    if address(inquiry.points) == 0:
        return Fault.MEMORY
    inquiry.answers, inquiry.links = inquiry.points + room, view(address(inquiry.points + 2 * room), Ints)
    fault = open_column(call, inquiry.sketches, argument(call, 0), SKETCHES) or _inquire(call, inquiry, work)
    free(address(inquiry.points))
    return fault


@kernel
def _open_pair(call: Call, first: Column, second: Column) -> int:
    return open_column(call, first, argument(call, 0), SKETCHES) or open_column(
        call, second, argument(call, 1), SKETCHES
    )


@kernel
def measure_distances(call: Call, _work: Work) -> int:
    first, second, metrics, a, b = new_column(), new_column(), new_column(), new_text(), new_text()
    spans, area, answer = view(new_words(), Ints), view(new_words(), Ints), view(new_words(), Doubles)
    fault = _open_pair(call, first, second) or open_column(call, metrics, argument(call, 2), STRINGS)
    for row in range(call.rows):
        answer[0] = math.nan
        if fault == 0 and not is_null(metrics, row):
            read_bytes(metrics, row, a)
            area[0] = same_text(a, view(_wasserstein(), Text))
            if not area[0] and not same_text(a, view(_ks(), Text)):
                return refuse(call, Refusal.METRIC, address(a.start), a.size)
            if not is_null(first, row) and not is_null(second, row):
                read_bytes(first, row, a)
                read_bytes(second, row, b)
                spans[1], spans[3] = a.size, b.size
                fault = distances(a.start, spans, b.start, spans + 2, area, 1, answer)
        fault = fault or write_numbers(call, call.result, Id.DOUBLE, row, 1, answer)
    return fault


@kernel
def _merge_row(group: Group, sketches: Column, row: int, work: Work) -> int:
    if is_null(sketches, row):
        return 0
    sketch = new_text()
    read_bytes(sketches, row, sketch)
    return merge_sketch(group, sketch.start, sketch.size, work)


@kernel
def _write_merged(call: Call, row: int, group: Group, work: Work) -> int:
    size = finish_group(group, Feed.SKETCHES, work)
    return -size if size < 0 else write_sketch(call, call.result, row, work.bytes, size)


@kernel
def add_sketches(call: Call, work: Work) -> int:
    first, second, group = new_column(), new_column(), new_group()
    fault = _open_pair(call, first, second)
    for row in range(call.rows):
        fault = fault or _merge_row(group, first, row, work) or _merge_row(group, second, row, work)
        fault = fault or _write_merged(call, row, group, work)
        drop_group(group)
    return fault


@kernel
def merge_lists(call: Call, work: Work) -> int:
    lists, group = new_lists(), new_group()
    fault = open_lists(call, lists, argument(call, 0), LISTS, SKETCHES)
    for row in range(call.rows):
        for i in range(0 if fault else list_size(lists, row)):
            fault = fault or _merge_row(group, lists.items, list_start(lists, row) + i, work)
        fault = fault or _write_merged(call, row, group, work)
        drop_group(group)
    return fault


@kernel
def reweight_sketches(call: Call, work: Work) -> int:
    sketches, factors, sketch, scratch = new_column(), new_column(), new_text(), view(new_words(), Doubles)
    fault = open_column(call, sketches, argument(call, 0), SKETCHES)
    fault = fault or open_column(call, factors, argument(call, 1), NUMBERS)
    for row in range(call.rows):
        size = 0
        if not (fault or is_null(sketches, row) or is_null(factors, row)):
            read_bytes(sketches, row, sketch)
            factor = read_numbers(call, factors, row, 1, scratch)[0]
            size = reweight(sketch.start, sketch.size, factor, work.bytes, work.finishing)
        fault = fault or (-size if size < 0 else write_sketch(call, call.result, row, work.bytes, size))
    return fault
