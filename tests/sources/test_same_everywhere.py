"""One random table gives the same summary in every format and folder layout, and it is the exact one."""

import gzip
import json
import math
import warnings
from collections import defaultdict
from datetime import datetime, timedelta
from decimal import Decimal
from itertools import chain
from urllib.parse import quote

import duckdb
import numpy as np
import polars as pl
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from pyarrow import feather

from hq_sql import summarize
from hq_sql.sources.text import direct

HOSTS = [
    "a",
    "A",
    "é ü",
    "it's",
    'say "x"',
    "a,b;c",
    "a=b",
    "a?b*[c]",
    "50%25",
    "NA",
    "007",
    "x/y",
    "=1+1",
    None,
]
SCHEMA = pa.schema(
    {"host": pa.string(), "code": pa.int64(), "ts": pa.timestamp("ns"), "x": pa.float64(), "w": pa.float64()}
)
MIDNIGHT = 1_932_076_800 * 10**9  # 2031-03-24, a Monday.
EVERY = {"1s": 10**9, "15m": 900 * 10**9, "1d": 86_400 * 10**9}
LEVELS = {"p10": 0.1, "p50": 0.5, "p99": 0.99}
TEXT_FORMS = ("csv", "jsonl", "ndjson")  # DuckDB reads these itself when they are large.


def above(x, limit):
    """As in DuckDB, where NaN is the largest number."""
    return x is not None and (math.isnan(x) or x > limit)


CONDITIONS = {
    None: lambda row: True,
    "x > 2": lambda row: above(row["x"], 2),
    "NOT x > 2": lambda row: row["x"] is not None and not above(row["x"], 2),
    "x IS NOT NULL AND w IS NOT NULL": lambda row: row["x"] is not None and row["w"] is not None,
    "isnan(x) OR code = 200": lambda row: row["code"] == 200 or above(row["x"], math.inf),
    "code // 100 = 5": lambda row: row["code"] in (500, 503),
    "code > 404 OR Host IS NULL": lambda row: row["code"] in (500, 503) or row["host"] is None,
    "code::VARCHAR LIKE '%0'": lambda row: row["code"] in (200, 500),
    "host LIKE 'a%'": lambda row: (row["host"] or "").startswith("a"),
    "host <> 'NA'": lambda row: row["host"] not in ("NA", None),
    "host IN (SELECT host FROM (VALUES ('a'), ('007')) t(host))": lambda row: row["host"] in ("a", "007"),
    "EXISTS (FROM range(300, 502) t(x) WHERE x = code)": lambda row: row["code"] in (404, 500),
    "host = '7' OR code = '0404'": lambda row: row["code"] == 404,
    "ts >= '2031-03-24'": lambda row: row["ts"] is not None and row["ts"] >= MIDNIGHT,
    "ts < '2031-03-24 00:15' AND w > 0": lambda row: (
        row["ts"] is not None and row["ts"] < MIDNIGHT + EVERY["15m"] and above(row["w"], 0)
    ),
}


def random_rows(rng):
    def pick(*choices):
        return choices[rng.integers(len(choices))]

    def row():
        edge = MIDNIGHT + pick(-1, 0, 1) * pick(*EVERY.values())
        return {
            "host": pick(*HOSTS),
            "code": pick(200, 200, 404, 500, 503, None),
            "ts": pick(edge, edge - 1, edge - 400, edge + int(rng.integers(10**14)), None),
            "x": pick(None, math.nan, 0.0, 1.0, -2.5, 3.0, 1e-7, 2.5e17, *rng.lognormal(1, 1, 4).tolist()),
            "w": pick(None, math.nan, 0.0, 1.0, 1.0, 2.0, 0.25, 7.0),
        }

    return [row() for _ in range(rng.integers(20, 60))]


def quantiles(x, w):
    """A whole weight counts as so many rows. With any other, a quantile is the inverse of the CDF."""
    if (w % 1 == 0).all():
        return np.quantile(x.repeat(w.astype(int)), list(LEVELS.values()))
    return np.quantile(x, list(LEVELS.values()), weights=w, method="inverted_cdf")


