"""The `engine` of the other tests, for pair sketches."""

import math

import polars as pl
import pyarrow as pa
import pytest

from hq_sql import PairSketch, Sketch
from tests import harness


class Python:
    def sketch(self, x, y):
        return self._stored(PairSketch(x, y))

    def merge(self, blobs):
        return self._stored(PairSketch.merge(blobs))

    def ask(self, name, blob, *args):
        if name == "add":
            return self.merge([blob, *args])
        answer = getattr(PairSketch.from_bytes(blob), name)
        answer = answer(*args) if args else answer
        return self._stored(answer) if isinstance(answer, Sketch) else None if math.isnan(answer) else answer

    def _stored(self, sketch):
        return sketch.to_bytes() if sketch.count else None


class Polars(harness.Polars):
    def sketch(self, x, y):
        return pl.Series(harness.column(x)).hq.pair_sketch(pl.Series(harness.column(y))).item()


class Sql(harness.Sql):
    def sketch(self, x, y):
        self.con.register("input", pa.table({"x": x, "y": y}))
        return self.con.execute("SELECT hermite_pair_sketch(x, y) FROM input").fetchall()[0][0]


@pytest.fixture
def pairs(engine):
    if isinstance(engine, harness.Sql):
        return Sql(engine.con)
    return Python() if isinstance(engine, harness.Python) else Polars()
