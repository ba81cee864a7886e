"""Lengths of time as users write them."""

from __future__ import annotations

import math
import numbers
import re
from datetime import timedelta

import numpy as np

from hq_sql.batch.ragged import Doubles, Ints

TICKS = {"s": 1, "ms": 10**3, "us": 10**6, "ns": 10**9}
_SECONDS = {"ns": 1e-9, "us": 1e-6, "ms": 1e-3, "s": 1, "m": 60, "h": 3600, "d": 86400, "w": 604800, "i": 1}
_PART = rf"(\d+)({'|'.join(_SECONDS)})"


def tick_seconds(ticks: Ints, unit: str) -> Doubles:
    """One instant gives one double whatever its unit, which a plain division does only below 2**53."""
    per_second = TICKS[unit]
    plain = ticks / per_second
    large = np.abs(plain) >= 2**53 / per_second
    if large.any():
        whole, rest = np.divmod(ticks, per_second)
        return np.where(large, whole + rest / per_second, plain)
    return plain


def seconds(length: object, name: str) -> float:
    """A positive timedelta, text such as "1h30m", or a plain number, as a number of seconds."""
    if isinstance(length, timedelta):
        value = length.total_seconds()
    elif isinstance(length, np.timedelta64):  # NumPy counts it among the integers.
        value = float(length / np.timedelta64(1, "s"))
    elif isinstance(length, str) and re.fullmatch(f"(?:{_PART})+", length):
        value = sum(int(count) * _SECONDS[unit] for count, unit in re.findall(_PART, length))
    elif isinstance(length, numbers.Real) and not isinstance(length, bool):
        value = float(length)
    else:
        raise ValueError(
            f"{name} must be a fixed length of time such as '30s', '1h30m' or '7d', not {length!r}"
        )
    if not 0 < value < math.inf:
        raise ValueError(f"{name} must be positive and finite, not {length!r}")
    return value
