"""The SQL for the wanted rows and columns of some parts, in the same types whatever each file holds."""

from __future__ import annotations

import contextlib
import re
from collections import defaultdict
from collections.abc import Iterator
from typing import NamedTuple

import duckdb
import pyarrow as pa

from hq_sql.batch.arrow import is_moment
from hq_sql.sources.condition import SOURCE
from hq_sql.sources.part import SKIP_ADVICE, Part, Reading, Scan, Wanted
from hq_sql.sources.quoting import identifier, literal
from hq_sql.sources.text.numbers import is_filled
from hq_sql.sources.time_text import Spelling, floored
from hq_sql.sources.uses import Contents, Use
from hq_sql.summaries.rows import shared_time_type

OURS = "hq-sql: "  # Marks the messages that our own SQL raises.


class Selection(NamedTuple):
    """Rows with the keys k0, k1, ..., the values v0, v1, ..., and `t` and `weight` if they are wanted.

    A duration is nanoseconds in a key, and seconds in a value, as a time is. `problem` says why a row is
    bad, and `part` and `row` where it stands. `clash` is a note if the row contradicts its folder's name.
    `chosen` is null in a row that fails the condition, and is there only for its term of the `checksum`.
    """

    sql: str
    time: str  # What `t` is: "zoned" or "spelled" for TIMESTAMPTZ, "bare" for TIMESTAMP, or "seconds".


def _moment(column: str, kind: pa.DataType) -> str:
    """A timestamp or date in microseconds."""
    zoned = bool(getattr(kind, "tz", None))
    if getattr(kind, "unit", None) == "ns":
        return floored(column, zoned=zoned)
    return f"{column}::TIMESTAMP{'TZ' if zoned else ''}"


def _instant(part: Part, scan: Scan, wanted: Wanted, name: str) -> str:
    column, kind = scan.keys[name], part.kind(name)
    return _moment(column, kind) if is_moment(kind) else wanted.spellings[name].sql(column)


def _key(part: Part, scan: Scan, name: str, *, is_float: bool) -> str:
    """If the key `is_float` in any part, it is in all."""
    key, kind = scan.keys.get(name, "NULL"), part.kind(name)
    if ticks := part.ticks(name):
        return f"{key} * {10**9 // ticks}"
    if is_float and name not in part.text_keys and (pa.types.is_integer(kind) or pa.types.is_decimal(kind)):
        said = literal(f"{OURS}key {name!r} in {part.name} is too long for a float, as another file has it")
        return f"CASE WHEN abs({key}::DOUBLE) >= {2**53} THEN error({said}) ELSE {key}::DOUBLE END"
    return key


def _value(part: Part, scan: Scan, wanted: Wanted, name: str) -> str:
    if part.holds_times(name):
        time = _instant(part, scan, wanted, name)
        endless = "NULL" if name in part.text_times else f"TRY_CAST({time}::VARCHAR AS DOUBLE)"
        return f"coalesce(epoch({time}), {endless})"
    value, ticks = f"{scan.values.get(name, 'NULL')}::DOUBLE", part.ticks(name)
    return f"{value} / {ticks}" if ticks else value


def _tested(part: Part, scan: Scan, wanted: Wanted, name: str, use: Use) -> str:
    """A column as a condition sees it."""
    if use.sees_text(wanted.contents[name]):
        if name in part.text_keys:
            return scan.keys[name]
        if part.contents(name) == Contents.NUMBERS != wanted.contents[name]:  # Another file has it as text.
            return f"{scan.typed[name]}::VARCHAR"
    if name in part.text_times:
        time = _instant(part, scan, wanted, name)
        if Use.EXACT not in use or not wanted.spellings[name].bare:
            return time
        # Times without an offset are a TIMESTAMP, as in other formats. In UTC that needs no calendar.
        return f"make_timestamp(epoch_us({time}))" if wanted.utc or not wanted.zone else f"{time}::TIMESTAMP"
    column, ticks = scan.typed.get(name, "NULL"), part.ticks(name)
    return f"to_microseconds(floor({column}::DOUBLE * 1e6 / {ticks})::BIGINT)" if ticks else column


def _fault(test: str, file: str, column: str, cell: str, row: str, reason: str) -> str:
    quoted = f"'''' || left({cell}::VARCHAR, 60) || ''''"
    said = f"{file}, {literal(f': {column} has ')}, {quoted}, ' in data row ' || {row}"
    return f"CASE WHEN {test} THEN concat({said}, {literal(f', {reason}')}) END"


