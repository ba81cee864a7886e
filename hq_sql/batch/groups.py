"""Aggregates and rolling quantiles over Arrow list columns, which hold one group in each row."""

from __future__ import annotations

from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from hq_sql.batch import arrow, buckets, build, layouts, pairs
from hq_sql.batch.ragged import Doubles, Ragged, offsets_of
from hq_sql.batch.roll import Roll, roll_streams
from hq_sql.native.constants import Feed
from hq_sql.native.faults import CastError
from hq_sql.native.library import kernels


def _alongside(groups: Ragged, column: Any, name: str) -> Doubles:
    """A second list column's items, placed as the groups' are. A list of one item is repeated."""
    items, spans = arrow.lists(column)
    other = Ragged(
        arrow.amounts(items, name) if name in ("weights", "counts") else arrow.doubles(items), spans
    )
    other = other.stretch(groups.rows)
    if np.array_equal(other.spans, groups.spans):
        return other.items
    sizes, fitting = groups.sizes, other.sizes == groups.sizes
    if not (fitting | (other.sizes == 1) | (sizes == 0)).all():
        raise ValueError(f"the values and their {name} differ in length")
    within = np.arange(sizes.sum()) - np.repeat(np.cumsum(sizes) - sizes, sizes)
    out = np.full(len(groups.items), np.nan)
    source = np.repeat(other.spans[:, 0], sizes) + within * np.repeat(fitting, sizes)
    out[np.repeat(groups.spans[:, 0], sizes) + within] = other.items[source]
    return out


def sketch(
    feed: Feed, values: Any, extras: Any = None, *, order: Any, half_life: Any = 0.0, threads: int = 1
) -> pa.Array:
    """A sketch of each list of values, with a list of weights or times beside it if `feed` says so."""
    groups = arrow.double_lists(values)
    beside = (
        None if extras is None else _alongside(groups, extras, "times" if feed == Feed.TIMES else "weights")
    )
    return arrow.from_blobs(
        build.build(feed, groups, beside, order=order, half_life=half_life, threads=threads)
    )


def pair_sketch(xs: Any, ys: Any, *, threads: int = 1) -> pa.Array:
    """A pair sketch of each list of x, with the list of y beside it."""
    groups = arrow.double_lists(xs)
    return arrow.from_blobs(pairs.sketch(groups, _alongside(groups, ys, "y"), threads))


def _edges(le: Any) -> Ragged:
    """Lists of upper edges. Prometheus writes them as text, such as "0.25" and "+Inf"."""
    items, spans = arrow.lists(le)
    items = layouts.plain(items)
    if pa.types.is_string(items.type) or pa.types.is_large_string(items.type):
        try:
            items = pc.utf8_trim_whitespace(items).cast(pa.float64())
        except pa.ArrowInvalid as error:
            raise CastError(f"le must hold numbers or +Inf: {error}") from None
    return Ragged(arrow.amounts(items, "le"), spans)


def bucket_sketch(le: Any, counts: Any, *, threads: int = 1) -> pa.Array:
    """A sketch of each list of upper edges, with the list of cumulative counts beside it."""
    groups = _edges(le)
    return arrow.from_blobs(buckets.of_cumulative(groups, _alongside(groups, counts, "counts"), threads))


def _groups(fronts: Any, backs: Any) -> build.Groups:
    groups = arrow.double_lists(fronts)
    return groups if backs is None else build.Halves(groups, arrow.double_lists(backs))


def plain_sketch(values: Any, more: Any = None, *, order: int, threads: int = 1) -> pa.Array:
    """A sketch of each list of values, which a second list may continue."""
    groups = _groups(values, more)
    return arrow.from_blobs(build.build(Feed.VALUES, groups, None, order=order, threads=threads))


def quantile_table(values: Any, more: Any = None, *, p: Doubles, threads: int = 1) -> Doubles:
    """A row of quantiles from each default `plain_sketch`, all NaN where there is none."""
    return build.quantiles(_groups(values, more), p, threads)


def merge(sketches: Any, *, threads: int = 1) -> pa.Array:
    """The merge of each list of sketches."""
    items, spans = arrow.lists(sketches)
    blobs = arrow.blobs(items)
    return arrow.from_blobs(pairs.merge_any(blobs, Ragged(blobs.spans, spans), threads))


def roll(
    job: Roll,
    values: Any,
    times: Any = None,
    *,
    nested: bool = False,
    skip: Any = False,
    threads: int = 1,
) -> pa.Array:
    """For each list of values, a list of answers. With `nested`, each answer is a list of quantiles.

    The lists that the mask `skip` marks give null.
    """
    streams = arrow.double_lists(values)
    streams.spans[skip] = -1
    when = None if times is None else _alongside(streams, times, "times")
    table, valid = roll_streams(job, streams, when, threads, arrow.empty_table)
    if nested:
        flat = (table if valid.all() else table[valid]).ravel()
        answers = arrow.from_rows(arrow.from_known(flat), table.shape[1], valid)
    else:
        answers = arrow.from_known(table.ravel(), valid)
    return arrow.from_lists(answers, streams.sizes, streams.valid)


def roll_spearman(xs: Any, ys: Any, *, alpha: float, min_samples: int, threads: int = 1) -> pa.Array:
    """For each list of x, with the list of y beside it, a list of rolling rank correlations."""
    streams = arrow.double_lists(xs)
    columns = streams.items, _alongside(streams, ys, "y")
    is_missing, job = np.isnan(columns[0]) | np.isnan(columns[1]), Roll(None, alpha, method="decayed")
    us, vs = (
        roll_streams(
            job, Ragged(np.where(is_missing, np.nan, c), streams.spans), None, threads, arrow.empty_table
        )[0]
        for c in columns
    )
    out = np.empty(len(us))
    kernels().correlate_ranks(us, vs, offsets_of(streams.sizes), streams.rows, alpha, min_samples, out)
    return arrow.from_lists(arrow.from_doubles(out), streams.sizes, streams.valid)
