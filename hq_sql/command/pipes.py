"""Pipes that SQL names. DuckDB opens a file again for each look at it, and a pipe would have moved on."""

from __future__ import annotations

import os
import re
import stat
import sys
from pathlib import Path

import duckdb

from hq_sql.sources.pipes import Spool
from hq_sql.sources.quoting import literal

_QUOTED = re.compile(rb"""'((?:[^']|'')*)'|"([^"]*)\"""")


def _pipe(path: str) -> tuple[int, int] | None:
    """What identifies the pipe that a path leads to, under any of its names."""
    try:
        found = Path(path).stat()
    except (OSError, ValueError):
        return None
    is_input = path in ("/dev/stdin", "/dev/fd/0") and not stat.S_ISREG(found.st_mode)
    is_output = path in ("/dev/stdout", "/dev/stderr", "/dev/fd/1", "/dev/fd/2")
    return (
        (found.st_dev, found.st_ino) if is_input or (stat.S_ISFIFO(found.st_mode) and not is_output) else None
    )


class Copies:
    """A temporary copy of each pipe, made when a statement first names it."""

    def __init__(self, *, input_is_spent: bool) -> None:
        self._spools: dict[tuple[int, int], Spool] = {}
        self._spent = _pipe("/dev/stdin") if input_is_spent else None

    def _copy(self, path: str, pipe: tuple[int, int]) -> str:
        if pipe == self._spent:
            raise ValueError(
                f"standard input holds the statements, so {path} has no data: give them as an argument"
            )
        if pipe not in self._spools and path == "/dev/stdin":  # It may be a socket, which cannot be opened.
            self._spools[pipe] = Spool(sys.stdin.buffer, "stdin")
        elif pipe not in self._spools:
            with Path(path).open("rb") as stream:
                self._spools[pipe] = Spool(stream, Path(path).name)
        return str(self._spools[pipe].path)

    def redirect(self, statement: str) -> str:
        """The statement, reading from the copies."""
        text, pieces, done, before = statement.encode(), [], 0, b""
        for start, _ in duckdb.tokenize(statement):
            if (quoted := _QUOTED.match(text, start)) and not re.match(rb"(?i)to\b", before):
                path = os.fsdecode(quoted[2] or (quoted[1] or b"").replace(b"''", b"'"))
                if pipe := _pipe(path):
                    pieces += [text[done:start], literal(self._copy(path, pipe)).encode()]
                    done = quoted.end()
            before = text[start : start + 3]
        return b"".join([*pieces, text[done:]]).decode()
