"""The scalar functions of pair sketches, which serve a chunk of rows."""

import math

from hq_sql.kernels.duckdb.columns import new_column, open_column, read_numbers
from hq_sql.kernels.duckdb.errors import Call, failed
from hq_sql.kernels.duckdb.linkage import new_text, new_words
from hq_sql.kernels.duckdb.pair_aggregate import new_output
from hq_sql.kernels.duckdb.results import write_numbers, write_sketch
from hq_sql.kernels.duckdb.signals import interruption
from hq_sql.kernels.duckdb.vectors import Column, argument, is_null, read_bytes
from hq_sql.kernels.machine.instructions import address, view
from hq_sql.kernels.machine.language import Doubles, kernel
from hq_sql.kernels.pairs.answers import Reader, ask_pair, derive_sketch, free_reader, new_reader, open_pair
from hq_sql.kernels.sketch.work import Work
from hq_sql.native.constants import PairQuestion
from hq_sql.native.duckdb_api import SKETCHES, STRINGS, VALUES, Id
from hq_sql.native.faults import Fault

X, Y = b"xy"


@kernel
def _read_side(sides: Column, row: int, out: Doubles) -> int:
    """0 for 'x', 1 for 'y' and NaN for NULL."""
    out[0], name = math.nan, new_text()
    if is_null(sides, row):
        return 0
    read_bytes(sides, row, name)
    if name.size != 1 or not X <= name.start[0] <= Y:
        return Fault.SIDE
    out[0] = name.start[0] - X
    return 0


@kernel
def _answer_row(call: Call, sketches: Column, row: int, a: float, b: float, reader: Reader) -> int:
    question, sketch, is_there = call.detail, new_text(), not is_null(sketches, row)
    if is_there:
        read_bytes(sketches, row, sketch)
        fault = open_pair(question, sketch.start, sketch.size, reader)
        if fault:
            return fault
    if question == PairQuestion.MARGIN or question == PairQuestion.GIVEN:
        out = new_output().bytes
        size = derive_sketch(question, a, b, reader, out) if is_there else 0
        return -size if size < 0 else write_sketch(call, call.result, row, out, size)
    answer = view(new_words(), Doubles)
    answer[0] = math.nan
    fault = ask_pair(question, a, b, reader, answer) if is_there else 0
    return fault or write_numbers(call, call.result, Id.DOUBLE, row, 1, answer)


@kernel
def ask_pairs(call: Call, _work: Work) -> int:
    sketches, first, second, points = new_column(), new_column(), new_column(), view(new_words(), Doubles)
    has_side = call.detail == PairQuestion.MARGIN
    has_points = call.detail == PairQuestion.GIVEN or call.detail == PairQuestion.JOINT_CDF
    fault = open_column(call, sketches, argument(call, 0), SKETCHES)
    if has_side or has_points:
        fault = fault or open_column(call, first, argument(call, 1), STRINGS | VALUES * has_points)
    if has_points:
        fault = fault or open_column(call, second, argument(call, 2), STRINGS | VALUES)
    reader = new_reader()
    fault = fault or (0 if address(reader) else Fault.MEMORY.value)
    for row in range(call.rows):
        if fault == 0 and has_side:
            fault = _read_side(first, row, points)
        elif fault == 0 and has_points:
            points[0] = read_numbers(call, first, row, 1, points)[0]
            points[1] = read_numbers(call, second, row, 1, points + 1)[0]
            fault = failed(call)
        fault = fault or _answer_row(call, sketches, row, points[0], points[1], reader) or interruption()
    free_reader(reader)
    return fault
