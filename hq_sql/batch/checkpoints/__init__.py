"""The bytes of an `EWGH` checkpoint, as docs/format.md gives them.

This file has the envelope: a header, and a checksum at the end. The state between them is written by the
module of its method. Each format lists its own fields, which are copied by name, so the kernels' layout is
free to change. Kernels check no bounds, so a state is checked in full before they see it.
"""

from __future__ import annotations

import math
import struct
import zlib
from typing import NamedTuple

from hq_sql.batch.checkpoints import adaptive, decayed
from hq_sql.batch.ragged import Doubles
from hq_sql.native.constants import MAX_ROLLING_ORDER, ROLLING_ORDER

VERSION = 3
_MAGIC = b"HE"
_HEADER = struct.Struct("<2sBBHHd")  # Magic, version, flags, length, order, decay.
_CHECKSUM = struct.Struct("<I")
_BY_TIME, _DECAYED = 1, 2  # The flags.


class Checkpoint(NamedTuple):
    method: str
    order: int
    decay: float  # Alpha, or a half-life in seconds.
    by_time: bool
    state: Doubles


def write(checkpoint: Checkpoint) -> bytes:
    method, order, decay, by_time, state = checkpoint
    if method == "decayed":
        flags, order, fields = by_time | _DECAYED, 0, decayed.write(state)
    else:
        flags, fields = int(by_time), adaptive.write(state, order)
    length = _HEADER.size + len(fields) + _CHECKSUM.size
    body = _HEADER.pack(_MAGIC, VERSION, flags, length, order, decay) + fields
    return body + _CHECKSUM.pack(zlib.crc32(body))


def _open(data: bytes) -> tuple[int, int, int, float, bytes]:
    """The version, flags, order, decay and fields of a checkpoint whose envelope is sound."""
    if not data.startswith(_MAGIC):
        raise ValueError("not an EWGH checkpoint: the bytes do not start with its magic number")
    if len(data) < _HEADER.size + _CHECKSUM.size:
        raise ValueError("damaged EWGH checkpoint: it is truncated, cut short of its header")
    _, version, flags, length, order, decay = _HEADER.unpack_from(data)
    if not 1 <= version <= VERSION:
        raise ValueError(f"unknown EWGH checkpoint version {version}: upgrade hq-sql if a later one wrote it")
    if length != len(data):
        fault = "truncated, cut short of" if len(data) < length else "too long for"
        raise ValueError(f"damaged EWGH checkpoint: it is {fault} the length in its header")
    body = data[: -_CHECKSUM.size]
    if _CHECKSUM.pack(zlib.crc32(body)) != data[-_CHECKSUM.size :]:
        raise ValueError("damaged EWGH checkpoint: the checksum does not match, so the bytes are corrupt")
    return version, flags if version > 1 else 0, order, decay, body[_HEADER.size :]


def read(data: bytes) -> Checkpoint:
    """Of any format. Damaged bytes raise ValueError."""
    version, flags, order, decay, fields = _open(data)
    by_time, method, state = bool(flags & _BY_TIME), flags & ~_BY_TIME, None
    if 0 < decay < math.inf and (by_time or decay <= 1):
        if method == _DECAYED and version >= 3 and order == 0:
            order, state = ROLLING_ORDER, decayed.read(fields)
        elif method == 0 and 1 <= order <= MAX_ROLLING_ORDER:
            state = adaptive.read(fields, version, order)
    if state is None:
        raise ValueError("damaged EWGH checkpoint: the checksum matches but the contents are invalid")
    return Checkpoint("decayed" if method else "adaptive", order, decay, by_time, state)
