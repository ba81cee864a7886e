"""Spark with two executor processes, against the same summary on one machine."""

import importlib.util
import os
import shutil
import sys

import numpy as np
import polars as pl
import pytest

import hq_sql
from benchmarks.cases import P, rank_errors
from hq_sql.command.demonstration import request_log, write_log
from tests.test_docs import PAGES, examples


@pytest.fixture(scope="module")
def spark(tmp_path_factory):
    absent = "Java" if not (shutil.which("java") or os.environ.get("JAVA_HOME")) else None
    absent = absent or (None if importlib.util.find_spec("pyspark") else "the extra [spark]")
    if absent:
        (pytest.fail if os.environ.get("HQ_SQL_REQUIRE_SPARK") else pytest.skip)(
            f"the Spark tests need {absent}"
        )
    import pyspark

    folder = tmp_path_factory.mktemp("spark")
    # A local cluster makes its working folder in Spark's home, so give it a home of its own.
    for name in ("bin", "jars", "python"):
        (folder / name).symlink_to(f"{pyspark.__path__[0]}/{name}")
    settings = {"SPARK_HOME": str(folder), "SPARK_LOCAL_IP": "127.0.0.1", "SPARK_LOCAL_HOSTNAME": "127.0.0.1"}
    with pytest.MonkeyPatch.context() as patch:
        for name, value in (
            settings | {"PYSPARK_PYTHON": sys.executable, "SPARK_SCALA_VERSION": "2.13"}
        ).items():
            patch.setenv(name, value)
        options = {
            "spark.driver.host": "127.0.0.1",
            "spark.driver.bindAddress": "127.0.0.1",
            "spark.ui.enabled": "false",
            "spark.sql.shuffle.partitions": "3",
            "spark.sql.session.timeZone": "UTC",
            "spark.sql.warehouse.dir": str(folder / "warehouse"),
            "spark.scheduler.minRegisteredResourcesRatio": "1",
            "spark.cores.max": "2",
        }
        session = (
            pyspark.sql.SparkSession.builder.master("local-cluster[2,1,1024]")
            .config(map=options)
            .getOrCreate()
        )
        yield session
        session.stop()


@pytest.fixture(scope="module")
def log(tmp_path_factory):
    rows = request_log(400_000).with_columns(pl.col("host").replace("db", None), n=pl.int_range(pl.len()) % 7)
    path = tmp_path_factory.mktemp("log") / "log.parquet"
    rows.rename({"host": "the.`host`"}).write_parquet(path)
    return path


def test_a_cluster_matches_one_machine(spark, log):
    key = "the.`host`"
    result = hq_sql.summarize(spark.read.parquet(str(log)).repartition(6), by=key)
    ours, alone = (
        pl.DataFrame(result.toArrow()).sort(key, "column", nulls_last=True),
        hq_sql.summarize(log, by=key),
    )
    assert spark.sparkContext._jsc.sc().getExecutorMemoryStatus().size() == 3  # The driver and two executors.
    assert ours.schema == alone.schema
    assert ours[:, :5].equals(alone[:, :5])
    for host, sketch in ours.filter(column="ms").select(key, "sketch").rows():
        values = pl.read_parquet(log).filter(pl.col(key).eq_missing(host))["ms"].to_numpy()
        estimates = hq_sql.Sketch.from_bytes(sketch).quantile(P)
        assert rank_errors(values, estimates).mean() <= 0.0005
        assert rank_errors(values, estimates).max() <= 0.005
        assert estimates[-2] == pytest.approx(np.quantile(values, 0.99), rel=0.01)


def test_time_buckets_and_unknown_columns(spark, log):
    frame, options = spark.read.parquet(str(log)), {"columns": "ms", "every": "12h", "time": "ts"}
    ours = pl.DataFrame(hq_sql.summarize(frame, **options).toArrow()).sort("ts")
    assert ours[:, :5].rows() == hq_sql.summarize(log, **options)[:, :5].rows()
    with pytest.raises(ValueError, match="unknown column 'nope'"):
        hq_sql.summarize(frame, by="nope")


