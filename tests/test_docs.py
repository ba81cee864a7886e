"""Every example in the README and the docs runs, and every recipe gives the exact answer or near it."""

import re
import shlex
from pathlib import Path

import numpy as np
import polars as pl
import pytest
from scipy import stats

from hq_sql.command.demonstration import request_log, write_log

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", ROOT / "CONTRIBUTING.md", *sorted((ROOT / "docs").glob("*.md"))]
LOG = request_log(200_000).with_columns(day=pl.col("ts").dt.date(), hour=pl.col("ts").dt.truncate("1h"))
ms = pl.col("ms")


def examples(page):
    return re.findall(r"^```(python|sql|sh)\n(.*?)^```", page.read_text(), re.MULTILINE | re.DOTALL)


@pytest.fixture
def requests(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    write_log(LOG.drop("day", "hour"), tmp_path / "requests")


@pytest.mark.parametrize(
    "page", [page for page in PAGES if examples(page) and page.name != "guide.md"], ids=lambda page: page.name
)
def test_examples_run(page, requests, con, command):
    """The Spark example runs with the Spark tests. Set-up commands are how this run began.

    test_guide.py runs the guide.
    """
    names = {}
    for language, code in examples(page):
        if language == "python" and "pyspark" not in code:
            exec(code, names)
        elif language == "sql":
            assert con.execute(code).fetchall()
        for line in re.findall(r"hq-sql (.*)", code) if language == "sh" else ():
            status, out, err = command(*shlex.split(line))
            assert (status, err) == (0, "")
            assert out


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for target, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text()):
        linked = page.parent / target if target else page
        assert linked.exists()
        if anchor:
            headings = re.findall(r"^#+ (.*)", linked.read_text(), re.MULTILINE)
            # As GitHub spells an anchor: without punctuation.
            assert anchor in [re.sub(r"[^\w -]", "", h).lower().replace(" ", "-") for h in headings]


def by(keys, expr):
    return LOG.group_by(keys).agg(expr).sort(keys)[:, -1]


def last_six_hours():
    hours = LOG.group_by("host", "hour").agg(ms).sort("host", "hour")
    pooled = hours.rolling("hour", period="6h", group_by="host").agg(ms.explode().quantile(0.99, "linear"))
    return pooled.sort("host", "hour")["ms"]


def moved():
    days = LOG.group_by("host", "day").agg(ms).sort("host", "day")["ms"].to_list()
    return sorted(
        (stats.ks_2samp(a, b).statistic for a, b in zip(days[::2], days[1::2], strict=True)), reverse=True
    )


# Each recipe's column to check, its exact values, and the tolerance.
RECIPES = {
    "p99_by_host": ("p99", lambda: by("host", ms.quantile(0.99)), {"rel": 0.01}),
    "hourly_to_daily": ("p99", lambda: by(["host", "day"], ms.quantile(0.99)), {"rel": 0.02}),
    "add_a_day": ("requests", lambda: by("host", pl.len()), {"abs": 0}),
    "sliding_window": ("p99", last_six_hours, {"rel": 0.05}),
    "within_slo": ("within_slo", lambda: by("host", (ms <= 100).mean()), {"abs": 0.001}),
    "expected_shortfall": (
        "expected_shortfall",
        lambda: by("host", ms.top_k(pl.len() // 100).mean()),
        {"rel": 0.01},
    ),
    "drift": ("ks", moved, {"abs": 0.002}),
    "rolling_quantile": (
        "p90",
        lambda: LOG.sort("host", "ts", maintain_order=True).select(ms.hq.ewgh_quantile(0.9).over("host"))[
            "ms"
        ],
        {"abs": 0},
    ),
}


def run_recipe(con, name):
    return con.sql((ROOT / "sql" / f"{name}.sql").read_text()).pl()


@pytest.mark.parametrize(
    "name",
    sorted({path.stem for path in (ROOT / "sql").glob("*.sql")} - {"outlier_flags", "latency_by_size"}),
)
def test_recipes_are_right_and_can_be_run_again(name, requests, native):
    column, exact, tolerance = RECIPES[name]
    run_recipe(native, name)
    np.testing.assert_allclose(
        run_recipe(native, name)[column], exact(), tolerance.get("rel", 0), tolerance.get("abs", 0)
    )


def test_the_outlier_recipe_flags_one_row_in_a_thousand(requests, native):
    flagged = run_recipe(native, "outlier_flags").group_by("host").len().sort("host")
    exact = LOG.filter(ms > ms.quantile(0.999).over("host")).group_by("host").len().sort("host")
    assert flagged["len"].to_list() == pytest.approx(exact["len"].to_list(), abs=4)


def test_the_recipe_for_latency_by_size(native):
    found = run_recipe(native, "latency_by_size").select("requests", "p50", "p99")
    exact = native.sql(
        "SELECT count(*), median(ms), quantile_cont(ms, 0.99) FROM sized_requests"
        " GROUP BY (kb > 10)::INTEGER + (kb > 100)::INTEGER + (kb > 500)::INTEGER ORDER BY min(kb)"
    )
    np.testing.assert_allclose(found.to_numpy(), np.array(exact.fetchall(), float), 0.03)
    [(correlation,)] = native.sql("SELECT corr(ln(kb), ms / (5 + kb / 10)) FROM sized_requests").fetchall()
    assert abs(correlation) < 0.01


def test_the_demo_prints_estimates_near_the_exact_values(command):
    lines = command("demo")[1].splitlines()
    assert "synthetic" in lines[0]
    figures = np.array([line.split()[3:] for line in lines[6:11]], float)
    assert figures[:, ::2] == pytest.approx(figures[:, 1::2], rel=0.01)
