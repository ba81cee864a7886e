"""The time buckets of a stored summary, and whether they fit whole into longer ones."""

from __future__ import annotations

import re
import warnings
from datetime import timedelta
from typing import NamedTuple

import numpy as np
import polars as pl

from hq_sql.batch import durations
from hq_sql.summaries.scan import bucket_times, interval

_UNITS = {"w": 604_800 * 10**6, "d": 86_400 * 10**6, "h": 3600 * 10**6, "m": 60 * 10**6, "s": 10**6, "us": 1}
_DAY = _UNITS["d"]
_MONTH = 2_629_746 * 10**6  # The mean one.
_ORIGIN = np.datetime64("2000-01-03", "us")  # The Monday from which DuckDB counts buckets of fixed length.
# Fewer times than this often share an odd factor by chance, so they are judged in whole units only.
_CONVINCING = 4


class Buckets(NamedTuple):
    """How a key column was cut. A zone of None is UTC, or the clock of times that have no zone."""

    time: str
    every: str | timedelta
    zone: str | None = None

    def __str__(self) -> str:
        return f"{self.every}" + (f" in {self.zone}" if self.zone else "")

    @property
    def months(self) -> int:
        """Zero for a fixed length."""
        calendar = re.fullmatch(r"to_months\((\d+)\)", interval(self.every))
        return int(calendar[1]) if calendar else 0

    @property
    def microseconds(self) -> int:
        """The usual length: months vary, and so do days when clocks change."""
        return self.months * _MONTH or round(durations.seconds(self.every, "every") * 1e6)

    def cut(self, times: pl.Series) -> pl.Series:
        """The start of each time's bucket. Stored times without a zone count as UTC."""
        if self.zone and not is_zoned(times):
            times = bucket_times(times.alias(self.time), "1us").dt.replace_time_zone("UTC")
        return bucket_times(times.alias(self.time), self.every, self.zone)

    def ends(self, starts: pl.Series) -> pl.Series:
        """Where the bucket after each one starts."""
        start = self.cut(starts)
        # One of these steps lands in the next bucket, however much shorter or longer than usual this one is.
        steps = (timedelta(microseconds=-(-self.microseconds * halves // 2)) for halves in (1, 2, 3, 4))
        later = pl.DataFrame({str(i): self.cut(start + step) for i, step in enumerate(steps)})
        return later.select(pl.min_horizontal(pl.when(pl.all() > start).then(pl.all()))).to_series()

    def divides(self, longer: Buckets) -> bool:
        if self.months:
            return longer.months > 0 and longer.months % self.months == 0
        return (_DAY if longer.months else longer.microseconds) % self.microseconds == 0


def distinct_times(key: pl.Series) -> pl.Series:
    """The times in a key column, which may spell them as dates or text, in rising order."""
    times = key.drop_nulls().unique()
    return (times if times.dtype == pl.Datetime else bucket_times(times, "1us")).unique().sort()


def is_zoned(times: pl.Series) -> bool:
    return bool(getattr(times.dtype, "time_zone", None))


def _zone_of(times: pl.Series) -> str | None:
    zone = getattr(times.dtype, "time_zone", None)
    return None if zone == "UTC" else zone


def _longest(clock: pl.Series) -> str:
    """The longest bucket that starts at each of some times without a zone."""
    times = clock.dt.cast_time_unit("us").to_numpy()
    months = times.astype("datetime64[M]")
    convincing = len(times) >= _CONVINCING
    if len(times) > 1 and (months == times).all():
        count = int(np.gcd.reduce((months - np.datetime64("2000-01")).astype(np.int64)))
        return f"{count if convincing else max(n for n in (1, 3, 12) if count % n == 0)}mo"
    length = int(np.gcd.reduce((times - _ORIGIN).astype(np.int64), initial=0 if len(times) > 1 else _DAY))
    unit = next(unit for unit, size in _UNITS.items() if length % size == 0)
    return f"{length // _UNITS[unit] if convincing else 1}{unit}"


def judge(time: str, times: pl.Series, *, prefer_zone: bool = False) -> Buckets:
    """The likeliest buckets behind some distinct times: the longest that start at each of them.

    Times in a zone were cut in UTC, unless their own clock explains them better. A tie goes to UTC
    unless `prefer_zone`.
    """
    if times.is_empty():
        return Buckets(time, "1us")
    zone = _zone_of(times)
    universal = times.dt.convert_time_zone("UTC") if zone else times
    plain = Buckets(time, _longest(universal.dt.replace_time_zone(None)))
    local = Buckets(time, _longest(times.dt.replace_time_zone(None)), zone)
    return local if local.microseconds + prefer_zone > plain.microseconds else plain


def check_nested(name: str, times: pl.Series, held: Buckets, wanted: Buckets, *, recorded: bool) -> None:
    """Refuse to put buckets into others that do not hold them whole, since a sketch cannot be split."""
    if times.is_empty():
        return
    whole = wanted.cut(times) == wanted.cut(held.ends(times) - timedelta(microseconds=1))
    if whole.all() and (held.divides(wanted) or not recorded):
        return
    if not recorded and len(times) == 1:
        warnings.warn(
            f"{name} does not record its buckets: the result is right only if they nest in {wanted}",
            stacklevel=2,
        )
        return
    way_out = "" if recorded else "; if they are in fact shorter, use time_bucket and hermite_merge in SQL"
    raise ValueError(
        f"{name} has buckets of {held}{'' if recorded else ', judged from its times'}, which do not nest in "
        f"buckets of {wanted}: choose some that hold them whole, or summarize the raw data again{way_out}"
    )
