"""Sketches that a thread has met before give the answers that they gave at first."""

import numpy as np
import polars as pl
import pytest

from hq_sql import Sketch
from tests.harness import run_python


@pytest.fixture(scope="module")
def blobs():
    """More than are remembered at once, and with more points than there is room for."""
    rng = np.random.default_rng(0)
    sizes = rng.choice([5, 40, 200, 1000, 2000], 3000)
    return pl.Series([Sketch(rng.lognormal(size=n), 512 if n == 5 else None).to_bytes() for n in sizes])


def test_repeated_and_changing_questions(blobs):
    levels = np.linspace(0.02, 0.98, 20).tolist()
    # A list of levels is read from the line itself.
    expected = np.array(blobs.hq.quantile(levels).to_list())
    rng = np.random.default_rng(1)
    for _ in range(40):
        rows, k = rng.integers(0, rng.choice([30, 3000]), 1500), rng.integers(rng.choice([3, 20]))
        assert np.array_equal(blobs.gather(rows).hq.quantile(levels[k]), expected[rows, k])
        if k % 4 == 0:
            assert blobs.gather(rows).hq.cdf(1e9).min() == 1


def test_each_row_of_a_join_meets_its_own_sketch(con, blobs):
    rng = np.random.default_rng(2)
    con.register("sketches", pl.DataFrame({"s": blobs[:300], "g": np.arange(300)}))
    con.register("input", pl.DataFrame({"g": rng.integers(0, 300, 20_000), "x": rng.lognormal(size=20_000)}))
    sql = "SELECT g, list(x), list(share) FROM (SELECT *, hermite_cdf(s, x) AS share FROM {}) GROUP BY g"
    for g, x, shares in con.sql(sql.format("input JOIN sketches USING (g)")).fetchall():
        assert shares == Sketch.from_bytes(blobs[g]).cdf(x).tolist()


def test_damage_behind_a_known_checksum_is_found(blobs):
    blob = next(blob for blob in blobs if len(blob) > 400)
    Sketch.from_bytes(blob).quantile(0.5)
    for at in range(len(blob) - 4):
        with pytest.raises(ValueError, match="sketch"):
            Sketch.from_bytes(blob[:at] + bytes([blob[at] ^ 4]) + blob[at + 1 :])


def test_a_first_sketch_that_is_too_long_to_remember():
    sketch = "hq_sql.Sketch(np.random.default_rng(0).normal(size=50_000), 512)"
    run_python(f"import hq_sql, numpy as np; s = {sketch}; assert s.quantile(0.5) == s.quantile(0.5)")


def test_cached_lines_give_the_same_answers(blobs):
    """Enough rounds for lines to be kept, and enough sketches for a full cache to be replaced."""
    rng = np.random.default_rng(3)
    more = pl.Series([Sketch(values).to_bytes() for values in rng.lognormal(size=(4000, 1200))])
    whole = pl.Series(
        [
            Sketch(np.round(values), weights=w).to_bytes()
            for values in 300 * rng.lognormal(size=(30, 9000))
            for w in (None, values / 7)
        ]
    )
    weighted = pl.Series(
        [Sketch(values, weights=values).to_bytes() for values in rng.lognormal(size=(30, 150))]
    )
    for pool in (blobs[:200], whole, weighted, more, more, more, blobs, blobs[:200]):
        x = rng.lognormal(size=len(pool)) * (300 if pool is whole else 1)
        frame = pl.DataFrame({"s": pool, "x": x})
        answers = pl.col("s").hq.cdf("x"), pl.col("s").hq.quantile(0.3).alias("p30")
        first = frame.select(*answers, pl.col("s").hq.histogram([0, 1, 2]).alias("bins"))
        assert frame.select(*answers, pl.col("s").hq.histogram([0, 1, 2]).alias("bins")).equals(first)
        rows = rng.integers(0, len(pool), 4 * len(pool))
        assert frame[rows].select(*answers).equals(first[rows].drop("bins"))
