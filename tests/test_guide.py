"""The guide and the README print what they show, on the demo's own log."""

import re
import shlex
from pathlib import Path

import pytest

from hq_sql.command.demonstration import request_log, write_log

ROOT = Path(__file__).parent.parent
# A block of code, and the block of output that may follow it.
EXAMPLE = re.compile(r"^```(python|sql|sh)\n(.*?)^```\n(?:\n```text\n(.*?)^```)?", re.MULTILINE | re.DOTALL)
NUMBER = re.compile(r"(?<![\w.:-])[-+]?\d+\.\d+")


def printed(language, code, con, names, command, capsys):
    if language == "sql":
        return str(con.sql(code))
    if language == "python":
        exec(code, names)
        return capsys.readouterr().out
    runs = [command(*shlex.split(line)) for line in re.findall(r"^hq-sql (.*)", code, re.MULTILINE)]
    assert all(status == 0 for status, _, _ in runs)
    return "".join(out for _, out, _ in runs)


def check_output(found, shown):
    """Words and whole numbers must be equal. An estimate may move by 1%, or by 1% of its line's largest."""
    assert re.findall(r"\w+", NUMBER.sub("", found)) == re.findall(r"\w+", NUMBER.sub("", shown))
    for found_line, shown_line in zip(found.strip().splitlines(), shown.strip().splitlines(), strict=True):
        ours, theirs = (list(map(float, NUMBER.findall(line))) for line in (found_line, shown_line))
        assert ours == pytest.approx(theirs, abs=0.01 * max(map(abs, theirs), default=0))


@pytest.mark.parametrize(("page", "outputs"), [("docs/guide.md", 9), ("README.md", 1)])
def test_the_page_shows_what_its_code_prints(page, outputs, con, command, capsys, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    write_log(request_log(), tmp_path / "requests")
    examples, names = EXAMPLE.findall((ROOT / page).read_text()), {}
    assert sum(bool(shown) for _, _, shown in examples) == outputs
    for language, code, shown in examples:
        found = printed(language, code, con, names, command, capsys)
        if shown:
            check_output(found, shown)
