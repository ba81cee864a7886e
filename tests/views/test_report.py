"""`hq-sql report`, opened from a local file in Chromium."""

import importlib.util
import os
import re
import shutil
from datetime import datetime
from itertools import pairwise

import numpy as np
import polars as pl
import pytest

from benchmarks.changes import Traffic
from hq_sql import Sketch
from hq_sql.command.demonstration import request_log
from hq_sql.summaries import report as limits

DAYS = ["--where-a", "ts < '2026-01-02'", "--where-b", "ts >= '2026-01-02'"]
HOURLY = ["--by", "host", "--time", "ts", "--every", "1h"]
MARKUP = [
    "<script>document.title = 'ran'</script>",
    "</script><img src=x onerror=\"document.title = 'ran'\">",
    "<!--<script>",
    "&lt;b&gt; $data ${x} \\u003c ' \"",
    "__proto__",
    "東京 🙂",
]
pytestmark = pytest.mark.xdist_group("browser")


@pytest.fixture(scope="module")
def browser():
    program = shutil.which("chromium") or shutil.which("chromium-browser") or shutil.which("google-chrome")
    if not (program and importlib.util.find_spec("playwright")):
        stop = pytest.fail if os.environ.get("HQ_SQL_REQUIRE_BROWSER") else pytest.skip
        stop("a browser is absent: install Chromium, and pip install playwright")
    from playwright.sync_api import sync_playwright

    with sync_playwright() as playwright:
        yield playwright.chromium.launch(
            executable_path=program, args=["--host-resolver-rules=MAP * ~NOTFOUND"]
        )


@pytest.fixture
def report(browser, command, tmp_path):
    """Write a report of frames, and open it. The page must fetch nothing and raise no error."""
    page, faults, path = browser.new_page(offline=True), [], tmp_path / "report.html"
    page.on("pageerror", lambda error: faults.append(error.message))
    page.on("console", lambda message: faults.append(message.text))
    page.on("request", lambda request: request.url == path.as_uri() or faults.append(request.url))

    def write(*arguments):
        words = list(arguments)
        for i, word in enumerate(words):
            if isinstance(word, pl.DataFrame):
                words[i] = tmp_path / f"{i}.parquet"
                word.write_parquet(words[i])
        code, _, page.said = command("report", *words, "-o", path)
        assert code == 0, page.said
        page.goto(path.as_uri())
        page.size = path.stat().st_size
        return page

    yield write
    page.close()
    assert not faults


@pytest.fixture(scope="module")
def log():
    return request_log(200_000)


def column(page, title):
    place = page.locator("thead th").all_text_contents().index(title) + 1
    return page.locator(f"tbody td:nth-child({place})").all_text_contents()


def numbers(texts):
    return [float(text.replace(",", "").rstrip("%")) for text in texts]


def curves(page, chart):
    """Each line's points, in pixels."""
    paths = page.locator(f"{chart} .curve").evaluate_all("paths => paths.map(path => path.getAttribute('d'))")
    return [np.array(re.findall(r"[ML]([-\d.]+) ([-\d.]+)", path), float) for path in paths]


def ticks(page, chart, anchor):
    """The labels of an axis, and the pixels of their grid lines."""
    found = page.locator(f"{chart} text[text-anchor={anchor}]").evaluate_all(
        "texts => texts.map(text => [text.textContent, text.previousSibling.getAttribute('d')])"
    )
    pixels = [float(re.match(r"M([\d.]+) ([\d.]+)", path)[1 + (anchor == "end")]) for _, path in found]
    return [label for label, _ in found], np.array(pixels)


def values_at(page, chart, anchor, pixels):
    """What a reader would read off an axis, which may be logarithmic."""
    labels, places = ticks(page, chart, anchor)
    values = np.array(numbers(labels))
    linear = np.allclose(np.diff(values), np.diff(values)[0])
    read = np.polyval(np.polyfit(places, values if linear else np.log(values), 1), pixels)
    return read if linear else np.exp(read)


