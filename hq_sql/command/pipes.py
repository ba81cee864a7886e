"""Pipes that SQL names. DuckDB opens a file again for each look at it, and a pipe would have moved on."""

from __future__ import annotations

import os
import re
import sys
from collections.abc import Iterator
from pathlib import Path

import duckdb

from hq_sql.sources.pipes import Spool, pipe_at
from hq_sql.sources.quoting import literal

_QUOTED = re.compile(rb"""'((?:[^']|'')*)'|"([^"]*)\"""")
_READER = re.compile(rb"(?i)(read_\w+|\w+_scan|sniff_csv|parquet_\w+)\b")
_WORD = re.compile(rb"\w+|.")
_VALUES_FOLLOW = frozenset([b"select", b"where", b"on", b"having", b"qualify", b"by", b"values", b"to"])


def _computed_paths(statement: str) -> Iterator[tuple[int, int]]:
    """Where each first argument of a reading function starts and ends, unless it is one piece of text."""
    text, starts = statement.encode(), [start for start, _ in duckdb.tokenize(statement)]
    for i, start in enumerate(starts[:-3]):
        if _READER.match(text, start) and text[starts[i + 1]] == ord("("):
            depth = 0
            for count, end in enumerate(starts[i + 2 :]):
                if not depth and text[end] in b",)":
                    yield from [(starts[i + 2], end)] * (count > 1)
                    break
                depth += (text[end] in b"([") - (text[end] in b")]")


def _input_names(statement: str) -> Iterator[re.Match[bytes]]:
    """The quoted texts that may name a file to read: all but those in a clause of values, such as WHERE."""
    text, clauses, before = statement.encode(), [b""], b""  # The clause that each open bracket is in.
    for start, _ in duckdb.tokenize(statement):
        word = found[0].lower() if (found := _WORD.match(text, start)) else b""
        if word in (b"(", b"["):
            clauses.append(b"where" if clauses[-1] == b"on" else clauses[-1])
        elif word in (b")", b"]"):
            clauses = clauses[:-1] or [b""]
        elif word in _VALUES_FOLLOW:
            clauses[-1] = word
        elif (word in (b"from", b"join") and before != b"distinct") or (clauses[-1], word) == (b"on", b","):
            clauses[-1] = b"from"
        elif (quoted := _QUOTED.match(text, start)) and clauses[-1] not in _VALUES_FOLLOW:
            yield quoted
        before = word


class Copies:
    """A temporary copy of each pipe, made when a statement first names it."""

    def __init__(self, con: duckdb.DuckDBPyConnection, *, input_is_spent: bool) -> None:
        self._con = con
        self._spools: dict[tuple[int, int], Spool] = {}
        self._spent = pipe_at("/dev/stdin") if input_is_spent else None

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

    def _spelled_out(self, statement: str) -> str:
        """With the paths that an expression gives in its place, if one of them is a pipe."""
        text = statement.encode()
        for start, end in sorted(_computed_paths(statement), reverse=True):
            try:
                [(value,)] = self._con.execute(f"SELECT {text[start:end].decode()}").fetchall()
            except (duckdb.Error, ValueError):  # It needs what is around it, as in a macro.
                continue
            paths = value if isinstance(value, list) else [value]
            if all(isinstance(path, str) for path in paths) and any(map(pipe_at, paths)):
                text = text[:start] + f"[{', '.join(map(literal, paths))}]".encode() + text[end:]
        return text.decode()

    def redirect(self, statement: str) -> str:
        """The statement, reading from the copies."""
        statement = self._spelled_out(statement)
        text, pieces, done = statement.encode(), [], 0
        for quoted in _input_names(statement):
            path = os.fsdecode(quoted[2] or (quoted[1] or b"").replace(b"''", b"'"))
            if pipe := pipe_at(path):
                pieces += [text[done : quoted.start()], literal(self._copy(path, pipe)).encode()]
                done = quoted.end()
        return b"".join([*pieces, text[done:]]).decode()
