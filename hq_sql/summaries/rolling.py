"""Each row of a stream with its rolling quantiles and rank, in memory that grows only with the keys."""

from __future__ import annotations

import warnings
from collections.abc import Generator, Iterable
from typing import NamedTuple

import numpy as np
import polars as pl
from numpy.typing import NDArray

from hq_sql.batch.live import Streams
from hq_sql.batch.ragged import Doubles, Ints
from hq_sql.native.constants import LATE_HALF_LIVES, TIME_ROUNDING
from hq_sql.summaries.stream import Batch

Mask = NDArray[np.bool_]


class Rolling(NamedTuple):
    """What to compute at each row."""

    levels: dict[str, float]
    decay: float  # Alpha, or the half-life if `by_time`.
    by_time: bool
    min_samples: int
    method: str


class _Keys:
    """Numbers the keys from zero, in the order that they first come."""

    def __init__(self, names: list[str]) -> None:
        self._names = names
        self._known: pl.DataFrame | None = None

    def ids(self, rows: pl.DataFrame) -> Ints:
        if not self._names:
            return np.zeros(rows.height, np.int64)
        keys = pl.DataFrame([rows.get_column(name).alias(f"k{i}") for i, name in enumerate(self._names)])
        known = keys.clear() if self._known is None else self._known
        new = keys.join(known, keys.columns, "anti", nulls_equal=True, maintain_order="left")
        self._known = known = (
            pl.concat([known, new.unique(maintain_order=True)], rechunk=True) if len(new) else known
        )
        found = keys.join(
            known.with_row_index(), keys.columns, "left", nulls_equal=True, maintain_order="left"
        )
        return found["index"].to_numpy().astype(np.int64)


class _Clocks:
    """The latest time of each key."""

    def __init__(self) -> None:
        self._latest = np.empty(0)

    def latest(self, ids: Ints, times: Doubles) -> Doubles:
        """For each row, the latest time of its key so far, its own included. A time of -inf is none."""
        self._latest = np.append(
            self._latest, np.full(max(ids.max(initial=-1) + 1 - len(self._latest), 0), -np.inf)
        )
        rows = pl.DataFrame({"id": ids, "time": times, "before": self._latest[ids]})
        latest = rows.select(pl.max_horizontal(pl.col("time").cum_max().over("id"), "before")).to_series()
        np.maximum.at(self._latest, ids, latest.to_numpy())
        return latest.to_numpy()

    def judge(self, ids: Ints, times: Doubles, counted: Mask, half_life: float) -> tuple[Mask, Mask]:
        """Which of the counted rows are late but taken, and which are too late or have no time."""
        timed = counted & np.isfinite(times)
        latest = self.latest(ids, np.where(timed, times, -np.inf))
        with np.errstate(invalid="ignore", over="ignore"):
            too_late = latest - times > LATE_HALF_LIVES * half_life + TIME_ROUNDING * np.abs(latest)
        return timed & (times < latest) & ~too_late, counted & (~timed | too_late)


def _rows(count: int) -> str:
    return "1 row" if count == 1 else f"{count:,} rows"


def _bad_time(batch: Batch, place: int, passed: int, keys: list[str]) -> tuple[str, str]:
    """What is wrong with a row, and what to do about it."""
    assert batch.seconds is not None
    row = batch.rows.slice(place, 1)
    key = "".join(f", {name} {row.get_column(name)[0]!r}" for name in keys)
    time = batch.seconds.name
    if batch.seconds[place] is None or not np.isfinite(batch.seconds[place]):
        return (
            f"row {passed + place + 1:,}{key} has a value but no time in {time!r}",
            "give it one, or leave such rows out with --skip-bad-rows",
        )
    step = f"{time!r} steps back to {row.get_column(time)[0]} in row {passed + place + 1:,}{key}"
    return f"{step}, by more than five half-lives", f"sort the rows by {time!r} first"


def _added_names(batch: Batch, levels: dict[str, float]) -> list[str]:
    """`p99` and `rank`, or `ms_p99` and `ms_rank` where there are several columns or a name is taken."""
    names = [*levels, "rank"]
    if len(batch.values) > 1 or set(names) & set(batch.rows.columns):
        names = [f"{values.name}_{name}" for values in batch.values for name in names]
    if taken := [name for name in names if name in batch.rows.columns]:
        raise ValueError(f"the data have a column {taken[0]!r}, which the result needs: rename it")
    return names


def roll_batches(
    batches: Iterable[Batch], by: list[str], job: Rolling, *, skip_bad_rows: bool
) -> Generator[pl.DataFrame]:
    """Each batch's rows with their answers. A row with a bad time is an error after the rows before it.

    Where the decay is by rows, times weigh nothing, so no row is too late.
    """
    keys, clocks, streams = _Keys(by), _Clocks(), list[Streams]()
    passed, late, skipped, first, advice = 0, 0, 0, "", ""
    half_life = job.decay if job.by_time else np.inf
    try:
        for batch in batches:
            names, ids = _added_names(batch, job.levels), keys.ids(batch.rows)
            streams = streams or [
                Streams(
                    np.array([*job.levels.values()]),
                    job.decay,
                    by_time=job.by_time,
                    min_samples=job.min_samples,
                    method=job.method,
                )
                for _ in batch.values
            ]
            times = None if batch.seconds is None else batch.seconds.to_numpy()
            keep, behind = np.ones(len(ids), bool), np.zeros(len(ids), bool)
            if times is not None:
                counted = pl.select(pl.any_horizontal(v.is_not_nan().fill_null(False) for v in batch.values))
                behind, bad = clocks.judge(ids, times, counted.to_series().to_numpy(), half_life)
                keep = ~bad
            if not keep.all():
                first, advice = (first, advice) if first else _bad_time(batch, int(keep.argmin()), passed, by)
                keep = keep if skip_bad_rows else np.logical_and.accumulate(keep)
                skipped += int((~keep).sum()) * skip_bad_rows
            late += int((behind & keep).sum())
            answers = []
            for values, stream in zip(batch.values, streams, strict=True):
                moments = times[keep] if job.by_time and times is not None else None
                quantiles, ranks = stream.roll(ids[keep], values.to_numpy()[keep], moments)
                answers += [*quantiles.T, ranks]
            added = [pl.Series(*pair, nan_to_null=True) for pair in zip(names, answers, strict=True)]
            yield batch.rows.filter(keep).hstack(added)
            if first and not skip_bad_rows:
                raise ValueError(f"{first}: {advice}")
            passed += len(ids)
    finally:  # A pipe that is followed ends with Ctrl-C.
        if late:
            how = "each with the weight of its own time" if job.by_time else "in the order of arrival"
            warnings.warn(f"counted {_rows(late)} that came late, {how}", stacklevel=1)
        if skipped:
            warnings.warn(f"skipped {_rows(skipped)} out of time order; the first: {first}", stacklevel=1)