def test_accessors_in_spark_sql(spark):
    hq_sql.register(spark)
    hq_sql.summarize(spark.range(1, 6)).createOrReplaceTempView("summary")
    calls = {
        "quantile(sketch, 0.5)": 3,
        "quantiles(sketch, array(0, 0.25))": [1, 2],
        "cdf(sketch, 2)": 0.4,
        "count(sketch)": 5,
        "is_exact(sketch)": True,
        "trimmed_mean(sketch, 0.6, 1)": 4.5,
        "histogram(sketch, array(0, 2, 9))": [1, 4],
        "distance(sketch, sketch, 'ks')": 0,
        "max(CAST(NULL AS BINARY))": None,
        "quantile_bounds(sketch, 0.5)": [3, 3],
        "count(hermite_add(sketch, sketch))": 10,
        "count(hermite_add(NULL, sketch))": 5,
        "count(hermite_reweight(sketch, 100))": 500,
        "quantile_interval(sketch, 0.5)": [-np.inf, np.inf],
        "quantile_interval(sketch, 0.5, 0.5)": list(hq_sql.Sketch(range(1, 6)).quantile_interval(0.5, 0.5)),
    }
    row = spark.sql(f"SELECT {', '.join(f'hermite_{call}' for call in calls)} FROM summary").first()
    assert list(row) == list(calls.values())


def test_buckets_that_lie_in_several_partitions(spark):
    hq_sql.register(spark)
    rows = [(job, le, n) for job in "ab" for le, n in (("0.1", 90), ("0.5", 99), ("+Inf", 100))] * 2
    frame = spark.createDataFrame(rows, "job STRING, le STRING, n LONG").repartition(5)
    frame.createOrReplaceTempView("scraped")
    local = pl.DataFrame(rows, ["job", "le", "n"], orient="row")
    for by in ("job", None):
        alone = hq_sql.summarize(local, by=by, buckets="n")["sketch"].to_list()
        assert [row.sketch for row in hq_sql.summarize(frame, by=by, buckets="n").collect()] == alone
    assert spark.sql("SELECT hermite_bucket_sketch(le, n) FROM scraped").first()[0] == alone[0]


def test_pair_sketches_in_spark_sql(spark):
    hq_sql.register(spark)
    parts = [hq_sql.PairSketch([1, 2, 3], [10, 30, 20]), hq_sql.PairSketch([4], [9000])]
    spark.createDataFrame([(part.to_bytes(),) for part in parts], "s BINARY").createOrReplaceTempView("parts")
    calls = {
        "count(s)": 4,
        "spearman(s)": 0.8,
        "kendall(s)": 2 / 3,
        "max(hermite_margin(s, 'y'))": 9000,
        "mean(hermite_given(s, 2, 3))": 25,
        "joint_cdf(s, 3, 20)": 0.5,
        "count(hermite_add(s, s))": 8,
    }
    selected = ", ".join(f"hermite_{call}" for call in calls)
    row = spark.sql(f"SELECT {selected} FROM (SELECT hermite_merge(s) AS s FROM parts)").first()
    assert list(row) == pytest.approx(list(calls.values()))


def test_the_example_in_the_docs(spark, tmp_path, capsys):
    (code,) = [code for page in PAGES for _, code in examples(page) if "pyspark" in code]
    write_log(request_log(5000), tmp_path)
    exec(code.replace('"requests"', repr(str(tmp_path))), {})
    assert "within_slo" in capsys.readouterr().out


@pytest.fixture(scope="module")
def hourly(spark, log):
    """A stored summary from one machine, as the view `hourly`."""
    summary = hq_sql.summarize(log, "ms", by="n", every="1h", time="ts")
    rows = spark.createDataFrame(summary.select("n", "count", "sketch").to_arrow()).repartition(4)
    rows.createOrReplaceTempView("hourly")
    hq_sql.register(spark)
    return summary


def test_stored_summaries_roll_up(spark, log, hourly):
    merged = spark.sql(
        "SELECT n, hermite_merge(sketch), hermite_quantile(hermite_merge(sketch), 0.99)"
        " FROM (SELECT n, sketch FROM hourly UNION ALL SELECT 0, NULL) GROUP BY n"
    ).collect()
    rows = pl.read_parquet(log).partition_by("n", as_dict=True)
    assert len(merged) == len(rows) == 7
    for n, stored, p99 in merged:
        values, sketch = rows[(n,)]["ms"].to_numpy(), hq_sql.Sketch.from_bytes(stored)
        assert (sketch.count, sketch.min, sketch.max) == (len(values), values.min(), values.max())
        assert rank_errors(values, sketch.quantile(P)).max() <= 0.005
        assert p99 == pytest.approx(np.quantile(values, 0.99), rel=0.02)


