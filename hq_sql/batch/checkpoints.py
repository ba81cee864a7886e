"""The bytes of an `EWGH` checkpoint, as docs/format.md gives them.

Each format lists its own fields, which are copied by name. So the kernels' layout is free to change.
"""

from __future__ import annotations

import functools
import math
import struct
import zlib
from typing import Any, NamedTuple

import numpy as np

from hq_sql.batch.ragged import Doubles
from hq_sql.batch.roll import series_width
from hq_sql.native.constants import MAX_ROLLING_ORDER
from hq_sql.native.library import kernels

VERSION = 2
_MAGIC = b"HE"
_HEADER = struct.Struct("<2sBBHHd")  # Magic, version, 1 for decay by time, length, order, decay.
_CHECKSUM = struct.Struct("<I")

# Doubles, with an array's length after a colon. The series follows.
FIELDS = {
    1: """
        rows motion.lowest motion.highest motion.last motion.offset motion.keep motion.rate motion.scale
        motion.drift motion.scale_rate motion.usual moving.varied moving.early_low moving.early_high
        motion.surprise motion.up motion.down moving.weight below finite above pending moving.fresh fading
        moving.place moving.place_mean moving.place_square moving.place_product motion.persistence
        moving.levels:7 moving.marks:5 moving.notes:160
    """,
    2: """
        rows time least most below finite above pending fading age pace next_low next_high next_rows next_fade
        doubt rank_sum distance_sum
        motion.lowest motion.highest motion.last motion.offset motion.keep motion.rate motion.scale
        motion.drift motion.scale_rate motion.usual motion.surprise motion.up motion.down motion.persistence
        moving.varied moving.early_low moving.early_high moving.weight moving.fresh moving.fading
        moving.place moving.place_mean moving.place_square moving.place_product moving.levels:7
        moving.marks:5 moving.notes:160
        direct.size direct.memory direct.stride direct.levels:7 direct.excess:10 direct.variance:10
        direct.knots:96 direct.below:96 direct.through:96
        contest.moving_rest contest.direct_rest contest.loss:5 contest.lead:5 contest.variance:5
        contest.streak:5 contest.moving:4
        held.count held.lowest held.highest held.under held.over held.values:83 held.centres:81 held.ups:81
        held.downs:81
    """,
}
_BATCH, _RUN, _KNOTS = 80, 3, 96
_MOST_ROWS = 2.0**63


class Checkpoint(NamedTuple):
    order: int
    decay: float  # Alpha, or a half-life in seconds.
    by_time: bool
    state: Doubles


def _record(fields: str, terms: int, double: str) -> np.dtype[np.void]:
    parts = (field.partition(":") for field in f"{fields} series:{terms}".split())
    return np.dtype([(name, double, (int(length),) if int(length or 0) else ()) for name, _, length in parts])


@functools.lru_cache(maxsize=16)
def _stored(version: int, order: int) -> np.dtype[np.void]:
    return _record(FIELDS[version], series_width(order) if version == 1 else order + 1, "<f8")


@functools.lru_cache(maxsize=16)
def in_memory(order: int) -> np.dtype[np.void]:
    """The kernels' layout of a state."""
    fields = np.empty(kernels().stream_fields(None), np.uint8)
    kernels().stream_fields(fields)
    return _record(fields.tobytes().decode(), series_width(order), "=f8")


def _copy_fields(source: Any, target: Any) -> None:
    """Those of the shorter record. Either series may have padding."""
    names = [name for name in min(source.dtype.names, target.dtype.names, key=len) if name != "series"]
    target[names] = source[names]
    terms = min(len(source["series"]), len(target["series"]))
    target["series"][:terms] = source["series"][:terms]


def _clear_unused(fields: Any) -> None:
    """So that equal streams give equal bytes."""
    size, count, fresh = (int(fields[name]) for name in ("direct.size", "held.count", "moving.fresh"))
    for name in ("direct.knots", "direct.below", "direct.through"):
        fields[name][size:] = 0
    for name in ("held.centres", "held.ups", "held.downs"):
        fields[name][0 if fields["contest.moving_rest"] else count :] = 0
    fields["held.values"][_RUN + count :] = 0
    fields["moving.notes"].reshape(2, _BATCH)[:, fresh:] = 0


def write(checkpoint: Checkpoint) -> bytes:
    order, decay, by_time, state = checkpoint
    fields, source = np.zeros((), _stored(VERSION, order)), state.view(in_memory(order)).reshape(())
    if source["rows"]:
        _copy_fields(source, fields)
        _clear_unused(fields)
    length = _HEADER.size + fields.nbytes + _CHECKSUM.size
    body = _HEADER.pack(_MAGIC, VERSION, by_time, length, order, decay) + fields.tobytes()
    return body + _CHECKSUM.pack(zlib.crc32(body))


