"""The state of the adaptive method in a checkpoint: doubles by name, then the series."""

from __future__ import annotations

import functools
import math
import sys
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
        moving.levels:7 moving.marks:5 moving.residuals:160
    """,
    2: """
        rows time least most below finite above pending fading age pace next_low next_high next_rows next_fade
        on_trial rank_sum distance_sum
        motion.lowest motion.highest motion.last motion.offset motion.keep motion.rate motion.scale
        motion.drift motion.scale_rate motion.usual motion.surprise motion.up motion.down motion.persistence
        moving.varied moving.early_low moving.early_high moving.weight moving.fresh moving.fading
        moving.place moving.place_mean moving.place_square moving.place_product moving.levels:7
        moving.marks:5 moving.residuals:160
        direct.size direct.memory direct.stride direct.levels:7 direct.excess:10 direct.variance:10
        direct.knots:96 direct.tally.below:96 direct.tally.through:96
        contest.moving_rest contest.direct_rest contest.loss:5 contest.lead:5 contest.variance:5
        contest.streak:5 contest.moving:4
        batch.count batch.lowest batch.highest batch.under batch.over batch.values:83 batch.centres:81
        batch.ups:81 batch.downs:81
    """,
}
# Format 3 has a batch of twice as many rows, and the reference and its guard. It drops three fields.
_ADDED = """
    motion.lead motion.ahead direct.reference.below:96 direct.reference.through:96 batch.unit
    batch.weights:160 guard.wait guard.active guard.total guard.deadline guard.low guard.high guard.under
    guard.over
"""
_KEPT = FIELDS[2].replace("moving.varied moving.early_low moving.early_high ", "")
FIELDS[3] = _KEPT.replace(":160", ":320").replace(":83", ":163").replace(":81", ":161") + _ADDED
_BATCH, _RUN, _KNOTS = 160, 3, 96
_WEIGHTS = ("direct.tally", "direct.reference")
_MOST_ROWS = 2.0**63


@functools.lru_cache(maxsize=16)
def _stored(version: int, order: int) -> np.dtype[np.void]:
    return record(f"{FIELDS[version]} series:{series_width(order) if version == 1 else order + 1}", "<")


@functools.lru_cache(maxsize=16)
def in_memory(order: int) -> np.dtype[np.void]:
    """The kernels' layout of a state."""
    return record(f"{kernel_fields(Method.ADAPTIVE)} series:{series_width(order)}", "=")


def _copy_fields(source: Any, target: Any) -> None:
    """Those that both have, and of an array as much as both have room for."""
    for name in set(source.dtype.names) & set(target.dtype.names):
        rows = 2 if name == "moving.residuals" else 1
        given, room = source[name].reshape(rows, -1), target[name].reshape(rows, -1)
        room[:, : given.shape[1]] = given[:, : room.shape[1]]


def _clear_unused(fields: Any) -> None:
    """So that equal streams give equal bytes."""
    size, count, fresh = (int(fields[name]) for name in ("direct.size", "batch.count", "moving.fresh"))
    for name in ("direct.knots", *(f"{kind}.{end}" for kind in _WEIGHTS for end in ("below", "through"))):
        fields[name][size:] = 0
    for name in ("batch.centres", "batch.ups", "batch.downs"):
        fields[name][0 if fields["contest.moving_rest"] else count :] = 0
    fields["batch.values"][_RUN + count :] = fields["batch.weights"][count:] = 0
    fields["moving.residuals"].reshape(2, _BATCH)[:, fresh:] = 0


def write(state: Doubles, order: int) -> bytes:
    fields, source = np.zeros((), _stored(max(FIELDS), order)), state.view(in_memory(order)).reshape(())
    if source["rows"]:
        _copy_fields(source, fields)
        _clear_unused(fields)
    return fields.tobytes()