def exact(rows, by, where, every, weights):
    """For each group that has a value: the total weight, the least, the greatest, the mean and quantiles."""
    groups = defaultdict(list)
    for row in filter(CONDITIONS[where], rows):
        key = [row[name] for name in by]
        if every:
            key.append(row["ts"] and row["ts"] // EVERY[every] * EVERY[every])
        weight = row["w"] if weights else 1
        pairs = groups[tuple(key)]
        if row["x"] is not None and not math.isnan(row["x"]) and weight is not None and weight > 0:
            pairs.append((row["x"], weight))
    figures = {}
    for key, pairs in groups.items():
        x, w = np.array(pairs).reshape(-1, 2).T
        figures[key] = (w.sum(), x.min(), x.max(), w @ x / w.sum(), *quantiles(x, w)) if pairs else (0,)
    return figures if by or every or figures else {(): (0,)}


def table(rows):
    return pa.Table.from_pylist(rows, pa.schema([SCHEMA.field(name) for name in rows[0]]))


def spelled(name, value, missing=""):
    if value is None:
        return missing
    return str(np.datetime64(value, "ns")) if name == "ts" else repr(value) if name in "xw" else str(value)


def delimited(rows, delimiter=",", mark=".", end="\n"):
    def cell(name, value):
        text = spelled(name, value, "N/A" if name == "x" else "")
        text = text.replace(".", mark) if name in "xw" else text
        return '"{}"'.format(text.replace('"', '""')) if delimiter in text or '"' in text else text

    lines = [rows[0], *(map(cell, row, row.values()) for row in rows)]
    return "".join(delimiter.join(line) + end for line in lines).encode()


def json_lines(rows, *, sparse):
    rows = [row | {"ts": spelled("ts", row["ts"], None)} for row in rows]
    rows = [{k: v for k, v in row.items() if v is not None or not sparse or k == "x"} for row in rows]
    return "".join(json.dumps(row, separators=",:" if sparse else None) + "\n" for row in rows).encode()


def labelled(rows, gap, sign):
    def field(name, value):
        text = spelled(name, value)
        return (
            name
            + sign
            + (json.dumps(text, ensure_ascii=False) if gap in text or ('"' in text and gap == " ") else text)
        )

    return "".join(gap.join(map(field, row, row.values())) + "\n" for row in rows).encode()


def aligned(rows):
    def cell(name, value):
        text = spelled(name, value, "N/A" if name == "x" else "")
        return '"{}"'.format(text.replace('"', '""')) if not text or '"' in text else text

    lines = [list(rows[0]), *(list(map(cell, row, row.values())) for row in rows)]
    widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
    return "".join("  ".join(map(str.rjust, line, widths)) + "\n" for line in lines).encode()


def counted(rows, digits):
    """With the times as text that counts seconds since 1970, or a smaller unit, to the nanosecond."""
    counts = (row["ts"] and f"{Decimal(row['ts']).scaleb(digits - 9):f}" for row in rows)
    return pl.DataFrame(table(rows)).with_columns(ts=pl.Series(counts, dtype=pl.String))


def in_database(rows, path):
    with duckdb.connect(path) as con:
        con.from_arrow(table(rows)).create("rows")
    return f"{path}:rows"


def arrow_stream(rows, path):
    with pa.ipc.new_stream(path, table(rows).schema) as stream:
        stream.write_table(table(rows), max_chunksize=7)


def text(make):
    return lambda rows, path: path.write_bytes(make(rows)) and None


WRITERS = {
    "parquet": lambda rows, path: pq.write_table(table(rows), path, row_group_size=3),
    "int96.parquet": lambda rows, path: pq.write_table(
        table(rows), path, use_deprecated_int96_timestamps=True
    ),
    "feather": lambda rows, path: feather.write_feather(table(rows), path),
    "arrows": arrow_stream,
    "csv": text(delimited),
    "european.csv": text(lambda rows: delimited(rows, ";", ",", "\r\n")),
    "tsv.gz": text(lambda rows: gzip.compress(delimited(rows, "\t"))),
    "jsonl": text(lambda rows: json_lines(rows, sparse=False)),
    "ndjson": text(lambda rows: json_lines(rows, sparse=True)),
    "ltsv": text(lambda rows: labelled(rows, "\t", ":")),
    "logfmt": text(lambda rows: labelled(rows, " ", "=")),
}


def in_folders(rows, root, forms, keys, rng, *, kept):
    """In a folder for each key, under one that must be overruled. If `kept`, files have the keys too."""
    groups = defaultdict(list)
    for row in rows:
        groups[tuple(row[key] for key in keys)].append(
            {k: v for k, v in row.items() if kept or k not in keys}
        )
    for values, own in groups.items():
        names = ["__HIVE_DEFAULT_PARTITION__" if v is None else quote(str(v), safe="=?*[ ") for v in values]
        folder = root.joinpath(f"{keys[0]}=outer", *map("{}={}".format, keys, names))
        folder.mkdir(parents=True)
        form = forms[rng.integers(len(forms))]
        WRITERS[form](own, folder / f"part.{form}")
    return root


def since_1970(rows, folder):
    """JSON has whole nanoseconds only, since it takes a fraction as a double."""
    for digits in (0, 3, 6, 9):
        counted(rows, digits).write_csv(path := folder / f"counts{digits}.csv")
        yield path.name, path
    whole = counted(rows, 9).cast({"ts": pl.Int64})
    whole.write_parquet(folder / "counts.parquet")
    (folder / "counts.jsonl").write_text("".join(f"{json.dumps(row)}\n" for row in whole.to_dicts()))
    yield from ((name, folder / name) for name in ("counts.parquet", "counts.jsonl"))


def sources(rows, folder, rng):
    yield "arrow", table(rows)
    yield "polars", pl.DataFrame(table(rows))
    yield "database", in_database(rows, folder / "rows.duckdb")
    for form, write in WRITERS.items():
        write(rows, folder / f"rows.{form}")
        yield form, folder / f"rows.{form}"
    (folder / "rows.txt").write_bytes(aligned(rows))
    yield "aligned", folder / "rows.txt"
    forms = list(WRITERS)
    for i, chosen in enumerate([["parquet"], [forms[rng.integers(1, len(forms))]], forms]):
        keys = [["code"], ["host"]][rng.integers(2)] if i else ["host", "code"][:: rng.choice([1, -1])]
        kept = bool(rng.random() < 0.3)
        yield (
            f"{chosen} by {keys}, kept: {kept}",
            in_folders(rows, folder / str(i), chosen, keys, rng, kept=kept),
        )


def found(source, by, where, every, weights):
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        warnings.filterwarnings("ignore", "no value was counted")
        result = summarize(
            source,
            "x",
            by,
            list(LEVELS.values()),
            where=where,
            every=every,
            time=every and "ts",
            weights=weights,
        )
    figures = {}
    for row in result.iter_rows(named=True):
        key = [row[name] for name in by]
        if every:
            key.append(row["ts"] and (row["ts"] - datetime(1970, 1, 1)) // timedelta(microseconds=1) * 1000)
        assert tuple(key) not in figures
        figures[tuple(key)] = (
            tuple(row[n] for n in ("count", "min", "max", "mean", *LEVELS)) if row["count"] else (0,)
        )
    return figures


@pytest.mark.parametrize(
    "seed",
    [
        *range(len(CONDITIONS)),
        *(pytest.param(seed, marks=pytest.mark.sweep) for seed in range(len(CONDITIONS), 45)),
    ],
)
def test_every_format_and_layout_gives_the_exact_summary(tmp_path, monkeypatch, seed):
    rng = np.random.default_rng(seed)
    rows = random_rows(rng)
    by = [name for name in ("host", "code") if rng.random() < 0.5]
    query = (
        by,
        list(CONDITIONS)[seed % len(CONDITIONS)],
        [None, *EVERY][rng.integers(4)],
        [None, "w"][rng.integers(2)],
    )
    expected = {key: pytest.approx(figures, rel=1e-6) for key, figures in exact(rows, *query).items()}
    counts = (
        () if "ts" in (query[1] or "") else since_1970(rows, tmp_path)
    )  # To a condition they are numbers.
    for name, source in chain(sources(rows, tmp_path, rng), counts):
        assert found(source, *query) == expected, (name, query)
        if name.endswith(TEXT_FORMS):
            with monkeypatch.context() as patch:  # As if it were large.
                patch.setattr(direct, "LEAST_BYTES", 0)
                assert found(source, *query) == expected, (name, "direct", query)
