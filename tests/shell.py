"""DuckDB's shell with the extension loaded, behind the few methods of a connection that tests use.

Tables go in and out as database files, which keep every type. The shell's process never imports hq_sql.
"""

import itertools
import re
import subprocess
import sys
from datetime import date, timedelta
from importlib import metadata

import duckdb

from hq_sql.native.library import extension_path

END = "-- end of output --"
STAND_IN = """
import sys, duckdb
con, statement = duckdb.connect(config={"allow_unsigned_extensions": True}), ""
for line in sys.stdin:
    if not line.startswith(".print "):
        statement += line
        continue
    try:
        con.execute(statement)
    except duckdb.Error as error:
        print("Error:", error)
    statement = ""
    print(line.removeprefix(".print "), end="", flush=True)
"""


def literal(value):
    if value is None:
        return "NULL"
    if isinstance(value, bytes):
        return f"from_hex('{value.hex()}')"
    if isinstance(value, float):
        return f"'{float(value)!r}'::DOUBLE"
    if isinstance(value, (list, tuple)):
        return f"[{', '.join(map(literal, value))}]"
    if isinstance(value, timedelta):
        return f"to_microseconds({value // timedelta(microseconds=1)})"
    if isinstance(value, date):
        return f"'{value}'::{'TIMESTAMPTZ' if getattr(value, 'tzinfo', None) else 'TIMESTAMP'}"
    return "'{}'".format(value.replace("'", "''")) if isinstance(value, str) else str(value)


def with_literals(query, parameters):
    """The shell has no way to pass parameters."""
    places = itertools.count(1)
    return re.sub(r"\?|\$(\d+)", lambda mark: literal(parameters[int(mark[1] or next(places)) - 1]), query)


class Shell:
    def __init__(self, executable, folder, release=None):
        """`release` is the one to get the extension for, if not that of the `duckdb-cli` package.

        Without an executable, the `duckdb` package stands in, for a release that has no shell on PyPI.
        """
        self._file, self._local = folder / "exchange.duckdb", duckdb.connect()
        self._process = subprocess.Popen(
            [executable, "-unsigned", "-batch", "-no-init"]
            if executable
            else [sys.executable, "-c", STAND_IN],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            stderr=subprocess.STDOUT,
            text=True,
        )
        self._run(f"LOAD {literal(str(extension_path(release or metadata.version('duckdb-cli'))))}")

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self.close()

    def close(self):
        self._process.communicate(timeout=60)
        self._local.close()

    def _run(self, statement):
        print(statement, ";", f".print {END}", sep="\n", file=self._process.stdin, flush=True)
        output = ""
        while END not in (line := self._process.stdout.readline()):
            assert line, f"the shell died: {output}"
            output += line
        if re.search(r"\bError: ", output):
            raise duckdb.Error(output)

    def _send(self, run, statement):
        self._file.unlink(missing_ok=True)
        run(f"ATTACH {literal(str(self._file))} AS exchange (BLOCK_SIZE 16384, STORAGE_VERSION 'latest')")
        try:
            run(statement)
        finally:
            run("DETACH exchange")

    def _receive(self, run, name):
        run(f"ATTACH {literal(str(self._file))} AS exchange (READ_ONLY)")
        run(f"CREATE OR REPLACE TEMP TABLE {name} AS FROM exchange.rows")
        run("DETACH exchange")

    def register(self, name, frame):
        self._local.register("frame", frame)
        self._send(self._local.execute, "CREATE TABLE exchange.rows AS FROM frame")
        self._receive(self._run, name)

    def execute(self, query, parameters=()):
        """A last statement that is a query gives its rows as a relation."""
        *earlier, last = self._local.extract_statements(query)
        for statement in earlier:
            self._run(statement.query)
        if last.type != duckdb.StatementType.SELECT:
            self._run(last.query)
            return self
        self._send(self._run, f"CREATE TABLE exchange.rows AS {with_literals(last.query, parameters)}")
        self._receive(self._local.execute, "answer")
        return self._local.sql("FROM answer")

    sql = execute