def _upgrade_1(fields: Any) -> None:
    """Format 1 had only the moving view. It answers until a direct view has shown itself better."""
    for names, source in (
        (("least", "batch.lowest"), "motion.lowest"),
        (("most", "batch.highest"), "motion.highest"),
        (("age",), "rows"),
    ):
        for name in names:
            fields[name] = fields[source]
    fields["batch.values"][:_RUN] = np.clip(16 * fields["motion.last"], fields["least"], fields["most"])
    fields["direct.memory"], fields["direct.stride"] = 2, _BATCH
    fields["moving.fading"] = 1
    fields["guard.wait"] = min(2 / max(fields["motion.rate"], 1e-18), fields["rows"])
    fields["direct.levels"] = (0, 0.01, 0.1, 0.5, 0.9, 0.99, 1)
    # A lead of four standard errors, about as large as a stream that drifts would have earned.
    fields["contest.lead"], fields["contest.variance"] = 0.4, 0.01
    fields["contest.moving"] = fields["motion.rate"] > 0


def _upgrade_2(fields: Any) -> None:
    """Format 2 had no reference. It starts as the tally, with no more weight than the decay would leave."""
    weight = fields["direct.tally.through"].max()
    for end in ("below", "through"):
        fields[f"direct.reference.{end}"] = fields[f"direct.tally.{end}"] / max(weight * fields["pace"], 1)
    fields["batch.unit"] = fields["batch.weights"] = 1
    fields["guard.deadline"] = fields["guard.high"] = sys.float_info.max
    fields["guard.low"] = -sys.float_info.max


def _is_rising(fields: Any, kind: str, least: float) -> bool:
    """Whether cumulative weights start at 0, never fall, and end above `least`."""
    ranks = np.column_stack([fields[f"{kind}.below"], fields[f"{kind}.through"]])[
        : int(fields["direct.size"])
    ].ravel()
    return bool(
        len(ranks) == 0
        or (ranks[0] == 0 and (ranks[1:] >= ranks[:-1]).all() and least < ranks[-1] <= _MOST_ROWS)
    )


def _is_sound(fields: Any) -> bool:
    """Whether the kernels can resume a finite state without leaving its memory or giving nonsense."""
    pending, size = fields["pending"], fields["direct.size"]
    limits = {
        _MOST_ROWS: "rows below finite above age next_rows moving.weight guard.wait",
        1e60: "batch.unit batch.weights guard.total guard.under guard.over",
        math.inf: """
            motion.scale motion.usual motion.up motion.down batch.ups batch.downs direct.variance
            contest.loss contest.variance
        """,
        1: """
            fading pace on_trial motion.keep motion.rate motion.scale_rate motion.persistence moving.fading
            contest.moving motion.lead guard.active
        """,
    }
    counts = {
        "pending": _BATCH - 1,
        "moving.fresh": _BATCH - 1,
        "batch.count": pending,
        "direct.size": _KNOTS,
    }
    counts |= {"contest.moving_rest": _BATCH, "contest.direct_rest": _BATCH}
    for most, names in limits.items():
        values = np.concatenate([fields[name].ravel() for name in names.split()])
        if not 0 <= values.min() <= values.max() <= most:
            return False
    if not all(0 <= fields[name] <= most and fields[name] % 1 == 0 for name, most in counts.items()):
        return False
    knots = fields["direct.knots"][: int(size)]
    levels = np.array([fields["moving.levels"], fields["direct.levels"]])
    return bool(
        (knots[1:] > knots[:-1]).all()
        and _is_rising(fields, "direct.tally", 0.5)
        and _is_rising(fields, "direct.reference", 0)
        and fields["batch.unit"] >= 1
        and (levels[:, 1:] >= levels[:, :-1]).all()
        and (levels[:, [0, -1]] == [0, 1]).all()
        and fields["motion.lowest"] <= fields["motion.highest"]
        and min(fields["moving.weight"], fields["below"] + fields["finite"] + fields["above"]) >= 1
        and min(fields["direct.memory"], fields["direct.stride"]) > 0
    )


def read(data: bytes, version: int, order: int) -> Doubles | None:
    """None if the contents are invalid."""
    if len(data) != _stored(version, order).itemsize:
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
            _upgrade_1(fields)
        if version <= 2:
            _upgrade_2(fields)
        return state if _is_sound(fields) else None
