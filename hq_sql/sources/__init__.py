"""Everything that `summarize` reads, as parts that DuckDB can scan.

`files` finds the files behind some paths, and `formats` tells what each holds. A reader for each format
makes a `Part`: a schema, and a way to name its rows in SQL. `choice` checks what is wanted against those
schemas. The same table must give the same rows in every format, and what cannot be read is an error or a
note, never a gap. Start with `part.py`.
"""

from __future__ import annotations

import contextlib
import operator
import os
import re
import warnings
from collections import defaultdict
from collections.abc import Callable, Sequence
from dataclasses import replace
from itertools import compress
from pathlib import Path
from typing import TypeVar

from hq_sql.batch.pandas_import import settle_pandas_import
from hq_sql.sources.arrow_ipc import ipc_part
from hq_sql.sources.database import table_part
from hq_sql.sources.files import PathLike, find_files, note_skipped
from hq_sql.sources.folders import with_folder_keys
from hq_sql.sources.formats import File, Format, naming
from hq_sql.sources.frames import frame_part
from hq_sql.sources.names import some
from hq_sql.sources.options import ReadOptions
from hq_sql.sources.parquet import parquet_parts
from hq_sql.sources.part import Part
from hq_sql.sources.text.csv import csv_part
from hq_sql.sources.text.json_lines import is_json, json_part

T = TypeVar("T")
MAX_RETRIES = 3  # Passes that leave out one more optional file, before all of them are.


def as_paths(source: object) -> list[PathLike] | None:
    """The paths that a source is, if it is not data in memory."""
    paths = [source] if isinstance(source, (str, os.PathLike)) else source
    is_paths = isinstance(paths, (list, tuple)) and all(isinstance(p, (str, os.PathLike)) for p in paths)
    return list(paths) if is_paths else None  # type: ignore[call-overload]


class Found:
    """The files that some paths lead to. A pipe can be looked for only once, so this is handed on."""

    def __init__(self, paths: Sequence[PathLike]) -> None:
        settle_pandas_import()
        self.name = ", ".join(map(str, paths)) or "[]"
        self.skipped: list[str] = []
        self.files = find_files(paths, self.skipped)

    @property
    def paths(self) -> list[Path]:
        """Without the files that only lay beside the data. A stream that has no path stands by its name."""
        return [file.path or Path(file.name) for file in self.files if not file.optional]


def _open(file: File, options: ReadOptions) -> Part | None:
    if file.format == Format.PARQUET:
        return parquet_parts([file])[0]
    if file.format == Format.DATABASE:
        return table_part(file)
    with naming(file.name):
        if file.format != Format.TEXT:
            return ipc_part(file)
        return json_part(file, options) if is_json(file, options) else csv_part(file, options)


def _file_parts(files: list[File], options: ReadOptions, skipped: list[str]) -> list[Part]:
    """An optional file is skipped if it does not open, or shares no column with the others.

    Parquet files of one schema are one part, unless the rows are wanted in order.
    """
    pooled = [file.format == Format.PARQUET and not file.optional and not options.live for file in files]
    parts = parquet_parts(list(compress(files, pooled)))
    for file in compress(files, map(operator.not_, pooled)):
        try:
            if part := _open(file, options):
                part.optional, part.folders = file.optional, [file.folders]
                parts.append(part)
        except ValueError:
            if not file.optional:
                raise
            skipped.append(file.name)
    known = {name for part in parts if not part.optional for name in part.kinds}
    strangers = [part.name for part in parts if part.optional and known and known.isdisjoint(part.kinds)]
    parts = [part for part in parts if part.name not in strangers]
    note_skipped(skipped + strangers)
    notes = defaultdict(list)
    for part in parts:
        notes[part.note].append(part.name)
    for note in filter(None, notes):
        warnings.warn(f"{some(notes[note])}: {note}", stacklevel=1)
    return parts


def _opened(source: object, options: ReadOptions) -> list[Part]:
    if isinstance(source, Found):
        found = source
    elif (paths := as_paths(source)) is not None:
        found = Found(paths)
    else:
        settle_pandas_import()
        return [frame_part(source)]
    parts = _file_parts(found.files, options, found.skipped)
    if not parts:
        raise ValueError(f"nothing to summarize: no rows or columns in {found.name}")
    return parts


def open_parts(source: object, options: ReadOptions) -> list[Part]:
    """The parts of a source whose rows are wanted in order, and only once."""
    return with_folder_keys(_opened(source, replace(options, live=True)))


def _read_directly_or_carefully(parts: list[Part], read: Callable[[list[Part]], T]) -> T:
    """Whatever makes a direct read fail, the careful one either gets past it or explains it."""
    if any(part.careful for part in parts):
        if not any(part.pipe for part in parts):  # A pipe could not be read again.
            with contextlib.suppress(ValueError):
                return read(with_folder_keys(parts))
        for i, part in enumerate(parts):
            if part.careful:
                with naming(part.name):
                    parts[i] = replace(part.careful(), optional=part.optional, folders=part.folders)
    return read(with_folder_keys(parts))


def read_parts(source: object, options: ReadOptions, read: Callable[[list[Part]], T]) -> T:
    """Read the parts. If an optional one makes that fail, read them again without it, and say so."""
    parts = _opened(source, options)
    dropped: list[Part] = []
    errors: list[ValueError] = []
    while True:
        try:
            result = _read_directly_or_carefully(parts, read)
        except ValueError as error:
            optional = [part for part in parts if part.optional]
            named = [part for part in parts if re.search(rf"{re.escape(part.name)}(:|\s|$)", str(error))]
            is_needed = len(optional) in (0, len(parts)) or not all(part.optional for part in named)
            if is_needed or any(part.pipe for part in parts):
                raise
            errors.append(error)
            dropped += named if named and len(errors) <= MAX_RETRIES else optional
            parts = [part for part in parts if not any(part is other for other in dropped)]
        else:
            note_skipped([part.name for part in dropped], errors[0] if errors else None)
            return result
