"""`compare_summaries`: which groups' distributions moved most."""

from __future__ import annotations

import warnings
from typing import Any

import polars as pl

from hq_sql.batch import arguments
from hq_sql.engines.polars.namespace import HermiteExpr
from hq_sql.sources.options import ReadOptions
from hq_sql.summaries import rollup
from hq_sql.summaries.opening import compared_keys, open_sides
from hq_sql.summaries.rows import as_times, with_key_names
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


def compare_sources(
    a: Any,
    b: Any,
    by: Names,
    columns: Names,
    metric: str,
    quantiles: Any,
    options: ReadOptions,
    conditions: tuple[str | None, str | None],
) -> pl.DataFrame:
    """`compare_summaries`, with options for reading, and a condition for each side."""
    arguments.check_metric(metric)
    levels, names = quantile_names(quantiles), None if columns is None else name_list(columns)
    first, second = open_sides(a, b, Grouping(names, by), options, conditions)
    summaries = first + second
    keys = compared_keys(first, second) if by is None else name_list(by)
    rollup.kept_buckets(summaries, keys)
    frames = rollup.stacked(summaries, keys, names)
    before, after = rollup.merged(frames[: len(first)]), rollup.merged(frames[len(first) :])
    on = before.columns[:-1]
    if before.join(after, on, "semi", nulls_equal=True).is_empty():
        warnings.warn(f"A and B have no group in common: {_why_apart(before, after, keys)}", stacklevel=3)
    pairs = before.rename({"sketch": "a"}).join(
        after.rename({"sketch": "b"}),
        on,
        "full",
        nulls_equal=True,
        coalesce=True,
        maintain_order="left_right",
    )
    old, new = HermiteExpr(pl.col("a")), HermiteExpr(pl.col("b"))
    figures: dict[str, Any] = {name: old.distance("b", name) for name in ("ks", "wasserstein")}
    figures |= {"count_a": old.count().fill_null(0), "count_b": new.count().fill_null(0)}
    for name, p in levels.items():
        figures |= {f"{name}_a": old.quantile(p), f"{name}_b": new.quantile(p)}
    if clash := set(keys) & set(figures):
        raise ValueError(f"cannot compare by {clash.pop()!r}: the result has a column of that name")
    ranked = pairs.select(*on, **figures).sort(metric, descending=True, nulls_last=True, maintain_order=True)
    if times := rollup.time_type(summaries, ranked["column"]):
        ranked = ranked.with_columns(
            as_times(ranked[f"{name}_{side}"], times) for name in levels for side in "ab"
        )
    return with_key_names(ranked, keys)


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
) -> pl.DataFrame:
    """Rank groups by how far their distribution moved from `a` to `b`, as `hq-sql compare` does.

    Each side is what `merge_summaries` takes, or raw data. The groups are by the keys that both have, or by
    those in `by`. `metric` is "ks" or "wasserstein". A group on one side only comes last, without a distance,
    and if no group is on both, a warning says why. `where` is a condition in SQL on the rows or keys of
    both sides, and `where_a` and `where_b` are for one side each.

    >>> from hq_sql import summarize
    >>> a, b = (summarize(pl.DataFrame({"host": ["x", "y"], "ms": ms}), by="host") for ms in ([1, 1], [1, 5]))
    >>> compare_summaries(a, b).select("host", "ks", "wasserstein").rows()
    [('y', 1.0, 4.0), ('x', 0.0, 0.0)]
    """
    return compare_sources(a, b, by, columns, metric, quantiles, ReadOptions(where), (where_a, where_b))
