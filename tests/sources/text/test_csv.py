"""CSV as people save it."""

import gzip

import pytest

from hq_sql import summarize

CLEAN = "host,ms,n\ncafé,1.5,10\nNA,1200.25,20\ncafé,,30\ncafé,2.5,40\n"
EUROPEAN = CLEAN.replace(",", ";").replace(".", ",")
EXPECTED = [("NA", "ms", 1, 1200.25), ("NA", "n", 1, 20), ("café", "ms", 2, 2), ("café", "n", 3, 30)]


@pytest.fixture
def read(tmp_path):
    def run(content, by="host", **options):
        (tmp_path / "data.csv").write_bytes(content.encode() if isinstance(content, str) else content)
        result = summarize(tmp_path / "data.csv", by=by, **options)
        return result.select(*([by] if by else []), "column", "count", "p50").rows()

    return run


FORMS = {
    "clean": CLEAN,
    "byte-order mark": CLEAN.encode("utf-8-sig"),
    "utf-16": CLEAN.replace(",", "\t").replace("\n", "\r\n").encode("utf-16"),
    "utf-16 without a mark": CLEAN.encode("utf-16-be"),
    "gzip": gzip.compress(CLEAN.encode()),
    "old mac": CLEAN.replace("\n", "\r"),
    "no final newline": CLEAN.strip(),
    "decimal commas": EUROPEAN,
    "thousands": EUROPEAN.replace("1200", "1.200"),
    "quoted thousands": CLEAN.replace("1200.25", '"1,200.25"'),
    "sep line": "sep=;\n" + EUROPEAN,
    "title": "Latency report 2026\n\n" + CLEAN,
    "title with a comma": "Latency, by host\n" + CLEAN,
    "comments": "# by host, 2026\n# a, b, c\n" + CLEAN,
    "padded title": "Report;;\nYear;2026;\n;;\n" + EUROPEAN,
    "blank rows": CLEAN.replace("\n", "\n\n,,\n  \n"),
    "NA": CLEAN.replace(",,", ",NA,"),
    "#N/A": EUROPEAN.replace(";;", ";#N/A;"),
    "padding": CLEAN.replace(",", " , "),
    "trailing delimiter": CLEAN.replace("\n", ",\n"),
}


@pytest.mark.parametrize("form", FORMS)
def test_forms_give_the_clean_result(read, form):
    assert read(FORMS[form]) == EXPECTED


def test_windows_1252_is_noticed_however_late(read):
    with pytest.warns(UserWarning, match="Windows-1252"):
        assert read(CLEAN.encode("cp1252")) == EXPECTED
    with pytest.warns(UserWarning, match="Windows-1252"):
        assert read(("host,ms\n" + "a,1\n" * 400_000 + "€,2\n").encode("cp1252"))[1] == ("€", "ms", 1, 2)
    assert read("host,ms\nжя,1\n".encode("cp1251"), encoding="cp1251") == [("жя", "ms", 1, 1)]


@pytest.mark.parametrize(
    "text", ["ms\n1.5\n\nNA\n2.5\n", "ms\n1,5\n2,5\n", "Report\n\nms\n1.5\n2.5\n", "ms\nNA\n1.5\n2.5"]
)
def test_a_single_column(read, text):
    assert read(text, by=None) == [("ms", 2, 2)]


@pytest.mark.parametrize(
    "text", [",ms\n0,10\n1,25\n2,7\n", '"","ms"\n"a",10\n"b",25\n"c",7\n', "ms\ninf\n10\n7\n"]
)
def test_an_unnamed_index_or_an_infinity_does_not_hide_the_header(read, text):
    assert read(text, by=None, columns="ms") == [("ms", 3, 10)]


def test_keys_keep_their_spelling(read):
    assert [row[0] for row in read("host,ms\n007,1\n7,2\n")] == ["007", "7"]
    assert [row[0] for row in read("host,ms\n10,1\n9,2\n,3\n")] == [9, 10, None]


@pytest.mark.parametrize(
    ("text", "cause", "remedy", "median"),
    [
        ('host,ms\na,"1,234"\n', "ambiguous", {"decimal": "."}, 1234),
        ("host;ms\na;1.234\n", "ambiguous", {"decimal": ","}, 1234),
        ("host,2026\na,5\n", "no header", {"skip_rows": 0}, 5),
    ],
)
def test_ambiguity_is_named_and_can_be_settled(read, text, cause, remedy, median):
    with pytest.raises(ValueError, match=cause):
        read(text)
    assert read(text, **remedy)[0][-1] == median


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (CLEAN + "café,timeout,50\n", "'ms' has 'timeout' in data row 5"),
        ("host,ms\n" + "a,1\n" * 400_000 + "a,slow\n", "'slow' in data row 400001"),
        (CLEAN + "café,3", "cut off or ragged"),
        (CLEAN + "café,3,4,5\n", "4 cells"),
        ('ms,host\n1,a\n2,"b\n3,c\n', "quote"),
        ("a,timeout,2\nb,3,4\n", "no header"),
        ("host,ms\na,err\nb,err\nc,3\nd,4\ne,5\n", "'ms' has 'err'"),
        ("host,ms,ms\na,1,2\n", "two columns named 'ms'"),
        (gzip.compress(CLEAN.encode())[:-9], "ended before"),
        (bytes(range(256)), "not text|neither"),
    ],
    ids=range(10),
)
@pytest.mark.filterwarnings("ignore:a text file is not UTF-8")
def test_no_row_is_dropped_in_silence(read, content, cause):
    with pytest.raises(ValueError, match=cause) as caught:
        read(content)
    assert "data.csv" in str(caught.value)


def test_no_numeric_column_is_dropped_in_silence(read):
    late = "host,late,remark\n" + "a,,\n" * 400_000 + "a,7,hello\n"
    assert read(late) == [("a", "late", 1, 7)]
    with pytest.warns(UserWarning, match="'wait' is left out"):
        assert read("host,wait,n\na,5 ms,1\n") == [("a", "n", 1, 1)]
    with pytest.warns(UserWarning, match="looks like a total"):
        read(CLEAN + "Total,1204.25,100\n")


@pytest.mark.filterwarnings("error")
def test_a_stray_quote_that_swallows_rows_gets_a_note(read):
    with pytest.warns(UserWarning, match="""quote in '"a,1' may be stray"""):
        read('host,ms\n"a,1\nb,2\n"c",3\nd,4\n')
    assert read('host,ms\n"a\n""b""" ,1\n\n"c"d,2\n5" e,3\n', by=None) == [("ms", 3, 2)]


def test_a_table_between_spaces_is_read_or_told_its_flag(read):
    with pytest.raises(ValueError, match="--delimiter ' '"):
        read("host n ms\na  1\n")
    assert read("host n ms\na  1\n", delimiter=" ", columns="ms") == [("a", "ms", 1, 1)]
    assert read("host ms\na 1\n") == [("a", "ms", 1, 1)]
