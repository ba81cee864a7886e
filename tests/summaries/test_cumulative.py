"""`summarize(buckets=)` and `--buckets` read Prometheus' histograms."""

from datetime import datetime

import polars as pl
import pytest

from hq_sql import summarize

ROWS = pl.DataFrame(
    [
        (job, datetime(2031, 3, 24, hour), le, scale * n, 1.5)
        for job, scale in (("api", 1), ("db", 3))
        for hour in (0, 1)
        for le, n in (("0.1", 90), ("0.5", 99), ("1", 100), ("+Inf", 100))
    ],
    ["job", "ts", "le", "count", "sum"],
    orient="row",
)


@pytest.mark.parametrize("kind", ["csv", "parquet", "ndjson", "ipc"])
@pytest.mark.parametrize("options", [{}, {"skip_bad_rows": True}, {"where": "job <> 'none'"}])
def test_every_format_gives_the_sketches_of_the_aggregate(kind, options, tmp_path):
    path = tmp_path / f"rows.{kind.replace('ipc', 'arrow')}"
    getattr(ROWS, f"write_{kind}")(path)
    found = summarize(path, by="job", buckets="count", **options)
    expected = ROWS.group_by("job").agg(pl.col("le").hq.bucket_sketch("count")).sort("job")
    assert found.select("job", "column", "count").rows() == [("api", "le", 200), ("db", "le", 600)]
    assert found["sketch"].to_list() == expected["le"].to_list()


def test_time_buckets_and_edges_of_another_name():
    rows = ROWS.select("ts", "count", edge=pl.col("le").cast(float))
    found = summarize(rows, buckets="count", time="ts", every="1h")
    assert found["count"].to_list() == [400, 400]
    assert found["sketch"].hq.cdf(0.5).to_list() == pytest.approx([0.99, 0.99])


def test_the_command_follows_its_own_advice(command, tmp_path):
    path = tmp_path / "buckets.csv"
    path.write_text("le,count\n0.1,90\n0.5,99\n1,100\n+Inf,100\n")
    assert "--buckets count" in command("summarize", path, "-c", "le", "--weights", "count")[2]
    status, out, err = command("summarize", path, "-c", "le", "--buckets", "count", "--format", "csv")
    row = pl.read_csv(out.encode()).row(0, named=True)
    assert (status, err, row["count"]) == (0, "", 100)
    assert row["p90"] == pytest.approx(0.1, rel=0.05)


@pytest.mark.parametrize(
    ("rows", "options", "message"),
    [
        (
            ROWS.with_columns(pl.col("count").replace(297, 200)),
            {"by": "job"},
            "^for job = db, the cumulative count falls in the row with le = 0.5:",
        ),
        (ROWS[:-1], {"by": ["job", "ts"]}, r"^for job = db and ts = 2031-03-24 01:00:00, .* le = \+Inf"),
        (ROWS[:3], {}, r"^cumulative buckets need a row with le = \+Inf"),
        (ROWS.with_columns(-pl.col("count")), {}, "'count' has '-90.0', but counts must"),
        (ROWS.with_columns(pl.col("le").replace("1", "one")), {}, "'one'"),
        (ROWS, {"columns": ["le", "sum"]}, "need one other column"),
        (ROWS, {"weights": "sum"}, "weights or buckets, not both"),
    ],
)
def test_bad_buckets_are_named(rows, options, message):
    with pytest.raises(ValueError, match=message):
        summarize(rows, buckets="count", **options)


def test_a_stored_summary_has_no_buckets_to_read(command, tmp_path):
    summarize(ROWS, buckets="count").write_parquet(path := tmp_path / "stored.parquet")
    status, _, err = command("compare", path, path, "--buckets", "count")
    assert status == 1
    assert "--buckets applies to raw data only" in err
