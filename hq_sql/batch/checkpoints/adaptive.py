"""The state of the adaptive method in a checkpoint: doubles by name, then the series."""

from __future__ import annotations

import functools
import math
from typing import Any

import numpy as np

from hq_sql.batch.checkpoints.records import kernel_fields, record
from hq_sql.batch.ragged import Doubles
from hq_sql.batch.roll import series_width
from hq_sql.native.constants import Method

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


@functools.lru_cache(maxsize=16)
def _stored(version: int, order: int) -> np.dtype[np.void]:
    return record(f"{FIELDS[version]} series:{series_width(order) if version == 1 else order + 1}", "<")


@functools.lru_cache(maxsize=16)
def in_memory(order: int) -> np.dtype[np.void]:
    """The kernels' layout of a state."""
    return record(f"{kernel_fields(Method.ADAPTIVE)} series:{series_width(order)}", "=")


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


def write(state: Doubles, order: int) -> bytes:
    fields, source = np.zeros((), _stored(max(FIELDS), order)), state.view(in_memory(order)).reshape(())
    if source["rows"]:
        _copy_fields(source, fields)
        _clear_unused(fields)
    return fields.tobytes()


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


def read(data: bytes, version: int, order: int) -> Doubles | None:
    """None if the contents are invalid."""
    if version not in FIELDS or len(data) != _stored(version, order).itemsize:
        return None
    state = np.zeros((1, in_memory(order).itemsize // 8))
    fields, doubles = state.view(in_memory(order)).reshape(()), np.frombuffer(data, "<f8")
    if not doubles.any():
        return state
    if not (np.isfinite(doubles).all() and doubles[0] >= 1):
        return None
    _copy_fields(np.frombuffer(data, _stored(version, order)).reshape(()), fields)
    with np.errstate(over="ignore"):
        if version == 1:
            _upgrade(fields)
        return state if _is_sound(fields) else None
