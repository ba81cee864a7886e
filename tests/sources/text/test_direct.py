"""A direct read gives what the careful one gives, or leaves the file to it."""

import json
import warnings

import pytest

from hq_sql import summarize
from hq_sql.sources.text import cells, lines
from hq_sql.sources.text import direct as reading

CSV = "host,ms,ok\n" + "a,1.5,true\nb,2,false\n" * 1500
JSON = '{"host": "a", "ms": 1.5, "ok": true, "o": {"x": 1}}\n{"host":"b","ms":2,"at":"\\":5"}\n' * 1500
QUERIES = [{"by": "host"}, {"columns": "ms", "where": "host <> 'b'", "skip_bad_rows": True}]


@pytest.fixture
def outcome(tmp_path, monkeypatch):
    """Small blocks stand in for a large file."""
    monkeypatch.setattr(lines, "BLOCK_BYTES", 8000)
    monkeypatch.setattr(reading, "_STRETCH_BYTES", 9999)
    monkeypatch.setattr(reading, "_BLOCK_BYTES", 1000)

    def run(data, *, direct, **query):
        monkeypatch.setattr(reading, "LEAST_BYTES", 0 if direct else 2**60)
        (tmp_path / "a").write_bytes(data.encode() if isinstance(data, str) else data)
        with warnings.catch_warnings(record=True, action="always") as notes:
            try:
                result = summarize(tmp_path / "a", **query).drop("sketch", "std", "rank_error", "mean").rows()
            except ValueError as error:
                result = str(error)
        return result, {str(note.message) for note in notes}

    return run


@pytest.mark.parametrize(
    "data",
    [
        CSV,
        "\ufeff" + CSV.replace("\n", "\r\n"),
        "# by host\n" + CSV + "c,NA,\n,3,true\n\n",
        CSV.replace(",", ";").replace(".", ","),
        CSV.replace(",", " , "),
        CSV.replace("a,", '"a,\n""b""",') + "é_1,1e3,true",
        JSON,
        JSON + '\n{"host": null, "ms": NaN, "text": "new"}',
    ],
    ids=range(8),
)
@pytest.mark.parametrize("query", QUERIES, ids=["by", "where"])
def test_a_clean_file_is_read_directly(outcome, monkeypatch, data, query):
    expected = outcome(data, direct=False, **query)
    assert isinstance(expected[0], list)
    monkeypatch.delattr(cells.TextTable, "_careful_scan")
    assert outcome(data, direct=True, **query) == expected


CSV_ENDS = ["c,slow,true", "c,1_000,true", "c,+-1,true", "c,0x10,true", 'c,"1,200.5",true', "c,\u22125,true"]
CSV_ENDS += ["c,3", "c", "c,3,true,4", "c,3,true,", ",,", " , , ", '"c,3,true', '"c,3,true\n"d",4,true']
CSV_ENDS += [
    'c"d,3,true',
    '"c"d,3,true',
    "Total,9,",
    "host,ms,ok",
    "c,3,true\r",
    "c,inf,true",
    "# end",
    "\ta\u00a0,3,true",
    " ,3,true",
]
JSON_ENDS = [
    {"ms": True},
    {"ms": "slow"},
    {"ms": "5"},
    {"ms": [5]},
    {"ms": 5, "items": True},
    {"ms": {"x": 5}},
    {"late": 7},
    {"MS": 7},
]
JSON_ENDS += [
    {"ms": False, "late": 1},
    {"o": {"y": 7}},
    {"o": 7},
    {"host": 7, "ms": 1},
    {"ok": 1},
    None,
    [5],
    5,
]


@pytest.mark.parametrize(
    "data",
    [
        *(f"{CSV}{end}\n" for end in CSV_ENDS),
        *(f"{CSV}{end}\na,7,true\n" for end in CSV_ENDS[6:14]),
        CSV.encode() + "é,3,true\n".encode("cp1252"),
        *(f"{JSON}{json.dumps(end)}\n" for end in JSON_ENDS),
        *(JSON + end for end in ('{"ms": 5', '{"ms": 5, "ms": 6}', '{"ms": 5} {"ms": 6}', '{"ms":\n5}')),
        *(JSON + end for end in ('{"ms" : true}', '{"ms":  true}', '{"ms":\ttrue}', '{"late" : 7}', " null")),
        JSON.encode() + '{"host": "é", "ms": 5}'.encode("cp1252"),
    ],
    ids=lambda data: repr(data[-24:]),
)
def test_whatever_comes_late_has_the_same_outcome(outcome, data):
    for query in QUERIES:
        assert outcome(data, direct=True, **query) == outcome(data, direct=False, **query)


def test_a_bad_time_or_weight_keeps_its_row_number(outcome):
    data = "ts,ms,n\n" + "2031-03-24 13:00:00,1,1\n" * 3000 + "soon,1,1\n2031-03-24 13:00:00,1,-1\n"
    assert "'soon' in data row 3001" in outcome(data, direct=True, every="1d", time="ts")[0]
    [note] = outcome(data, direct=True, weights="n", skip_bad_rows=True)[1]
    assert "'-1.0' in data row 3002" in note


def test_a_named_field_that_one_file_has_only_late(tmp_path):
    (tmp_path / "a.jsonl").write_text('{"ms": 1}\n')
    (tmp_path / "b.jsonl").write_text('{"other": 1}\n' * 100_000 + '{"ms": 2}\n')
    assert summarize(tmp_path, "ms")["count"].item() == 2