def _no_time(name: str, spelling: Spelling, file: str, cell: str, time: str, row: str) -> str:
    reason = (
        "which is no time: it needs ISO dates such as 2026-01-31 14:00 or another usual form, "
        "or else give --time-format or cast it to a timestamp"
    )
    if spelling.told or spelling.unit:
        reason = f"which does not fit the time format {spelling.unit or spelling.formats[0]!r}"
    filled = is_filled(f"{cell}::VARCHAR")
    test = f"CASE WHEN isfinite({time}) THEN false ELSE {filled} END"
    return _fault(test, file, f"time column {name!r}", cell, row, reason)


def _either(problems: list[str | None]) -> str:
    return f"coalesce({', '.join([*filter(None, problems), 'NULL::VARCHAR'])})"


def _time_kind(part: Part, wanted: Wanted, *, seconds: bool) -> str:
    if wanted.time is None or wanted.time not in part.kinds:
        return "none"
    kind = part.kind(wanted.time)
    if is_moment(kind):
        return "zoned" if getattr(kind, "tz", None) else "bare"
    if part.ticks(wanted.time) and not seconds:
        raise ValueError(f"time column {wanted.time!r} is {kind} in {part.name}: cast it to a timestamp")
    return (
        "seconds"
        if seconds and (part.ticks(wanted.time) or wanted.spellings[wanted.time].small)
        else "spelled"
    )


def _part_rows(index: int, part: Part, reading: Reading, wanted: Wanted, kind: str, floats: set[str]) -> str:
    """A column that the part lacks is null there. `t` is still as the file spells it."""
    reading.scans.append(scan := part.scan(reading, wanted))
    file, row = literal(part.name), scan.row or "NULL::BIGINT"
    columns = {"part": str(index), "file": file, "row": row}
    columns |= {f"k{i}": _key(part, scan, n, is_float=n in floats) for i, n in enumerate(wanted.keys)}
    columns |= {f"v{i}": _value(part, scan, wanted, name) for i, name in enumerate(wanted.values)}
    if wanted.time is not None:
        time, ticks = scan.keys.get(wanted.time, "NULL"), part.ticks(wanted.time)
        if kind in ("bare", "zoned", "none"):
            time = _moment(time, part.kind(wanted.time))
        columns["t"] = f"{time} / {ticks}" if ticks else time

    def unread(names: list[str]) -> list[str | None]:
        spelled = [name for name in names if name in part.text_times]
        return [
            _no_time(n, wanted.spellings[n], file, scan.keys[n], _instant(part, scan, wanted, n), row)
            for n in spelled
        ]

    problems = [scan.problem, *unread(wanted.values)]
    if wanted.weights is not None:
        weight = columns["weight"] = _value(part, scan, wanted, wanted.weights)
        test, column = f"{weight} < 0 OR isinf({weight})", f"column {wanted.weights!r}"
        rule = f"but {'counts' if wanted.cumulative else 'weights'} must be finite and not negative"
        problems.append(_fault(test, file, column, weight, row, rule))
    vital = [problem for problem in (scan.vital_problem, *unread(wanted.tested)) if problem]
    columns["problem"] = _either([*vital, *problems])
    columns["clash"] = _either([_clash(part, name, test) for name, test in scan.clashes.items()])
    columns |= {"checksum": scan.checksum.term if scan.checksum else "0", "chosen": "true"}
    if wanted.where is None:
        return f"SELECT {_named(columns)} FROM {scan.table}"
    # Our own columns get names that the condition will not mean.
    inputs = {alias: _tested(part, scan, wanted, *use) for alias, use in wanted.where.inputs.items()}
    inputs |= {f"#{name}": sql for name, sql in (columns | {"vital": _either([*vital])}).items()}
    test = f'"#vital" IS NOT NULL OR {wanted.where.sql}' if vital else wanted.where.sql
    rows = f"(SELECT {_named(inputs)} FROM {scan.table}) AS {SOURCE}"
    outputs = {name: f'"#{name}"' for name in columns}
    if not scan.checksum:
        return f"SELECT {_named(outputs)} FROM (FROM {rows} WHERE {test})"
    # The checksum is over every row, so those that are not chosen stay, as nulls.
    outputs = {name: f'CASE WHEN "#test" THEN {sql} END' for name, sql in outputs.items()}
    outputs["checksum"] = '"#checksum"'
    return f'SELECT {_named(outputs)} FROM (SELECT *, {test} AS "#test" FROM {rows})'


def _clash(part: Part, name: str, test: str) -> str:
    note = (
        f"column {name!r} differs from the folder of that name, as in {part.name}: the files' values are used"
    )
    if len(part.folders) > 1:
        note = note.replace("as in", "in or beside", 1)
    return f"CASE WHEN {test} THEN {literal(note)} END"


