"""From what users name as summaries, or as raw data in their place, to the summaries' chosen rows."""

from __future__ import annotations

import os
import warnings
from collections.abc import Iterable
from dataclasses import replace
from typing import Any

import polars as pl

from hq_sql.sources import Found
from hq_sql.sources.files import note_skipped
from hq_sql.sources.options import NO_OPTIONS, ReadOptions
from hq_sql.summaries import stored
from hq_sql.summaries.filtering import NoSuchKeyError, filtered
from hq_sql.summaries.stored import Summary
from hq_sql.summaries.table import Grouping, name_list, summarize_source


def _given(source: Any) -> tuple[Found, list[Any]]:
    """The files and the frames in a path, a frame, or a list of either."""
    single = isinstance(source, (str, os.PathLike)) or hasattr(source, "schema") or hasattr(source, "columns")
    if not single and not isinstance(source, Iterable):
        raise TypeError(f"summaries are given as frames or paths, not as {type(source).__name__}")
    given = [source] if single else list(source)
    paths = [item for item in given if isinstance(item, (str, os.PathLike))]
    frames = [item for item in given if not isinstance(item, (str, os.PathLike))]
    found = Found(paths)
    if not found.files and not frames:
        raise ValueError(
            f"nothing but empty files in {', '.join(map(str, paths))}" if paths else "no summary given"
        )
    return found, frames


def _opened(
    found: Found, frames: list[Any], name: str, raw: Grouping | None, options: ReadOptions
) -> list[Summary]:
    """Given a way to group it, raw data is summarized."""
    needed = [file for file in found.files if not file.optional]
    if raw and not any(map(stored.holds_sketches, needed)) and not any(map(stored.has_sketches, frames)):
        made = (summarize_source(data, raw, options) for data in ([found] if found.files else []) + frames)
        return [replace(stored.from_frame(rows, "the raw data"), from_raw=True) for rows in made]
    note_skipped(found.skipped + [file.name for file in found.files if file.optional])
    names = [name] if len(frames) == 1 else [f"frame {i + 1}" for i in range(len(frames))]
    return [*map(stored.read, needed), *map(stored.from_frame, frames, names)]


def _chosen(
    summaries: list[Summary], options: ReadOptions, zone: str | None, *, beside_raw: bool
) -> list[Summary]:
    """The rows of stored summaries that meet the condition.

    An option that needs raw rows is an error, unless it can be meant for the raw data on the other side.
    """
    if summaries[0].from_raw:
        return summaries
    unused = [f"--{name}" for name in ("weights", "buckets") if getattr(options, name) is not None]
    advice = "summarize the raw data again"
    try:
        summaries = summaries if options.where is None else filtered(summaries, options, zone)
    except NoSuchKeyError as error:
        unused, advice = ["this --where", *unused], f"{error}; test a key, or {advice}"
    for option in unused:
        said = f"{option} applies to raw data only, and {summaries[0].name} is a stored summary"
        if not beside_raw:
            raise ValueError(f"{said}: {advice}")
        warnings.warn(said, stacklevel=1)
    return summaries


def _with_columns_named(summaries: list[Summary], grouping: Grouping) -> list[Summary]:
    """A table of sketches without a `column` takes the one name asked for, or that the others hold."""
    held = [name for summary in summaries if summary.named for name in summary.rows["column"].unique()]
    names = set(name_list(grouping.columns) or held)
    if len(names) == 1:
        return [summary.named_as(*names) for summary in summaries]
    if names and (nameless := [summary.name for summary in summaries if not summary.named]):
        raise ValueError(
            f"{nameless[0]} does not say which column it sketches: choose one of {sorted(names)}"
        )
    return summaries


def open_source(
    source: Any, grouping: Grouping, options: ReadOptions = NO_OPTIONS, *, raw: bool = True
) -> list[Summary]:
    """The summaries in a path, a frame, or a list of either. With `raw`, raw data is summarized first."""
    summaries = _opened(*_given(source), "the frame", grouping if raw else None, options)
    return _with_columns_named(_chosen(summaries, options, grouping.zone, beside_raw=False), grouping)


def open_sides(
    a: Any,
    b: Any,
    grouping: Grouping,
    options: ReadOptions = NO_OPTIONS,
    conditions: tuple[str | None, str | None] = (None, None),
) -> tuple[list[Summary], list[Summary]]:
    """Both sides of a comparison, each with a condition of its own beside that of `options`."""
    own = [options.also_where(condition) for condition in conditions]
    found, frames = given = _given(a)
    if is_same := a is b or (isinstance(a, str) and isinstance(b, str) and a == b):
        found.files = [file.on_disk() if file.pipe else file for file in found.files]  # It is read twice.
    sides = [_opened(found, frames, "A", grouping, own[0])]
    sides.append(_opened(*(given if is_same else _given(b)), "B", grouping, own[1]))
    has_raw = any(side[0].from_raw for side in sides)
    first, second = (
        _chosen(side, o, grouping.zone, beside_raw=has_raw and condition is None)
        for side, o, condition in zip(sides, own, conditions, strict=True)
    )
    if conditions == (None, None):  # No key was used to tell the sides apart.
        first, second = ([replace(summary, tested=()) for summary in side] for side in (first, second))
    both = _with_columns_named(first + second, grouping)
    return both[: len(first)], both[len(first) :]


def shared_keys(summaries: list[Summary]) -> list[str]:
    return [key for key in summaries[0].keys if all(key in summary.keys for summary in summaries)]


def compared_keys(first: list[Summary], second: list[Summary]) -> list[str]:
    """The shared keys, without those by which the sides' conditions set them apart, such as the time."""

    def sets_apart(key: str) -> bool:
        if not any(key in summary.tested for summary in first + second):
            return False
        a, b = (
            pl.concat(
                (summary.rows.get_column(key).to_frame("k") for summary in side), how="vertical_relaxed"
            )
            for side in (first, second)
        )
        return a["k"].dtype in (pl.Datetime, pl.Date) or set(a["k"].unique()).isdisjoint(b["k"].unique())

    return [key for key in shared_keys(first + second) if not sets_apart(key)]
