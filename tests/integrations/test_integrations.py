"""The examples of docs/integrations.md, as they stand there. scripts/integrations.sh installs the tools."""

import importlib.util
import os
import re
import runpy
import subprocess
import sys
from pathlib import Path

import duckdb
import polars as pl
import pytest

from hq_sql.command.demonstration import request_log

PAGE = (Path(__file__).parents[2] / "docs" / "integrations.md").read_text()
FILES = dict(re.findall(r'^```\w+ title="(.*?)"\n(.*?)^```', PAGE, re.MULTILINE | re.DOTALL))
LOG = request_log(100_000)
EXACT = dict(LOG.group_by("host").agg(pl.col("ms").quantile(0.99, "linear")).rows())
# Without these, dbt would send usage statistics.
OFFLINE = {"DO_NOT_TRACK": "1", "DBT_SEND_ANONYMOUS_USAGE_STATS": "false", "DBT_VERSION_CHECK": "false"}


def need(package):
    if importlib.util.find_spec(package) is None:
        stop = pytest.fail if os.environ.get("HQ_SQL_REQUIRE_INTEGRATIONS") else pytest.skip
        stop(f"{package} is absent: run scripts/integrations.sh")


@pytest.fixture(autouse=True)
def project(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for name, text in FILES.items():
        Path(name).parent.mkdir(exist_ok=True)
        Path(name).write_text(text)
    Path("requests").mkdir()
    LOG.write_parquet("requests/log.parquet")


def dbt_run():
    command = [Path(sys.executable).with_name("dbt"), "run", "--profiles-dir", "."]
    run = subprocess.run(command, env=os.environ | OFFLINE, capture_output=True, text=True)
    assert run.returncode == 0, run.stdout + run.stderr
    with duckdb.connect("latency.duckdb", read_only=True) as con:
        return con.sql("FROM by_host").pl()


def test_dbt_keeps_sketches_by_day_and_reads_only_the_newest_days():
    need("dbt")
    LOG.head(70_000).write_parquet("requests/log.parquet")  # It ends within the second day.
    assert dbt_run()["requests"].sum() == 70_000
    # The rest arrives. The first day is spoilt, which only a model that read it again would notice.
    spoilt = pl.when(pl.col("ts").dt.day() == 1).then(1e9).otherwise("ms")
    LOG.with_columns(ms=spoilt).write_parquet("requests/log.parquet")
    by_host = dbt_run()
    assert by_host["requests"].sum() == LOG.height
    assert dict(by_host.select("host", "p99").rows()) == pytest.approx(EXACT, rel=0.02)


def test_ibis():
    need("ibis")
    assert dict(runpy.run_path("with_ibis.py")["by_host"].rows()) == pytest.approx(EXACT, rel=0.02)


def test_sqlalchemy():
    need("duckdb_engine")
    assert dict(runpy.run_path("with_sqlalchemy.py")["by_host"]) == pytest.approx(EXACT, rel=0.02)
