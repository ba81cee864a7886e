"""Contests with stored sketches: roll-ups, running totals and joins."""

import itertools
import pickle
from functools import partial

import numpy as np
import polars as pl
from datasketches import kll_doubles_sketch
from fastdigest import TDigest, merge_all

from benchmarks.speed.contest import Contest, skewed
from benchmarks.speed.in_duckdb import database, query, with_sketches
from benchmarks.speed.in_python import digest, kll
from benchmarks.total_cases import running_total
from benchmarks.values import dd_sketch_of
from hq_sql import Sketch

GROUPS, TURNS = 10, 5


def merge_digests(blobs):
    return merge_all([TDigest.from_bytes(blob) for blob in blobs]).quantile(0.99)


def merge_klls(blobs):
    total = kll_doubles_sketch(200)
    for blob in blobs:
        total.merge(kll_doubles_sketch.deserialize(blob))
    return total.get_quantile(0.99)


def merge_dd_sketches(blobs):
    total = pickle.loads(blobs[0])
    for blob in blobs[1:]:
        total.merge(pickle.loads(blob))
    return total.get_quantile_value(0.99)


def each_group(merge, blobs):
    return lambda: [merge(blobs[group::GROUPS]) for group in range(GROUPS)]


def roll_up(size, rows):
    """On one thread. DDSketch is in pure Python, and slow to build, so ten of its sketches are repeated."""
    count = max(min(rows // size, rows // 100) // GROUPS, 1) * GROUPS
    frame = skewed(count * size).with_columns(part=pl.int_range(pl.len()) // size)
    con = database(t=frame.with_columns(g=pl.col("part") % GROUPS))
    con.execute("""
        CREATE TABLE sketches AS SELECT g, hermite_sketch(x) AS s FROM t GROUP BY g, part ORDER BY part;
        SET threads = 1""")
    parts = frame["x"].to_numpy(writable=True).reshape(count, size)
    dd_sketches = [pickle.dumps(dd_sketch_of(part)) for part in parts[:GROUPS]] * (count // GROUPS)
    return {
        "hq": query(con, "SELECT hermite_quantile(hermite_merge(s), 0.99) FROM sketches GROUP BY g"),
        "quantile_cont of the rows": query(con, "SELECT quantile_cont(x, 0.99) FROM t GROUP BY g"),
        "fastdigest": each_group(merge_digests, [digest(part).to_bytes() for part in parts]),
        "KLL": each_group(merge_klls, [kll(part).serialize() for part in parts]),
        "DDSketch": each_group(merge_dd_sketches, dd_sketches),
    }


def in_turns(con, call):
    turns = itertools.cycle(range(TURNS))
    return lambda: query(con, f"SELECT {call} FROM t WHERE rowid % {TURNS} = {next(turns)}")()


def adding(size, rows):
    """Each total has had 1,000 parts. Each turn asks other sketches, since recent ones are remembered."""
    rng, count = np.random.default_rng(0), max(rows // 1000, 1)
    total, totals = running_total(rng.lognormal(size=(1000, size))), []
    for part in rng.lognormal(size=(count, size)):
        total += Sketch(part)
        totals.append(total.to_bytes())
    parts = [Sketch(part).to_bytes() for part in rng.lognormal(size=(count, size))]
    series = [Sketch(part).to_bytes() for part in rng.lognormal(size=(count, 3000))]
    con = database(t=pl.DataFrame({"total": totals, "part": parts, "series": series})).execute(
        "SET threads = 1"
    )
    calls = {
        "hq": "hermite_add(total, part)",
        "hermite_cdf of the total": "hermite_cdf(total, 1)",
        "hermite_cdf of a series": "hermite_cdf(series, 1)",
    }
    return {name: in_turns(con, call) for name, call in calls.items()}


def joined(sketches, size, rows):
    """The rows that are looked up are a fifth of `rows`, whatever the sketches hold."""
    con = with_sketches(skewed(sketches * size * rows // 10_000_000, sketches))
    con.register("frame", skewed(rows // 5, sketches).to_arrow())
    con.execute("CREATE OR REPLACE TABLE t AS FROM frame")
    return {
        "hq": query(con, "SELECT hermite_cdf(s, x) FROM t JOIN sketches USING (g)"),
        "cume_dist": query(con, "SELECT cume_dist() OVER (PARTITION BY g ORDER BY x) FROM t"),
    }


CONTESTS = {
    **{
        f"Stored, roll-up of sketches of {size:,} rows": Contest(partial(roll_up, size))
        for size in (10, 100, 1000, 10_000)
    },
    **{
        f"Stored, hermite_add of {size} rows to a total": Contest(partial(adding, size)) for size in (10, 100)
    },
    **{
        f"Stored, hermite_cdf joined to {sketches:,} sketches of {size:,} rows": Contest(
            partial(joined, sketches, size), memory=True
        )
        for sketches, size in ((200, 10_000), (10_000, 200), (10_000, 1000), (10_000, 3000))
    },
}
