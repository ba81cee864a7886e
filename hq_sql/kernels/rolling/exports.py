"""What Python calls: rows through many streams, questions to one, and the layout of a state."""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np

from hq_sql.kernels.machine.instructions import INT, address, view
from hq_sql.kernels.machine.language import Bytes, Doubles, Ints, StructType, export, kernel
from hq_sql.kernels.rolling.adaptive.reader import cdf_at, pdf_at, quantiles_at
from hq_sql.kernels.rolling.adaptive.refresh import resume
from hq_sql.kernels.rolling.adaptive.state import Stream
from hq_sql.kernels.rolling.decayed import Decayed, decayed_quantile, decayed_share
from hq_sql.kernels.rolling.roller import Roller, restart, roll_rows, state_words
from hq_sql.native.constants import Method, Question


def _fields(struct: Any, prefix: str = "") -> Iterator[str]:
    for name, field in struct.fields.items():
        if isinstance(field.kind, StructType):
            yield from _fields(field.kind, f"{prefix}{name}.")
        else:
            item = getattr(field.kind, "dtype", field.kind)
            yield f"{prefix}{name}:{field.length or ''}{'i8' if item == INT else 'f8'}"


_ADAPTIVE, _DECAYED = (
    np.frombuffer(" ".join(_fields(s.native)).encode(), np.uint8) for s in (Stream, Decayed)
)


@export
def state_fields(method: int, out: Bytes) -> int:
    """A state's fields in their order in memory, as text such as "rows:f8 slots:16i8". Returns its size."""
    text = _DECAYED if method == Method.DECAYED else _ADAPTIVE
    for i in range(len(text) if address(out) else 0):
        out[i] = text[i]
    return len(text)


@export
def aim_roller(roller: Roller, values: Doubles, times: Doubles, quantiles: Doubles, ranks: Doubles) -> None:
    """Name the rows that spans refer to, and where the answers start. All but the values may be null."""
    roller.values, roller.times, roller.quantiles, roller.ranks = values, times, quantiles, ranks


@export
def roll_groups(
    roller: Roller,
    states: Doubles,
    slots: Ints,
    spans: Ints,
    groups: int,
    decays: Doubles,
    p: Doubles,
    count: int,
) -> int:
    """Roll each group with its own decay and `count` of p, and write the answers end to end.

    A group resumes the state in its slot. Without slots, each starts anew in the one state.
    """
    values, times, words = roller.values, roller.times, state_words(roller.method, roller.reader.shape.width)
    for group in range(groups):
        first, rows = spans[2 * group], spans[2 * group + 1] - spans[2 * group]
        if rows == 0:
            continue
        if address(slots):
            roller.stream = address(states + slots[group] * words)
        else:
            roller.stream = address(states)
            restart(roller)
        roller.decay, roller.p, roller.count = decays[group], p + group * count, count
        roller.values = values + first
        if address(times):
            roller.times = times + first
        fault = roll_rows(roller, rows)
        if fault:
            return fault
        roller.quantiles = roller.quantiles + rows * count
        if address(roller.ranks):
            roller.ranks = roller.ranks + rows
    return 0


@kernel
def _ask_adaptive(
    roller: Roller, state: Doubles, question: int, args: Doubles, count: int, out: Doubles
) -> None:
    stream, reader = view(address(state), Stream), roller.reader
    reader.p, reader.count = args, count if question == Question.QUANTILE else 0
    resume(stream, reader)
    entry = int(stream.batch.count)
    quantiles_at(stream, reader, entry, 1, out)
    for i in range(0 if question == Question.QUANTILE else count):
        if math.isnan(args[i]):
            out[i] = math.nan
        elif question == Question.CDF:
            out[i] = cdf_at(stream, reader, entry, args[i], 1.0)
        else:
            out[i] = pdf_at(stream, reader, entry, args[i])


@kernel
def _ask_decayed(state: Decayed, question: int, args: Doubles, count: int, out: Doubles) -> None:
    for i in range(count):
        if question == Question.QUANTILE:
            out[i] = decayed_quantile(state, args[i])
        else:
            out[i] = math.nan if math.isnan(args[i]) else decayed_share(state, args[i], 1.0)


@export
def ask_stream(
    roller: Roller, state: Doubles, question: int, args: Doubles, count: int, out: Doubles
) -> None:
    """Quantiles, or the CDF, of a stream that has rows. The adaptive method also has a density."""
    if roller.method == Method.DECAYED:
        _ask_decayed(view(address(state), Decayed), question, args, count, out)
    else:
        _ask_adaptive(roller, state, question, args, count, out)
