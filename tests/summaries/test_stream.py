"""Rows in their order."""

import os
import threading
from datetime import timedelta

import polars as pl
import pytest

from hq_sql.sources.options import ReadOptions
from hq_sql.summaries.stream import stream_rows


def test_rows_keep_their_order_and_one_schema_across_formats(tmp_path):
    frame = pl.select(ms=pl.int_range(600_000), host=pl.lit("a"))
    frame[:300_000].write_parquet(tmp_path / "1.parquet", row_group_size=10_000)
    frame[300_000:500_000].write_csv(tmp_path / "2.csv")
    frame[500_000:].select("ms", extra=1.5).write_parquet(tmp_path / "3.parquet")
    batches = list(stream_rows(tmp_path, ["ms"], options=ReadOptions(where="ms % 2 = 0")))
    rows = pl.concat(batch.rows for batch in batches)
    assert rows.columns == ["ms", "host", "extra"]
    assert rows["ms"].to_list() == list(range(0, 600_000, 2))
    assert pl.concat(batch.values[0] for batch in batches).equals(rows["ms"])


@pytest.mark.parametrize(
    ("cell", "seconds"),
    [("1970-01-02", 86400), (1932076800250, 1932076800.25), (2.5, 2.5), (timedelta(minutes=1), 60)],
)
def test_times_are_seconds(cell, seconds):
    frame = pl.DataFrame({"t": [cell], "x": [1]})
    [batch] = stream_rows(frame, ["x"], time="t")
    assert (batch.rows.rows(), batch.seconds.item()) == (frame.rows(), seconds)


def test_bad_rows_and_no_rows(tmp_path):
    (tmp_path / "a.csv").write_text("k,ms\n007,1\nb,x\nc,3\n")
    with pytest.warns(UserWarning, match="skipped 1 bad row"):
        [batch] = stream_rows(tmp_path, ["ms"], options=ReadOptions(skip_bad_rows=True))
    assert batch.rows.rows() == [("007", 1), ("c", 3)]
    [empty] = stream_rows(tmp_path, ["ms"], options=ReadOptions(where="k = 'z'"))
    assert (empty.rows.schema, empty.rows.height) == (batch.rows.schema, 0)


@pytest.mark.skipif(os.name != "posix", reason="needs a named pipe")
@pytest.mark.parametrize(("head", "row"), [("k,ms\n", "a,%d\n"), ("", '{"ms": %d}\n')])
def test_each_row_of_a_pipe_comes_before_the_next_is_written(tmp_path, head, row):
    os.mkfifo(path := tmp_path / "pipe")
    seen, answered = threading.Semaphore(0), []

    def write():
        with path.open("w") as pipe:
            for i in range(3):
                print(head * (i == 0) + row % i, end="", file=pipe, flush=True)
                answered.append(seen.acquire(timeout=20))

    (writer := threading.Thread(target=write)).start()
    values = []
    for batch in stream_rows(path, ["ms"]):
        values += batch.values[0].to_list()
        seen.release()
    writer.join()
    assert (values, answered) == ([0, 1, 2], [True] * 3)
