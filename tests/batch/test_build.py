"""Long groups, which are built a piece at a time."""

import numpy as np
import pytest

from hq_sql import Sketch
from hq_sql.batch import build, parallel
from hq_sql.batch.ragged import Ragged
from hq_sql.native.constants import Feed

SIZES = np.array([3, build.PIECE + 5, 0, 70, build.PIECE + 1, build.PIECE + 1, 9])


def blobs_of(sketches):
    return [sketches.items[start:stop].tobytes() if start >= 0 else None for start, stop in sketches.spans]


@pytest.mark.parametrize("threads", [1, 3])
def test_long_groups_among_short_ones_give_what_they_give_alone(threads):
    groups = Ragged.from_sizes(np.random.default_rng(0).normal(size=SIZES.sum()), SIZES)
    groups.items[slice(*groups.spans[4])] = np.nan
    alone = [Sketch(groups.items[start:stop]) for start, stop in groups.spans]
    built = build.build(Feed.VALUES, groups, None, order=255, threads=threads)
    assert blobs_of(built) == [sketch.to_bytes() if sketch.count else None for sketch in alone]
    quantiles = build.quantiles(groups, np.array([0.5, 0.9]), threads)
    assert np.array_equal(quantiles, [sketch.quantile([0.5, 0.9]) for sketch in alone], equal_nan=True)


def test_a_long_merge_among_others_can_be_stopped_between_pieces():
    rows, polls = 5 * (build.PIECE // build.SKETCH_COST), []
    sketches = Ragged.from_blobs([Sketch([1, 2]).to_bytes()] * 2 * rows)
    with parallel.polling(lambda: polls.append(1)):
        merged = build.merge(sketches, Ragged.from_sizes(np.empty(0), np.array([rows, rows])))
    assert [Sketch.from_bytes(blob).count for blob in blobs_of(merged)] == [2 * rows] * 2
    assert len(polls) >= 10