def test_the_table_sorts_and_filters(report, log):
    page = report(log, "--by", "host")
    exact = log.group_by("host").agg(pl.col("ms").quantile(0.99)).sort("ms")
    page.get_by_role("button", name="p99").click()
    assert column(page, "host") == exact["host"].reverse().to_list()
    page.get_by_role("button", name="p99").click()
    assert numbers(column(page, "p99")) == pytest.approx(exact["ms"].to_list(), rel=0.015)
    page.fill("#filter", "API")
    assert (column(page, "host"), page.inner_text("#showing")) == (["api-1", "api-2"], "2 of 5 groups")
    page.click("tbody tr")
    page.keyboard.press("ArrowDown")
    assert page.inner_text("#group") == "ms of host api-2"
    assert page.is_hidden("#over-time")
    page.fill("#filter", "no such host")
    assert page.is_hidden("#detail")


def test_the_charts_show_the_distribution(report, log):
    page = report(log, "--by", "host")
    page.click("text=cache")
    ms = np.sort(log.filter(host="cache")["ms"])
    [cdf], [density], [tail] = (curves(page, chart) for chart in ("#cdf", "#density", "#tail"))
    exact = np.searchsorted(ms, values_at(page, "#cdf", "middle", cdf[:, 0])) / len(ms)
    assert values_at(page, "#cdf", "end", cdf[:, 1]) == pytest.approx(100 * exact, abs=0.5)
    assert values_at(page, "#density", "middle", density[density[:, 1].argmin(), 0]) == pytest.approx(
        1.5, rel=0.15
    )
    labels, places = ticks(page, "#tail", "middle")
    p99 = values_at(page, "#tail", "end", np.interp(places[labels.index("p99")], *tail.T))
    assert p99 == pytest.approx(np.quantile(ms, 0.99), rel=0.02)


def test_a_comparison_finds_db_and_draws_both_sides(report, log):
    first, second = (log.filter(pl.col("ts").dt.day() == day) for day in (1, 2))
    for sources in ([second, "--against", first], [log, *DAYS]):
        page = report(*sources, *HOURLY)
        assert (page.inner_text("h1"), page.said) == ("1 of 5 groups changed", "")
        assert column(page, "changed") == ["yes", "no", "no", "no", "no"]
        assert page.inner_text("#group") == "ms of host db"
        assert [len(curves(page, chart)) for chart in ("#density", "#cdf", "#tail")] == [2, 2, 2]
        # The median of db is 8 ms, and triples at noon on the second day.
        for side, medians in ((1, [8] * 24), (2, [8] * 12 + [24] * 12)):
            chart = f"#heat > :nth-child({side})"
            assert values_at(page, chart, "end", curves(page, chart)[0][::2, 1]) == pytest.approx(
                medians, rel=0.12
            )
            cells = np.array(
                page.locator(f"{chart} .cell").evaluate_all(
                    "all => all.map(c => ['x', 'y', 'height', 'fill-opacity'].map(a => +c.getAttribute(a)))"
                )
            )
            last = cells[cells[:, 0] == cells[:, 0].max()]
            darkest = np.average(last[:, 1] + last[:, 2] / 2, weights=last[:, 3] ** 2)
            assert values_at(page, chart, "end", darkest) == pytest.approx(medians[-1], rel=0.15)
    page.check("#only input")
    assert column(page, "host") == ["db"]


def test_users_text_stays_text(report):
    key, values = "<b>key</b>", "<svg onload=alert(1)>"
    frame = pl.DataFrame({key: [*MARKUP, "two\nlines\u2028"], values: 1.5})
    page = report(frame, "--against", frame, "--by", key, "--where", f"\"{key}\" <> '</script><i>'")
    assert sorted(column(page, key)) == sorted([*MARKUP, "two\\nlines\\u2028"])
    for text in MARKUP:
        page.fill("#filter", text)
        assert page.text_content("#group") == f"{values} of {key} {column(page, key)[0]}"
        assert text in column(page, key)
    assert "</script><i>" in page.inner_text("#sources")
    assert "rows were taken as independent" in page.inner_text("#notes")
    assert page.title() == "None of 7 groups changed"
    assert (page.locator("script").count(), page.locator("img, b, [onload]").count()) == (2, 0)


