"""Warnings that go with a summary: what was skipped, and where the answer may not be the one meant."""

from __future__ import annotations

import math
import warnings
from collections import defaultdict
from collections.abc import Collection
from dataclasses import replace

import polars as pl
import pyarrow as pa

from hq_sql.sources.choice import known_names
from hq_sql.sources.names import some, twins
from hq_sql.sources.part import MERGE_ADVICE, Part, Wanted
from hq_sql.summaries.selection import time_type


def note_bad_rows(count: int, first: str | None) -> None:
    if count:
        rows = "1 bad row" if count == 1 else f"{count:,} bad rows; the first"
        warnings.warn(f"skipped {rows}: {first}", stacklevel=1)


def note_clashes(notes: pa.ChunkedArray) -> None:
    for note in notes.drop_null().unique().to_pylist()[:1]:
        warnings.warn(note, stacklevel=1)


def note_late(parts: list[Part]) -> None:
    if late := {name: file for part in parts for name, file in part.late.items()}:
        fields = some(list(map(repr, late)))
        warnings.warn(f"left out {fields}, first seen too far into a pipe: save it to a file", stacklevel=1)


def _looks_cumulative(part: Part, bounds: str, counts: str) -> bool:
    """Whether the first rows are like Prometheus' buckets: counts that rise, up to `+Inf` or by `le`."""
    if not {bounds, counts} <= set(part.kinds) or part.holds_times(bounds):
        return False
    columns = [pl.Series(next(filter(len, part.peek(name)), [])) for name in (bounds, counts)]
    rows = min(map(len, columns))
    le, n = (column.head(rows).cast(pl.Float64, strict=False) for column in columns)
    means = pl.DataFrame({"le": le, "n": n}).drop_nulls().group_by("le").mean().sort("le")
    is_open = len(means) > 1 and (means["le"][-1] == math.inf or bounds.lower() == "le")
    return is_open and means["n"].is_sorted() and means["n"][0] < means["n"][-1]


def note_twins(asked: list[str], sources: list[tuple[str, Collection[str]]]) -> None:
    """Names that differ only in case are two columns. Say where a source has only the one not asked for."""
    others = defaultdict(list)
    for other in sorted({name for _, names in sources for name in names}.difference(asked)):
        others[other.lower()].append(other)
    for name in asked:
        for twin in others[name.lower()]:
            if lacking := some([source for source, names in sources if twin in names and name not in names]):
                said = f"{name!r} is left out of {lacking}, where its case differs: {twin!r} is not used"
                warnings.warn(said, stacklevel=1)


def note_cases(parts: list[Part], wanted: Wanted) -> None:
    """Where a user who gave a name may have meant it in another case too."""
    asked = (wanted if wanted.named else replace(wanted, values=[])).among(known_names(parts))
    note_twins(asked, [(part.name, part.kinds) for part in parts])
    pairs = {(n, twin) for p in parts for n in asked if p.is_folder_key(n) for twin in twins(n, p.kinds)}
    for name, twin in sorted(pairs):
        if twin not in asked:
            warnings.warn(f"{name!r} is a folder's key, and {twin!r} is another column", stacklevel=1)


def note_doubts(parts: list[Part], wanted: Wanted) -> None:
    """Say where the answer may not be to the question that was meant."""
    if stored := [part.name for part in parts if part.holds_sketches]:
        warnings.warn(
            f"{some(stored)} holds a stored summary, whose figures were read as raw data: {MERGE_ADVICE}",
            stacklevel=1,
        )
    if (
        wanted.weights
        and not wanted.cumulative
        and len(wanted.values) == 1
        and _looks_cumulative(parts[0], wanted.values[0], wanted.weights)
    ):
        warnings.warn(
            f"the counts in {wanted.weights!r} look cumulative, as in Prometheus' buckets: "
            f"if they are, give --buckets {wanted.weights} in place of --weights",
            stacklevel=1,
        )
    note_cases(parts, wanted)
    if wanted.zone and wanted.time is not None and not wanted.utc:
        spelling = wanted.spellings.get(wanted.time)
        kinds = [part.kind(wanted.time) for part in parts]
        bare = (spelling and spelling.bare) or any(pa.types.is_timestamp(k) and not k.tz for k in kinds)
        if bare and wanted.zone != "UTC":
            warnings.warn(
                f"times without an offset in {wanted.time!r} were taken as on the clock of {wanted.zone}: "
                "if they are in UTC, give --time-format utc",
                stacklevel=1,
            )
    times = [name for name in wanted.values if any(part.holds_times(name) for part in parts)]
    if times and time_type(parts, wanted) is None:
        warnings.warn(
            f"the figures of {some(list(map(repr, times)))} are seconds since 1970: "
            "summarize a column of times alone to get times",
            stacklevel=1,
        )


def why_empty(parts: list[Part], wanted: Wanted, rows: int) -> str:
    if not rows:
        return (
            f"no row meets the condition {wanted.where.text!r}"
            if wanted.where
            else f"{parts[0].name} has no rows"
        )
    reasons = [f"is null or NaN in {some(list(map(repr, wanted.values)))}"]
    reasons += [f"has no weight over 0 in {wanted.weights!r}"] * (wanted.weights is not None)
    reasons += ["is a bad row"] * wanted.skip_bad_rows
    return f"{'the only row' if rows == 1 else f'each of the {rows:,} rows'} {', or '.join(reasons)}"
