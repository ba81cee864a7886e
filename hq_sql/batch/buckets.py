"""Sketches of rows that are known only as counts in buckets, and sketches with their weights scaled."""

from __future__ import annotations

import numpy as np

from hq_sql.batch import parallel
from hq_sql.batch.build import SKETCH_COST, collect_sketches
from hq_sql.batch.ragged import Bytes, Doubles, Ints, Ragged, common_rows
from hq_sql.native.constants import MAX_BYTES
from hq_sql.native.faults import REFUSALS, Fault, Refusal, check
from hq_sql.native.library import kernels

_ROW_FAULTS: dict[int, Refusal] = {
    Fault.BUCKET_COUNT: Refusal.BUCKET_COUNT,
    Fault.FALLING_COUNT: Refusal.FALLING_COUNT,
}


def _check_histogram(edges: Doubles, counts: Doubles) -> None:
    if len(edges) != len(counts) + 1:
        hint = ": numpy.histogram returns the counts first" if len(counts) == len(edges) + 1 else ""
        raise ValueError(f"{len(counts)} counts need {len(counts) + 1} edges, not {len(edges)}{hint}")
    for row in np.flatnonzero(np.isnan(edges))[:1]:
        raise ValueError(f"the edge in row {row} is null or NaN")
    for row in np.flatnonzero(edges[1:] < edges[:-1])[:1] + 1:
        raise ValueError(f"edges must rise, but row {row} has {edges[row]} after {edges[row - 1]}")
    for row in np.flatnonzero(~((counts >= 0) & (counts < np.inf)))[:1]:
        raise ValueError(f"counts must be finite and at least 0, but row {row} has {counts[row]}")
    has_no_room = edges[1:] == edges[:-1]
    has_no_room[-1:] &= np.isinf(edges[-1])  # The last bucket holds its upper edge too.
    for row in np.flatnonzero(has_no_room & (counts > 0))[:1]:
        raise ValueError(f"edges must rise, but row {row} has a count and both its edges are {edges[row]}")


def of_histogram(edges: Doubles, counts: Doubles) -> bytes | None:
    """The sketch of buckets [edge, next edge), of which the last holds its upper edge too. None if empty."""
    _check_histogram(edges, counts)
    keys = np.abs(edges).view(np.int64) * np.where(edges < 0, -1, 1)  # Integers that sort as the edges do.
    keys[-1] += 1
    with np.errstate(over="ignore"):  # The kernel refuses such a total.
        under = np.append(0.0, np.cumsum(counts))
    is_new = np.append(True, keys[1:] > keys[:-1])
    out = np.empty(MAX_BYTES, np.uint8)
    size = kernels().sketch_of_buckets(keys[is_new], under[is_new], int(is_new.sum()), out)
    check(max(-size, 0))
    return out[:size].tobytes() or None


def of_cumulative(le: Ragged, counts: Doubles, threads: int = 1) -> Ragged:
    """A sketch of each group of Prometheus' buckets, null where it counts nothing. `counts` lie alongside."""

    def write(rows: slice, out: Bytes, sizes: Ints) -> None:
        blamed = np.zeros(1)
        fault = kernels().aggregate_buckets(le.items, counts, le.spans[rows], len(sizes), out, sizes, blamed)
        if fault in _ROW_FAULTS:
            edge = "+Inf" if blamed[0] == np.inf else f"{blamed[0]:.12g}"
            raise ValueError(REFUSALS[_ROW_FAULTS[fault]].format(edge))
        check(fault)

    return collect_sketches(write, parallel.batches(le.sizes + 4 * SKETCH_COST), threads)


def reweight(sketches: Ragged, factors: Doubles, threads: int = 1) -> Ragged:
    """Each row's sketch with its weights multiplied by that row's factor, null where no weight is left."""
    count = common_rows(sketches.rows, len(factors))
    sketches, factors = sketches.stretch(count), np.ascontiguousarray(np.broadcast_to(factors, count))

    def write(rows: slice, out: Bytes, sizes: Ints) -> None:
        check(kernels().reweighted(*sketches.take(rows), factors[rows], len(sizes), out, sizes))

    return collect_sketches(write, parallel.batches(sketches.sizes + SKETCH_COST), threads)