def _named(columns: dict[str, str]) -> str:
    return ", ".join(f"{sql} AS {identifier(name)}" for name, sql in columns.items())


def _with_times(rows: str, wanted: Wanted, kind: str) -> str:
    if kind in ("bare", "zoned"):
        endless = _fault(
            "isinf(t)", "file", f"time column {wanted.time!r}", "t", '"row"', "which is in no bucket"
        )
        return f"SELECT * REPLACE (coalesce(problem, {endless}) AS problem) FROM ({rows})"
    if kind not in ("spelled", "seconds") or wanted.time not in wanted.spellings:
        return rows
    time = "TRY_CAST(t AS DOUBLE)" if kind == "seconds" else wanted.spellings[wanted.time].sql("t")
    problem = _either(
        ["problem", _no_time(wanted.time, wanted.spellings[wanted.time], "file", "t", "read", '"row"')]
    )
    rows = f"SELECT *, {time} AS read FROM ({rows})"
    return f"SELECT * EXCLUDE (read) REPLACE (read AS t, {problem} AS problem) FROM ({rows})"


def union(queries: list[str]) -> str:
    """As a balanced tree, since DuckDB limits the depth of a query."""
    if len(queries) <= 2:
        return " UNION ALL ".join(f"({query})" for query in queries) if len(queries) > 1 else queries[0]
    half = len(queries) // 2
    return union([union(queries[:half]), union(queries[half:])])


def select(reading: Reading, parts: list[Part], wanted: Wanted, *, seconds: bool = False) -> list[Selection]:
    """One for each kind of time. Bad rows are an error unless they are to be skipped.

    With `seconds`, a duration or a small number may stand for a time.
    """
    alike = defaultdict(list)
    floats = {
        n for p in parts for n in wanted.keys if pa.types.is_floating(p.kind(n)) and n not in p.text_keys
    }
    for index, part in enumerate(parts):
        kind = _time_kind(part, wanted, seconds=seconds)
        # A union would cast whole nanoseconds to doubles, or either to text.
        spelled = (
            part.kind(str(wanted.time)) if kind == "spelled" and wanted.time not in part.text_keys else None
        )
        alike[kind, spelled].append(_part_rows(index, part, reading, wanted, kind, floats))
    stop = f"error({literal(OURS)} || problem || {literal(SKIP_ADVICE)})"
    # A direct read does not know the number of a bad row.
    skips = wanted.skip_bad_rows and not any(part.careful for part in parts)
    check = "" if skips else f" WHERE problem IS NULL OR CASE WHEN problem IS NOT NULL THEN {stop} END"
    return [
        Selection(
            f"FROM ({_with_times(union(queries), wanted, kind)}){check}", "bare" if kind == "none" else kind
        )
        for (kind, _), queries in alike.items()
    ]


def prepare(con: duckdb.DuckDBPyConnection, wanted: Wanted) -> Reading:
    """The session's zone is the clock of times without an offset."""
    zone = "UTC" if wanted.utc or wanted.zone is None else wanted.zone
    con.execute(f"SET TimeZone = {literal(zone)}; SET enable_progress_bar = false")
    return Reading(con)


@contextlib.contextmanager
def explaining(reading: Reading, parts: list[Part], wanted: Wanted) -> Iterator[None]:
    """DuckDB's errors in the user's own names."""
    try:
        yield
    except duckdb.Error as error:
        if reading.error:
            raise reading.error from None
        message = re.sub(r"^[\w ]+ Error: ", "", str(error).partition("\n")[0])
        if message.startswith((OURS, "a time column")):
            raise ValueError(message.removeprefix(OURS)) from None
        is_wording = isinstance(error, (duckdb.BinderException, duckdb.CatalogException))
        for part in [] if is_wording else parts:
            if damaged := part.find_damage():
                raise ValueError(f"{damaged} is damaged: {message}") from None
        if wanted.where is not None and (is_wording or isinstance(error, duckdb.ConversionException)):
            for alias, (name, _) in sorted(wanted.where.inputs.items(), reverse=True):
                message = re.sub(rf'"?{alias}\b"?', repr(name), message) if alias != name else message
            message = f"where: {message}"
        raise ValueError(message) from None


def time_type(parts: list[Part], wanted: Wanted) -> pa.DataType | None:
    """The type for the figures of a summary, if all its values are times."""
    kinds = set()
    for name in wanted.values:
        holders = [part for part in parts if not pa.types.is_null(part.kind(name))]
        if not holders or not all(part.holds_times(name) for part in holders):
            return None
        spelled = pa.timestamp("us", wanted.zone)
        kinds |= {spelled if name in part.text_times else part.kind(name) for part in holders}
    return shared_time_type(kinds)
