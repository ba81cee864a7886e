"""One value or one question at a time, as built-in functions of Python.

Each takes the address of a `Live` as a Python int, and a float. It gives a float, which is NaN if it
did nothing, as for any other type: the caller then takes the slow way, with its lock and its errors.
"""

import math
from typing import Annotated

from hq_sql.kernels.machine.instructions import address, atomic_swap, call_c, global_words, view
from hq_sql.kernels.machine.language import Doubles, Ints, Struct, export, inline
from hq_sql.kernels.machine.python import call_for_double, call_with_double, release
from hq_sql.kernels.rolling.adaptive.reader import cdf_at, quantiles_at, read_anew
from hq_sql.kernels.rolling.adaptive.refresh import resume
from hq_sql.kernels.rolling.adaptive.state import Stream
from hq_sql.kernels.rolling.adaptive.stream import set_alpha, take
from hq_sql.kernels.rolling.decayed import Decayed, decayed_quantile, decayed_share, take_decayed
from hq_sql.kernels.rolling.roller import Roller
from hq_sql.native.constants import Method

TAKE, QUANTILE, CDF = range(3)


class Python(Struct):
    """The addresses of CPython's functions and of its float type."""

    as_address: int
    as_double: int
    from_double: int
    float_type: int
    type_offset: int  # Where an object holds its type.
    has_gil: int  # 1 if it lets in one call at a time, which saves an atomic instruction.


class Live(Struct):
    """A stream with a reader that stays ready between calls."""

    busy: Annotated[Ints, 1]  # 1 during a call. Without the GIL, two threads may come at once.
    closed: int  # 1 while Python works on the state.
    stale: int  # 1 if it has done so since the reader was made ready.
    roller: int
    p: Annotated[Doubles, 1]  # The last quantile asked,
    answer: Annotated[Doubles, 1]  # and room for its answer.


LIVE_BYTES = Live.nbytes
_python = global_words("hq_python_floats")


@export
def link_python(
    as_address: int, as_double: int, from_double: int, float_type: int, type_offset: int, has_gil: int
) -> None:
    python = view(_python(), Python)
    python.as_address, python.as_double, python.has_gil = as_address, as_double, has_gil
    python.from_double, python.float_type, python.type_offset = from_double, float_type, type_offset


@export
def live_words() -> int:
    return LIVE_BYTES // 8


@export
def set_up_live(live: Live, roller: Roller, state: Doubles, alpha: float) -> None:
    """Alpha is NaN for a stream that decays by time."""
    roller.stream, roller.reader.p, roller.reader.count = address(state), live.p, 0
    live.roller, live.stale = address(roller), 1
    set_alpha(roller.clock, alpha)


@export
def close_live(live: Live, closed: int) -> None:
    """Keep the built-in functions away from the state, or let them back. The caller keeps the GIL."""
    while atomic_swap(live.busy, 1):
        pass
    live.closed, live.stale = closed, 1
    release(live.busy)


@inline
def _do_decayed(state: Decayed, keep: float, task: int, number: float) -> float:
    if task == TAKE:
        take_decayed(state, number, 1.0 / keep)
        return 0.0
    if state.rows == 0.0:
        return math.nan
    return decayed_share(state, number, 1.0) if task == CDF else decayed_quantile(state, number)


@inline
def _do(live: Live, task: int, number: float) -> float:
    roller = view(live.roller, Roller)
    if (task == TAKE and math.isnan(roller.clock.keep)) or (task == QUANTILE and not 0.0 <= number <= 1.0):
        return math.nan
    if roller.method == Method.DECAYED:
        return _do_decayed(view(roller.stream, Decayed), roller.clock.keep, task, number)
    stream, reader = view(roller.stream, Stream), roller.reader
    if live.stale:
        resume(stream, reader)
        live.stale = 0
    if task == TAKE:
        take(stream, reader, number, roller.clock, 1.0)
        return 0.0
    if stream.rows == 0.0:
        return math.nan
    if task == CDF:
        return cdf_at(stream, reader, int(stream.batch.count), number, 1.0)
    if reader.count == 0 or number != live.p[0]:
        live.p[0], reader.count = number, 1
        read_anew(stream, reader)
    quantiles_at(stream, reader, int(stream.batch.count), 1, live.answer)
    return live.answer[0]


@inline
def _call(task: int, owner: int, argument: int) -> int:
    python, answer = view(_python(), Python), math.nan
    live = view(call_c(python.as_address, (owner,)), Live)
    is_float = view(argument + python.type_offset, Ints)[0] == python.float_type
    number = call_for_double(python.as_double, argument) if is_float else math.nan
    if not math.isnan(number) and (python.has_gil or atomic_swap(live.busy, 1) == 0):
        answer = math.nan if live.closed else _do(live, task, number)
        release(live.busy)
    return int(call_with_double(python.from_double, answer))


@export
def take_one(owner: int, value: int) -> int:
    return _call(TAKE, owner, value)


@export
def quantile_of_one(owner: int, p: int) -> int:
    return _call(QUANTILE, owner, p)


@export
def cdf_of_one(owner: int, value: int) -> int:
    return _call(CDF, owner, value)
