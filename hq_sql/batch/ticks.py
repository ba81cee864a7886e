"""Durations, timestamps and dates: from their whole ticks to the seconds that sketches hold, and back."""

from __future__ import annotations

from typing import Any

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from hq_sql.batch import layouts
from hq_sql.batch.durations import TICKS, tick_seconds
from hq_sql.batch.ragged import Doubles, Ints

DAY = 86_400
_MOST = 2**63 - 1
_YEAR_10000 = 253_402_300_800.0


def to_seconds(ticks: NDArray[Any], unit: str) -> Doubles:
    """Of ticks in one of Arrow's units, or "D" for days."""
    return ticks * float(DAY) if unit == "D" else tick_seconds(ticks, unit)


def unit_of(kind: pa.DataType) -> str | None:
    """None for a type that is no duration, timestamp or date."""
    if pa.types.is_date(kind):
        return "D" if pa.types.is_date32(kind) else "ms"
    return kind.unit if pa.types.is_duration(kind) or pa.types.is_timestamp(kind) else None


def _nearest(seconds: Doubles, unit: str) -> Ints:
    if unit == "D":
        return np.rint(np.clip(seconds / DAY, 1 - 2**31, 2**31 - 1)).astype(np.int64)
    per_second = TICKS[unit]
    limit = np.nextafter(_MOST / per_second, 0)
    # Apart, since their product as a double would lose ticks.
    rest, whole = np.modf(np.clip(seconds, -limit, limit))
    ticks = whole.astype(np.int64) * per_second + np.rint(rest * per_second).astype(np.int64)
    if unit == "ns":
        # A double of today's time stands for 240 nanoseconds. If a whole microsecond is one, take that.
        micro = np.clip(_nearest(seconds, "us"), -(_MOST // 1000), _MOST // 1000)
        ticks = np.where(to_seconds(micro, "us") == seconds, 1000 * micro, ticks)
    if unit == "us":  # The last moment of 9999, which often marks "never", is the same double as the next.
        ticks -= seconds == _YEAR_10000
    return np.where(np.abs(seconds) > limit, np.where(seconds > 0, _MOST, -_MOST), ticks)


def _outwards(seconds: Doubles, unit: str) -> Ints:
    """Of lower and upper values in turn."""
    sides = np.resize([-1, 1], len(seconds))
    if unit != "D":  # Where several ticks give one double, a bound must lie beyond them all.
        blurred = np.spacing(np.abs(seconds)) * TICKS[unit] > 1
        seconds = np.where(blurred, np.nextafter(seconds, sides * np.inf), seconds)
    ticks = _nearest(seconds, unit)
    inside = (sides * to_seconds(ticks, unit) < sides * seconds) & (np.abs(ticks) < _MOST)
    return ticks + sides * inside


def from_seconds(array: pa.Array, kind: pa.DataType, *, bounds: bool = False) -> pa.Array:
    """Doubles, or lists of them, as the nearest values of a duration, timestamp or date32 type.

    With `bounds`, each list is a lower and an upper value, which are rounded away from each other.
    """
    valid = layouts.valid_rows(array)
    if layouts.is_list(array.type):
        offsets = layouts.list_offsets(array).astype(np.int64)
        items = from_seconds(array.values[offsets[0] : offsets[-1]], kind, bounds=bounds)
        return layouts.assemble(pa.large_list(items.type), valid, offsets - offsets[0], child=items)
    seconds = np.where(valid, layouts.view(array, np.float64), 0.0)
    ticks = (_outwards if bounds else _nearest)(seconds, str(unit_of(kind)))
    return layouts.assemble(kind, valid, ticks.astype(f"i{kind.byte_width}", copy=False))
