"""The state of the decayed method in a checkpoint: its single fields, then the used part of each array."""

from __future__ import annotations

import functools
from typing import Any

import numpy as np

from hq_sql.batch.checkpoints.records import kernel_fields, record
from hq_sql.batch.ragged import Doubles
from hq_sql.native.constants import Method

HEAD = record("rows time least most origin unit total:i8 size:i8 waiting:i8", "<")
# Each array's type, and the field that holds its length.
ARRAYS = {
    "values": ("<f8", "size"),
    "through": ("<i8", "size"),
    "block_values": ("<f8", "waiting"),
    "block_weights": ("<i8", "waiting"),
}
_ROOM = {"size": "through", "waiting": "block_weights"}  # The list's values have padding.
_NAMES = list(HEAD.names or ())
_MOST_TOTAL = 2**62 + 2**20  # The kernels' limit, which they test in doubles.


@functools.cache
def _in_memory() -> np.dtype[np.void]:
    return record(kernel_fields(Method.DECAYED), "=")


def write(state: Doubles) -> bytes:
    fields = state.view(_in_memory()).reshape(())
    arrays = (fields[name][: fields[length]].astype(kind) for name, (kind, length) in ARRAYS.items())
    return b"".join(part.tobytes() for part in (fields[_NAMES].astype(HEAD), *arrays))


def _is_sound(fields: Any) -> bool:
    """Whether a state with rows is one that the kernels could have made."""
    values, through, block, weights = (fields[name][: fields[length]] for name, (_, length) in ARRAYS.items())
    every = np.concatenate([values, block])
    return bool(
        np.isfinite([fields["rows"], fields["time"], fields["origin"], fields["unit"]]).all()
        and 1 <= len(block) <= fields["rows"] <= 2.0**63
        and 0 <= fields["unit"] <= _MOST_TOTAL
        and ((fields["least"] <= every) & (every <= fields["most"])).all()
        and (values[1:] > values[:-1]).all()
        and (through >= np.append(0, through[:-1])).all()
        and (weights >= 1).all()
        and sum(through[-1:].tolist() + weights.tolist()) == int(fields["total"]) <= _MOST_TOTAL
    )


def read(data: bytes) -> Doubles | None:
    """None if the contents are invalid."""
    state = np.zeros((1, _in_memory().itemsize // 8))
    if len(data) < HEAD.itemsize:
        return None
    fields, at = state.view(_in_memory()).reshape(()), HEAD.itemsize
    fields[_NAMES] = np.frombuffer(data, HEAD, 1)[0]
    for name, (kind, length) in ARRAYS.items():
        count = int(fields[length])
        if not 0 <= count <= min(len(fields[_ROOM[length]]), (len(data) - at) // 8):
            return None
        fields[name][:count] = np.frombuffer(data, kind, count, at)
        at += 8 * count
    return state if at == len(data) and (not any(data) or _is_sound(fields)) else None
