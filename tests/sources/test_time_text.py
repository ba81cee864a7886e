"""Times as logs and spreadsheets write them."""

from datetime import UTC, datetime, timedelta

import polars as pl
import pytest

from hq_sql import summarize

pytestmark = pytest.mark.filterwarnings("error")
NOON = datetime(2031, 3, 24, 13)
EPOCH = 1932123600


def times(folder, cells, every="1ms", form="csv", **options):
    frame = pl.DataFrame({"ts": cells, "x": 1})
    getattr(frame, f"write_{form}")(folder / "a")
    result = summarize(folder / "a", every=every, time="ts", **options)
    assert result["count"].sum() == len(cells)
    return result["ts"].to_list()


@pytest.mark.parametrize(
    ("cell", "milliseconds"),
    [
        *((EPOCH * 1000**power, 0) for power in range(4)),
        (EPOCH + 0.25, 250),
        (EPOCH * 10**9 + 999_999_999, 999),
        (str(EPOCH), 0),
        ("24/Mar/2031:14:00:00 +0100", 0),
        ("[24/Mar/2031:13:00:00 +0000]", 0),
        ("2031/03/24 13:00:00", 0),
        ("03/24/2031 01:00 PM", 0),
        ("3/24/31 1:00:00 pm", 0),
        ("3/24/2031, 1:00:00\N{NARROW NO-BREAK SPACE}PM", 0),
        ("24/03/2031 13:00", 0),
        ("24-03-2031 13:00:00.5", 500),
        ("24.03.2031 13:00", 0),
        ("24.3.31 13:00:00", 0),
        ("2031-03-24 13:00:00,250", 250),
        ("2031-03-24 14:00:00 +0100", 0),
        ("2031-03-24 1:00:00 PM", 0),
        ("2031-03-24T08:00:00.125-05:00", 125),
        ("2031-03-24 14:00:00 Europe/Berlin", 0),
        ("24-Mar-2031 13:00", 0),
        ("March 24, 2031 1:00 PM", 0),
        ("Mon, 24 Mar 2031 13:00:00 GMT", 0),
        ("20310324T130000Z", 0),
        (20310324130000, 0),
    ],
)
@pytest.mark.parametrize("form", ["csv", "parquet"])
def test_spellings(tmp_path, cell, milliseconds, form):
    assert times(tmp_path, [cell, None], form=form) == [NOON + timedelta(milliseconds=milliseconds), None]


def test_the_precision_may_change_far_into_a_file(tmp_path):
    cells = ["3/24/2031 13:00"] * 100 + ["3/24/2031", "3/24/2031 13:00:01.5", "3/24/31 1:00 PM"]
    assert times(tmp_path, cells) == [NOON.replace(hour=0), NOON, NOON + timedelta(seconds=1.5)]


def test_a_named_zone_does_not_reach_the_next_row(tmp_path):
    assert times(tmp_path, ["2031-03-24 14:00:00 Europe/Berlin", "2031-03-24 13:00:00"]) == [NOON]


def test_day_and_month_are_told_apart_by_any_row_or_by_the_user(tmp_path):
    cells = ["03/04/2031 13:00"] * 70_000
    march, april = datetime(2031, 3, 1), datetime(2031, 4, 1)
    with pytest.raises(ValueError, match=r"ambiguous: in '03/04/2031 13:00' .* --time-format"):
        times(tmp_path, cells)
    assert times(tmp_path, cells, "1mo", time_format="%d/%m/%Y %H:%M") == [april]
    assert times(tmp_path, [*cells, "13/04/2031 13:00"], "1mo") == [april]
    assert times(tmp_path, [*cells, "03/13/2031 13:00"], "1mo") == [march]
    with pytest.raises(ValueError, match="does not fit the time format '%Y-%m-%d'"):
        times(tmp_path, cells[:1], time_format="%Y-%m-%d")
    assert times(tmp_path, ["04/04/2031"], "1mo") == [april]
    with pytest.raises(ValueError, match="both the day and the month first"):
        times(tmp_path, ["13/04/2031", "04/13/2031"])


def test_a_stream_whose_start_does_not_tell_day_from_month():
    table = pl.DataFrame({"ts": ["01/01/2031", "01/02/2031"], "x": 1}).to_arrow()
    with pytest.raises(ValueError, match="ambiguous: in 01/02/2031"):
        summarize(table.to_reader(1), every="1d", time="ts")


def test_small_counts_need_their_unit(tmp_path):
    with pytest.raises(ValueError, match=r"'47931' .*--time-format"):
        times(tmp_path, [47931])
    assert times(tmp_path, [-1500], time_format="ms") == [datetime(1969, 12, 31, 23, 59, 58, 500_000)]
    with pytest.raises(ValueError, match="ambiguous"):
        times(tmp_path, [2031032413, 2031032414])
    assert times(tmp_path, [2031032413], time_format="%Y%m%d%H") == [NOON]


@pytest.mark.parametrize("cell", ["31/02/2031", "24/03/2031 25:00", "infinity", "24/03/203", "today"])
def test_what_is_no_time_names_its_row(tmp_path, cell):
    with pytest.raises(ValueError, match=f"'{cell}' in data row 2"):
        times(tmp_path, ["24/03/2031", cell])


def test_an_offset_outranks_the_zone_and_a_bare_time_is_on_its_clock(tmp_path):
    instant, zone = NOON.replace(tzinfo=UTC), {"time_zone": "Asia/Tokyo"}
    for cell in (EPOCH, "2031-03-24T13:00:00Z", "24/Mar/2031:13:00:00 +0000", "20310324T130000Z"):
        assert times(tmp_path, [cell], **zone) == [instant]
    for cell in (NOON, "24.03.2031 13:00"):
        with pytest.warns(UserWarning, match="clock of Asia/Tokyo"):
            assert times(tmp_path, [cell], form="parquet", **zone) == [instant - timedelta(hours=9)]
        assert times(tmp_path, [cell], form="parquet", time_format="utc", **zone) == [instant]


def test_a_time_that_is_marked_as_missing_is_null(tmp_path):
    (tmp_path / "a.csv").write_text("t,ms\n2031-03-24 13:00,1\nNA,2\n\\N,3\n,4\n")
    assert summarize(tmp_path, every="1h", time="t").select("t", "count").rows() == [(NOON, 1), (None, 3)]
