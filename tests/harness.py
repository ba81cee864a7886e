"""One interface to every engine, so that the same cases run on each. Null is None."""

import math
import subprocess
import sys
from functools import reduce

import duckdb
import numpy as np
import polars as pl
import pyarrow as pa

from hq_sql import Sketch

ERRORS = (ValueError, duckdb.Error)


def column(values):
    return values if isinstance(values, pa.Array) else pa.array(values)


def run_python(code, **options):
    done = subprocess.run(
        [sys.executable, "-c", code], capture_output=True, text=True, timeout=600, **options
    )
    assert done.returncode == 0, done.stderr
    return done


class Python:
    def sketch(self, values, weights=None, order=None):
        sketch = Sketch(values, order=order, weights=weights)
        return sketch.to_bytes() if sketch.count else None

    def merge(self, blobs):
        merged = Sketch.merge(blobs)
        return merged.to_bytes() if merged.count else None

    def add_in_turn(self, blobs):
        return sum(map(Sketch.from_bytes, blobs)).to_bytes()

    def reweight(self, blob, factor):
        scaled = Sketch.from_bytes(blob).reweight(factor)
        return scaled.to_bytes() if scaled.count else None

    def ask(self, name, blob, *args):
        answer = getattr(Sketch.from_bytes(blob), "quantile" if name == "quantiles" else name)
        answer = answer(*args) if args else answer
        if not isinstance(answer, (int, float)):
            return np.asarray(answer).tolist()
        return None if math.isnan(answer) else answer


class Polars:
    def sketch(self, values, weights=None, order=None):
        return (
            pl.Series(column(values))
            .hq.sketch(order, weights=None if weights is None else pl.Series(column(weights)))
            .item()
        )

    def decayed(self, values, times, half_life):
        return (
            pl.Series(column(values)).hq.decayed_sketch(pl.Series(column(times)), half_life=half_life).item()
        )

    def buckets(self, le, counts):
        return pl.Series(column(le)).hq.bucket_sketch(pl.Series(column(counts))).item()

    def reweight(self, blob, factor):
        return self.ask("reweight", blob, factor)

    def merge(self, blobs):
        return pl.Series(blobs, dtype=pl.Binary).hq.merge().item()

    def add_in_turn(self, blobs):
        return reduce(lambda total, part: total.hq.add(part), (pl.Series([blob]) for blob in blobs)).item()

    def ask(self, name, blob, *args):
        method = getattr(pl.Series([blob], dtype=pl.Binary).hq, "quantile" if name == "quantiles" else name)
        return method(*args).to_list()[0]


class Sql:
    def __init__(self, con):
        self.con = con

    def _aggregate(self, call, *params, **columns):
        self.con.register("input", pa.table({name: column(values) for name, values in columns.items()}))
        return self.con.execute(f"SELECT {call} FROM input", params).fetchall()[0][0]

    def sketch(self, values, weights=None, order=None):
        if weights is not None:
            return self._aggregate("hermite_weighted_sketch(x, w)", x=values, w=weights)
        return self._aggregate(
            "hermite_sketch(x)" if order is None else f"hermite_sketch(x, {order})", x=values
        )

    def decayed(self, values, times, half_life):
        return self._aggregate("hermite_decayed_sketch(x, t, $1)", half_life, x=values, t=times)

    def buckets(self, le, counts):
        return self._aggregate("hermite_bucket_sketch(le, n)", le=le, n=counts)

    def reweight(self, blob, factor):
        return self.ask("reweight", blob, factor)

    def merge(self, blobs):
        return self._aggregate("hermite_merge(s)", s=pa.array(blobs, pa.binary()))

    def add_in_turn(self, blobs):
        call = "list_reduce(list(s ORDER BY i), lambda total, part: hermite_add(total, part))"
        return self._aggregate(call, s=pa.array(blobs, pa.binary()), i=range(len(blobs)))

    def ask(self, name, blob, *args):
        marks = ", ".join("?" * (1 + len(args)))
        return self.con.execute(f"SELECT hermite_{name}({marks})", [blob, *args]).fetchall()[0][0]