def test_merge_in_a_window_of_nothing_and_of_junk(spark, hourly):
    counts = spark.sql(
        "SELECT DISTINCT n, hermite_count(hermite_merge(sketch) OVER (PARTITION BY n)) FROM hourly"
    ).collect()
    assert dict(counts) == dict(hourly.group_by("n").agg(pl.sum("count")).rows())
    assert spark.sql("SELECT hermite_merge(CAST(NULL AS BINARY)) FROM hourly").first()[0] is None
    for argument, words in {"X'0102'": "not a Hermite sketch", "n": "expected a column of sketches"}.items():
        with pytest.raises(Exception, match=words):
            spark.sql(f"SELECT hermite_merge({argument}) FROM hourly").collect()


def test_times_as_values_and_points(spark):
    hq_sql.register(spark)
    rows = spark.sql(
        "SELECT timestamp_seconds(86400 * id) AS zoned, CAST(timestamp_seconds(86400 * id) AS TIMESTAMP_NTZ)"
        " AS naive, date_from_unix_date(id) AS day, make_dt_interval(id) AS wait FROM range(1, 6)"
    )
    with pytest.warns(UserWarning, match="seconds since 1970"):
        hq_sql.summarize(rows, rows.columns).createOrReplaceTempView("summary")
    calls = {
        "quantile(sketch, 0.5)": 3 * 86_400,
        "cdf(sketch, INTERVAL 2 DAYS)": 0.4,
        "cdf(sketch, TIMESTAMP '1970-01-03 09:00:00+09:00')": 0.4,
        "cdf(sketch, TIMESTAMP_NTZ '1970-01-02 23:59:59')": 0.2,
        "cdf(sketch, DATE '1970-01-04')": 0.6,
        "histogram(sketch, array(DATE '1970-01-01', DATE '1970-01-04', DATE '1970-02-01'))": [2, 3],
        "histogram(sketch, array(INTERVAL 0 HOURS, INTERVAL 36 HOURS))": [1],
    }
    found = spark.sql(f"SELECT {', '.join(f'hermite_{call}' for call in calls)} FROM summary").collect()
    assert [list(row) for row in found] == [list(calls.values())] * 4


def test_a_list_of_p_names_the_function_for_it(spark, hourly):
    with pytest.raises(Exception, match="use hermite_quantiles"):
        spark.sql("SELECT hermite_quantile(sketch, array(0.5, 0.9)) FROM hourly").collect()


def test_summarize_filters_weighs_and_reads_times(spark):
    frame = spark.sql(
        "SELECT 1932076800000 + id * 3600000 AS ms, timestamp_seconds(id) AS ts, id / 2 AS n, "
        "named_struct('db', id) AS timing FROM range(48)"
    )
    options = {"every": "1d", "time": "ms", "time_zone": "Asia/Tokyo", "where": "n > 1", "weights": "n"}
    ours = pl.DataFrame(hq_sql.summarize(frame, **options).toArrow()).sort("ms")
    days = [range(3, 15), range(15, 39), range(39, 48)]
    assert ours.select("column", "count", "max").rows() == [("timing.db", sum(d) / 2, d[-1]) for d in days]
    assert ours["ms"].dt.epoch("s").to_list() == [1932076800 + 3600 * hour for hour in (-9, 15, 39)]
    assert hq_sql.summarize(frame, "ts").toArrow()["max"][0].as_py().timestamp() == 47


def test_bounds_and_a_merge_of_sparks_summary(spark, log):
    result = hq_sql.summarize(spark.read.parquet(str(log)), "ms", "n", [0.9], bounds=True)
    rows, raw = pl.DataFrame(result.toArrow()).sort("n"), pl.read_parquet(log)
    exact = raw.group_by("n").agg(pl.col("ms").quantile(0.9, "linear")).sort("n")["ms"]
    assert exact.is_between(rows["p90_lower"], rows["p90_upper"]).all()
    assert hq_sql.merge_summaries(result)["count"].to_list() == [raw.height]
