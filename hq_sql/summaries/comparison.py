"""`compare_summaries`: which groups' distributions moved most, and whether by more than chance."""

from __future__ import annotations

import warnings
from datetime import timedelta
from numbers import Real
from typing import Any, NamedTuple

import numpy as np
import polars as pl

from hq_sql.batch import arguments
from hq_sql.engines.polars.namespace import HermiteExpr
from hq_sql.sources.options import ReadOptions
from hq_sql.summaries import changes, rollup
from hq_sql.summaries.opening import compared_keys, open_sides
from hq_sql.summaries.rows import as_times, with_key_names
from hq_sql.summaries.sides import SIDES, Groups, gather, listed
from hq_sql.summaries.table import Grouping, Names, name_list, quantile_names

COMPARED_QUANTILES = (0.5, 0.99)


def _examples(key: pl.Series) -> str:
    values = key.unique(maintain_order=True)
    shown = [repr(value) if isinstance(value, str) else str(value) for value in values.head(2).to_list()]
    return ", ".join([*shown, "..."] if len(values) > 2 else shown)


def _why_apart(before: pl.DataFrame, after: pl.DataFrame, keys: list[str]) -> str:
    for side, rows in (("A", before), ("B", after)):
        if rows.is_empty():
            return f"{side} has no rows"
    apart = {
        name: f"{_examples(a)} in A, but {_examples(b)} in B"
        for name, a, b in zip([*keys, "column"], before[:, :-1], after[:, :-1], strict=True)
        if not a.is_in(b.implode(), nulls_equal=True).any()
    }
    if "column" in apart:
        return f"they summarize different columns: {apart['column']}"
    if not apart:
        return f"no combination of {', '.join(map(repr, keys))} and column is in both: compare by fewer keys"
    rest = [key for key in keys if key not in apart]
    advice = f"compare by {', '.join(map(repr, rest))} alone" if rest else "merge each to no keys first"
    return "; ".join(f"{name!r} is {values}" for name, values in apart.items()) + f": {advice}"


class Question(NamedTuple):
    """What a comparison gives: the arguments of `compare_summaries` of these names."""

    metric: str = "ks"
    quantiles: Any = COMPARED_QUANTILES
    confidence: float | None = None

    def checked(self) -> Question:
        arguments.check_metric(self.metric)
        levels, confidence = list(quantile_names(self.quantiles).values()), self.confidence
        if confidence is not None and not (isinstance(confidence, Real) and 0 < confidence < 1):
            raise ValueError(f"confidence must lie between 0 and 1, such as 0.95, not {confidence!r}")
        return Question(self.metric, levels, None if confidence is None else float(confidence))


def _sample(groups: Groups, side: int, both: pl.Series) -> changes.Sample:
    buckets = groups.buckets[side].filter(pl.lit(both).gather("group"))
    places = np.cumsum(both.to_numpy()) - 1
    sketches = groups.rows[SIDES[side]].filter(both)
    return changes.Sample(sketches, buckets["sketch"], places[buckets["group"].to_numpy()])


def _note_assumptions(a: changes.Sample, b: changes.Sample) -> None:
    most = np.maximum(np.bincount(a.group), np.bincount(b.group))
    if lone := int((most == 1).sum()):
        some = "" if lone == len(most) else f" in {lone:,} of {len(most):,} groups"
        warnings.warn(
            f"rows were taken as independent{some}, for want of time buckets, so a level that wobbles over "
            "time may count as a change: give `time` and `every` for raw data, or store buckets",
            stacklevel=5,
        )


def _judged(groups: Groups, levels: dict[str, float], confidence: float) -> dict[str, pl.Expr]:
    """The columns that a confidence adds. They are null for a group that has rows on one side only."""
    old, new = (HermiteExpr(pl.col(side)) for side in SIDES)
    both = groups.rows.select(((old.count() > 0) & (new.count() > 0)).fill_null(False)).to_series()
    a, b = (_sample(groups, side, both) for side in (0, 1))
    _note_assumptions(a, b)
    found = changes.judge(a, b, np.array(list(levels.values())), confidence)
    places = pl.select(pl.when(both).then(both.cum_sum().cast(pl.Int64) - 1)).to_series()

    def spread(values: Any) -> pl.Expr:
        return pl.lit(pl.Series(values, nan_to_null=True).gather(places))

    columns = {"changed": spread(found.changed)}
    for i, name in enumerate(levels):
        for end, values in (("", found.change), ("_lower", found.lower), ("_upper", found.upper)):
            columns[f"{name}_change{end}"] = spread(values[:, i])
    return columns