@pytest.mark.parametrize("width", [340, 1400])
def test_the_page_fits_its_window(report, log, width):
    page = report(log.with_columns(pl.col("host") + "-" + "x" * 300), *DAYS, *HOURLY)
    page.set_viewport_size({"width": width, "height": 800})
    page.wait_for_function(
        "() => document.querySelector('#cdf svg').viewBox.baseVal.width === cdf.clientWidth"
    )
    assert page.evaluate("document.documentElement.scrollWidth") <= width
    for chart in page.locator("svg").all():
        boxes = [text.bounding_box() for text in chart.locator("text[text-anchor=middle]").all()]
        assert len(boxes) >= 2
        assert all(a["x"] + a["width"] < b["x"] for a, b in pairwise(boxes))


def test_odd_groups_are_drawn_without_an_error(report):
    odd = [
        [],
        [0],
        [7] * 9,
        [np.inf],
        [-np.inf, 1, np.inf],
        [-1e308, 1e308],
        [5e-324, 1e300],
        [1.9e9, 1.9e9 + 1],
    ]
    times = [datetime(2031, 3, 24), datetime(2031, 3, 25), datetime(2031, 4, 25), None]
    rows = [(i, time, Sketch(values).to_bytes()) for i, values in enumerate(odd) for time in times]
    frame = pl.DataFrame(rows, ["k", "ts", "sketch"], orient="row")
    for against in ([], ["--against", frame.filter(pl.col("k") % 2 == 0)], ["--against", frame.clear()]):
        page = report(frame, *against, "--time", "ts")
        assert "in which 'ts' is null" in page.said
        assert "encountered" not in page.said
        for row in page.locator("tbody tr").all():
            row.click()
            assert "NaN" not in page.inner_html("#groups")
    assert column(page, "changed").count("only in B") == 7


def test_a_thousand_groups_stay_under_5_mb(report):
    rng, traffic = np.random.default_rng(0), Traffic((200,) * 1000, minutes=96)
    page = report(traffic.draw(rng), "--against", traffic.draw(rng), "-q", 0.1, 0.25, 0.5, 0.9, 0.99, 0.999)
    assert (page.locator("tbody tr").count(), page.said) == (1000, "")
    assert page.size < 5_000_000
    assert "buckets to a column" in page.inner_text("#heat")


def test_past_the_limit_the_changed_and_the_largest_stay(report, monkeypatch):
    monkeypatch.setattr(limits, "MAX_GROUPS", 4)
    monkeypatch.setattr(limits, "MAX_CHANGED", 2)
    a = pl.DataFrame({"k": np.repeat(np.arange(9), 100 + np.arange(9)), "ms": 1.0})
    b = a.with_columns(pl.col("ms") + (3 - pl.col("k")).clip(0))
    page = report(b, "--against", a, "--by", "k")
    assert (column(page, "k"), page.inner_text("h1")) == (["0", "1", "7", "8"], "3 of 9 groups changed")
    for said in (page.said, page.inner_text("#notes")):
        assert "4 of 9 groups: 2 of the 3 that changed, and the largest" in said
    assert column(report(a, "--by", "k"), "k") == ["8", "7", "6", "5"]


def test_the_note_when_all_that_changed_are_shown(command, monkeypatch, tmp_path):
    monkeypatch.setattr(limits, "MAX_GROUPS", 2)
    monkeypatch.chdir(tmp_path)
    a = pl.DataFrame({"k": np.repeat(np.arange(3), 100), "ms": 1.0})
    a.write_csv("a.csv")
    a.with_columns(pl.col("ms") + (pl.col("k") == 0)).write_csv("b.csv")
    said = command("report", "b.csv", "--against", "a.csv", "--by", "k")[2]
    assert "2 of 3 groups: the 1 that changed, and the largest" in said


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        (["-o", "data.csv"], "must end in .html"),
        (["--confidence", "0.9"], "needs --against"),
        (["--where-a", "ms > 1"], "needs --against"),
        (["--against", "data.csv", "--confidence", "95"], "between 0 and 1"),
        (["-q", *np.linspace(0, 1, 7)], "at most 6 quantiles"),
        (["--by", "nothing"], "unknown column"),
    ],
)
def test_an_error_names_its_cause_and_replaces_no_file(arguments, cause, command, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    files = {"data.csv": "ms\n1\n2\n", "report.html": "earlier"}
    for name, text in files.items():
        (tmp_path / name).write_text(text)
    code, _, err = command("report", "data.csv", *arguments)
    assert (code, cause in err) == (1, True)
    assert {file.name: file.read_text() for file in tmp_path.iterdir()} == files