def _upgrade(fields: Any) -> None:
    """Format 1 had only the moving view. It answers until a direct view has shown itself better."""
    for names, source in (
        (("least", "held.lowest"), "motion.lowest"),
        (("most", "held.highest"), "motion.highest"),
        (("age",), "rows"),
    ):
        for name in names:
            fields[name] = fields[source]
    fields["held.values"][:_RUN] = np.clip(16 * fields["motion.last"], fields["least"], fields["most"])
    fields["direct.memory"], fields["direct.stride"] = 2, _BATCH
    fields["moving.fading"] = 1
    fields["direct.levels"] = (0, 0.01, 0.1, 0.5, 0.9, 0.99, 1)
    # A lead of four standard errors, about as large as a stream that drifts would have earned.
    fields["contest.lead"], fields["contest.variance"] = 0.4, 0.01
    fields["contest.moving"] = fields["motion.rate"] > 0


def _is_sound(fields: Any) -> bool:
    """Whether the kernels can resume a finite state without leaving its memory or giving nonsense."""
    pending, size = fields["pending"], fields["direct.size"]
    limits = {
        _MOST_ROWS: "rows below finite above age next_rows moving.weight direct.below direct.through",
        math.inf: """
            motion.scale motion.usual motion.up motion.down held.ups held.downs direct.variance
            contest.loss contest.variance
        """,
        1: """
            fading pace doubt motion.keep motion.rate motion.scale_rate motion.persistence moving.fading
            contest.moving
        """,
    }
    counts = {"pending": _BATCH - 1, "moving.fresh": _BATCH - 1, "held.count": pending, "direct.size": _KNOTS}
    counts |= {"contest.moving_rest": _BATCH, "contest.direct_rest": _BATCH}
    for most, names in limits.items():
        values = np.concatenate([fields[name].ravel() for name in names.split()])
        if not 0 <= values.min() <= values.max() <= most:
            return False
    if not all(0 <= fields[name] <= most and fields[name] % 1 == 0 for name, most in counts.items()):
        return False
    knots = fields["direct.knots"][: int(size)]
    ranks = np.column_stack([fields["direct.below"], fields["direct.through"]])[: int(size)].ravel()
    levels = np.array([fields["moving.levels"], fields["direct.levels"]])
    return bool(
        (knots[1:] > knots[:-1]).all()
        and (ranks[1:] >= ranks[:-1]).all()
        and (size == 0 or (ranks[0] == 0 and ranks[-1] >= 1))
        and (levels[:, 1:] >= levels[:, :-1]).all()
        and (levels[:, [0, -1]] == [0, 1]).all()
        and fields["motion.lowest"] <= fields["motion.highest"]
        and min(fields["moving.weight"], fields["below"] + fields["finite"] + fields["above"]) >= 1
        and min(fields["direct.memory"], fields["direct.stride"]) > 0
    )


def _open(data: bytes) -> tuple[int, int, int, float, bytes]:
    """The version, kind of decay, order, decay and fields of a checkpoint whose envelope is sound."""
    if not data.startswith(_MAGIC):
        raise ValueError("not an EWGH checkpoint: the bytes do not start with its magic number")
    if len(data) < _HEADER.size + _CHECKSUM.size:
        raise ValueError("damaged EWGH checkpoint: it is truncated, cut short of its header")
    _, version, by_time, length, order, decay = _HEADER.unpack_from(data)
    if version not in FIELDS:
        raise ValueError(f"unknown EWGH checkpoint version {version}: upgrade hq-sql if a later one wrote it")
    if length != len(data):
        fault = "truncated, cut short of" if len(data) < length else "too long for"
        raise ValueError(f"damaged EWGH checkpoint: it is {fault} the length in its header")
    body = data[: -_CHECKSUM.size]
    if _CHECKSUM.pack(zlib.crc32(body)) != data[-_CHECKSUM.size :]:
        raise ValueError("damaged EWGH checkpoint: the checksum does not match, so the bytes are corrupt")
    return version, by_time if version > 1 else 0, order, decay, body[_HEADER.size :]


def read(data: bytes) -> Checkpoint:
    """Of any format. Damaged bytes raise ValueError."""
    version, by_time, order, decay, body = _open(data)
    known = 1 <= order <= MAX_ROLLING_ORDER and by_time <= 1 and len(body) == _stored(version, order).itemsize
    if known and 0 < decay < math.inf and (by_time or decay <= 1):
        state = np.zeros((1, in_memory(order).itemsize // 8))
        fields, doubles = state.view(in_memory(order)).reshape(()), np.frombuffer(body, "<f8")
        if not doubles.any():
            return Checkpoint(order, decay, bool(by_time), state)
        if np.isfinite(doubles).all() and doubles[0] >= 1:
            _copy_fields(np.frombuffer(body, _stored(version, order)).reshape(()), fields)
            with np.errstate(over="ignore"):
                if version == 1:
                    _upgrade(fields)
                if _is_sound(fields):
                    return Checkpoint(order, decay, bool(by_time), state)
    raise ValueError("damaged EWGH checkpoint: the checksum matches but the contents are invalid")
