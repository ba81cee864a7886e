"""Keys from folders named `key=value`, as Hive, Spark and DuckDB write them. Every format gets them here."""

from __future__ import annotations

import contextlib
import os
import re
from collections.abc import Iterable, Sequence
from dataclasses import replace
from datetime import date
from pathlib import PurePath
from urllib.parse import unquote

import pyarrow as pa

from hq_sql.sources.part import Part, Reading, Scan, Wanted
from hq_sql.sources.patterns import CODE
from hq_sql.sources.quoting import literal
from hq_sql.sources.uses import Contents

Folders = dict[str, str | None]
_NULLS = ("__HIVE_DEFAULT_PARTITION__", "NULL")


def folder_keys(path: PurePath) -> Folders:
    """The keys of the folders that a file lies in. Of two of one name, the inner one wins.

    >>> folder_keys(PurePath("year=2030/backup/year=2028/k=a=b%2F/gone=1/../x.csv"))
    {'year': '2028', 'k': 'a=b/'}
    """
    pairs = (folder.partition("=") for folder in PurePath(os.path.normpath(path)).parent.parts)
    return {
        unquote(key): None if text in _NULLS else unquote(text) for key, sign, text in pairs if key and sign
    }


def _sql_type(values: Iterable[str | None]) -> str:
    """In a condition, a key is a whole number or a date if all its values are, as it is in DuckDB."""
    texts = {value for value in values if value is not None}
    if texts and all(re.fullmatch(r"-?\d{1,18}", text) for text in texts):
        return "BIGINT"
    with contextlib.suppress(ValueError):
        if texts and all(date.fromisoformat(text).isoformat() == text for text in texts):
            return "DATE"
    return "VARCHAR"


def _contents(values: Iterable[str | None], kind: str) -> Contents:
    if kind != "BIGINT":
        return Contents.OTHER
    return (
        Contents.NUMBERS | Contents.CODES
        if any(re.match(CODE, v or "") for v in values)
        else Contents.NUMBERS
    )


def _by_file(values: Sequence[str | None]) -> str:
    """The SQL for a value that each file of a scan has of its own."""
    texts = ["NULL" if value is None else literal(value) for value in values]
    if len(set(texts)) == 1:
        return f"{texts[0]}::VARCHAR"
    return f"[{', '.join(texts)}][file_index::BIGINT + 1]"  # DuckDB skips the files that a filter rules out.


def _differs(column: str, key: str, *, is_text: bool) -> str:
    """A column agrees with its folder if it has the same value, however that is spelled."""
    if is_text:
        numbers = f"TRY_CAST({column} AS DOUBLE) = TRY_CAST({key} AS DOUBLE)"
        return f"CASE WHEN {column} IS NOT DISTINCT FROM {key} THEN false ELSE ({numbers}) IS NOT TRUE END"
    return f"{column} IS DISTINCT FROM TRY(cast_to_type({key}, {column}))"


def _with_keys(part: Part, types: dict[str, str]) -> Part:
    values = {name: [folders[name] for folders in part.folders] for name in part.folders[0]}
    added = [name for name in values if name not in part.kinds]

    def scan(reading: Reading, wanted: Wanted) -> Scan:
        found = part.scan(reading, wanted)
        keys = {name: _by_file(values[name]) for name in wanted.among(added)}
        typed = {name: f"{sql}::{types[name]}" for name, sql in keys.items()}
        clashes = {
            name: _differs(
                column, _by_file(values[key]), is_text=name in part.text_keys and name in found.keys
            )
            for name in wanted.among(part.kinds)
            for key in values
            if (key == name or (key.lower() == name.lower() and key in added and key not in keys))
            and (column := found.keys.get(name) or found.values[name])
        }
        return replace(found, keys=found.keys | keys, typed=found.typed | typed, clashes=clashes)

    def peek(name: str) -> Iterable[pa.Array]:
        return [pa.array(values[name], pa.string())] if name in added else part.peek(name)

    schema = pa.schema([*part.schema, *(pa.field(name, pa.string()) for name in added)])
    contents = part.text_contents | {name: _contents(values[name], types[name]) for name in added}
    return replace(
        part,
        schema=schema,
        scan=scan,
        peek=peek,
        text_keys=part.text_keys | set(added),
        text_contents=contents,
    )


def with_folder_keys(parts: list[Part]) -> list[Part]:
    """With a column for each key of the parts' folders. A column that a file has itself wins."""
    every = [folders for part in parts for folders in part.folders]
    types = {name: _sql_type(f.get(name) for f in every) for name in set().union(*every)}
    return [_with_keys(part, types) if any(part.folders) else part for part in parts]
