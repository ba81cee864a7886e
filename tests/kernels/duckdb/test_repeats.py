"""Rows that share a sketch after a join are asked together."""

import numpy as np
import pyarrow as pa
import pytest

from hq_sql import Sketch


@pytest.mark.parametrize("name", ["quantile", "quantile_bounds", "cdf", "pdf"])
@pytest.mark.parametrize("count", [3, 700])
def test_each_row_of_a_join_gets_its_own_answer(native, name, count):
    """Points repeat and are NULL, and so are sketches."""
    rng = np.random.default_rng(count)
    sketches = [Sketch(rng.random(size)) for size in rng.choice([1, 40, 300, 3000], count)]
    keys, points = rng.integers(0, count + 1, 5000), rng.choice([0, 0.25, 0.5, 0.99, np.nan], 5000)
    native.register(
        "stored", pa.table({"g": range(count + 1), "s": [*(s.to_bytes() for s in sketches), None]})
    )
    native.register("t", pa.table({"i": range(5000), "g": keys, "x": pa.array(points, from_pandas=True)}))
    ours = native.sql(f"SELECT hermite_{name}(s, x) FROM t JOIN stored USING (g) ORDER BY i").fetchall()
    expected = [
        None if key == count or np.isnan(x) else np.asarray(getattr(sketches[key], name)(x)).tolist()
        for key, x in zip(keys, points, strict=True)
    ]
    assert [answer for (answer,) in ours] == expected