def compare_groups(groups: Groups, question: Question) -> pl.DataFrame:
    """The figures of each group, most changed first, after its place in `groups` as `group`."""
    levels = quantile_names(question.quantiles)
    before, after = groups.sides
    if before.join(after, groups.labels, "semi", nulls_equal=True).is_empty():
        why = _why_apart(before, after, groups.keys)
        warnings.warn(f"A and B have no group in common: {why}", stacklevel=4)
    old, new = (HermiteExpr(pl.col(side)) for side in SIDES)
    figures = {name: old.distance("b", name) for name in ("ks", "wasserstein")}
    figures |= {"count_a": old.count().fill_null(0), "count_b": new.count().fill_null(0)}
    for name, p in levels.items():
        figures |= {f"{name}_a": old.quantile(p), f"{name}_b": new.quantile(p)}
    order = [question.metric]
    if question.confidence is not None:
        figures |= _judged(groups, levels, question.confidence)
        order = ["changed", question.metric, "wasserstein"]  # The KS distance stops at 1.
    if clash := set(groups.keys) & set(figures):
        raise ValueError(f"cannot compare by {clash.pop()!r}: the result has a column of that name")
    rows = groups.rows.select(*groups.labels, **figures).with_row_index("group")
    return rows.sort(list(dict.fromkeys(order)), descending=True, nulls_last=True, maintain_order=True)


def compare_sources(
    a: Any,
    b: Any,
    grouping: Grouping,
    question: Question,
    options: ReadOptions,
    conditions: tuple[str | None, str | None],
) -> pl.DataFrame:
    """`compare_summaries`, with options for reading, and a condition for each side."""
    question, grouping = question.checked(), listed(grouping)
    tested = question.confidence is not None
    if not tested and (grouping.time, grouping.every) != (None, None):
        raise ValueError("time buckets serve to tell a change from noise: give `confidence` too")
    first, second = open_sides(a, b, grouping, options, conditions)
    keys = compared_keys(first, second) if grouping.by is None else name_list(grouping.by)
    groups = gather([first, second], keys, grouping, over_time=tested)
    ranked = compare_groups(groups, question).drop("group")
    if times := rollup.time_type(first + second, ranked["column"]):
        names = [f"{name}_{side}" for name in quantile_names(question.quantiles) for side in SIDES]
        ranked = ranked.with_columns(as_times(ranked[name], times) for name in names)
    return with_key_names(ranked, groups.keys)


def compare_summaries(
    a: Any,
    b: Any,
    by: Names = None,
    *,
    columns: Names = None,
    metric: str = "ks",
    quantiles: arguments.Number | arguments.Numbers = COMPARED_QUANTILES,
    where: str | None = None,
    where_a: str | None = None,
    where_b: str | None = None,
    confidence: float | None = None,
    time: str | None = None,
    every: str | timedelta | None = None,
) -> pl.DataFrame:
    """Rank groups by how far their distribution moved from `a` to `b`, as `hq-sql compare` does.

    Each side is what `merge_summaries` takes, or raw data. The groups are by the keys that both have, or by
    those in `by`. `metric` is "ks" or "wasserstein". A group on one side only comes last, without a distance,
    and if no group is on both, a warning says why. `where` is a condition in SQL on the rows or keys of
    both sides, and `where_a` and `where_b` are for one side each.

    A `confidence`, such as 0.95, adds `changed`, which is true where a group moved by more than chance, and
    each quantile's change with its interval, as `p99_change`, `p99_change_lower` and `p99_change_upper`.
    Changed groups then come first. A key of times makes no groups, but shows how the level wobbles;
    `time` names that key, and `every` cuts it into buckets.

    >>> from hq_sql import summarize
    >>> a, b = (summarize(pl.DataFrame({"host": ["x", "y"], "ms": ms}), by="host") for ms in ([1, 1], [1, 5]))
    >>> compare_summaries(a, b).select("host", "ks", "wasserstein").rows()
    [('y', 1.0, 4.0), ('x', 0.0, 0.0)]
    """
    grouping, question = Grouping(columns, by, time, every), Question(metric, quantiles, confidence)
    return compare_sources(a, b, grouping, question, ReadOptions(where), (where_a, where_b))
