"""Summaries that were kept: files and frames of keys and sketches, written whole and opened with care."""

from __future__ import annotations

import contextlib
import json
import os
import re
import warnings
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import polars as pl
import pyarrow as pa
import pyarrow.parquet as pq

from hq_sql.engines.polars.namespace import HermiteSeries
from hq_sql.sources import arrow_ipc, database
from hq_sql.sources.files import is_parquet
from hq_sql.sources.formats import File, Format
from hq_sql.sources.frames import storable
from hq_sql.sources.parquet import read_schema
from hq_sql.sources.part import TEXT_SKETCH
from hq_sql.sources.quoting import literal
from hq_sql.summaries.nesting import Buckets
from hq_sql.summaries.rows import FIGURES
from hq_sql.summaries.scan import interval

SUMMARY_VERSION = 2
VERSION_KEY = b"hq_sql.summary"
BUCKETS_KEY = b"hq_sql.buckets"
UNNAMED = "value"  # What stands in `column` for a table of sketches that has none.
_FIGURE = re.compile(rf"{'|'.join(FIGURES)}|rank_error|p[\d.]+(_lower|_upper)?")
# The name, then a cell that starts as a sketch does.
_TEXT_SKETCH = re.compile(rf"\bsketch\b.*(?<![\w+/])({TEXT_SKETCH})".encode(), flags=re.DOTALL)
# How to open and how to read whole a typed table that is not Parquet.
_TABLES = {
    Format.DATABASE: (database.table_part, database.read_table),
    Format.ARROW_FILE: (arrow_ipc.ipc_part, arrow_ipc.read_table),
    Format.ARROW_STREAM: (arrow_ipc.ipc_part, arrow_ipc.read_table),
}


@dataclass(frozen=True)
class Summary:
    name: str  # For messages.
    rows: pl.DataFrame  # `column`, `sketch`, and whatever else may serve as a key.
    keys: list[str]  # Those that tell its rows apart.
    buckets: Buckets | None = None  # If it recorded them.
    named: bool = True  # It came with a `column`.
    in_memory: bool = False
    from_raw: bool = False  # It was made just now, from raw data given in its place.
    folders: dict[str, str | None] = field(default_factory=dict)  # Keys that can be asked for, in `rows` too.
    tested: tuple[str, ...] = ()  # The keys by which a condition chose its rows.

    @property
    def testable(self) -> list[str]:
        """All but the sketch and its figures."""
        figures = {name for name in self.rows.columns if _FIGURE.fullmatch(name)} - set(self.keys)
        return [name for name in self.rows.columns if name not in figures and name != "sketch"]

    def with_folders(self, folders: dict[str, str | None]) -> Summary:
        """A column of the file wins over a folder of the same name."""
        new = {key: value for key, value in folders.items() if key not in self.rows.columns}
        for key in folders.keys() - new.keys():
            column = self.rows.get_column(key)
            if column.dtype == pl.String or column.dtype.is_integer() or column.dtype == pl.Date:
                named = pl.Series([folders[key]], dtype=pl.String).cast(column.dtype, strict=False)
                if column.ne_missing(named).any():
                    said = f"column {key!r} differs from the folder of that name, as in {self.name}"
                    warnings.warn(f"{said}: the files' values are used", stacklevel=1)
        columns = (pl.lit(value, pl.String).alias(key) for key, value in new.items())
        return replace(self, rows=self.rows.with_columns(columns), folders=new)

    def named_as(self, column: str) -> Summary:
        return self if self.named else replace(self, rows=self.rows.with_columns(column=pl.lit(column)))


@contextlib.contextmanager
def replacing(path: Path) -> Iterator[Path]:
    """A draft beside a file, which takes its place only if all goes well."""
    target = path.resolve()
    if not target.parent.is_dir() or (target.exists() and not target.is_file()):
        raise ValueError(f"cannot write {path}: its folder does not exist, or it is not a regular file")
    draft = target.with_name(f".{os.urandom(6).hex()}{target.suffix}")
    try:
        draft.touch()
    except OSError as error:
        raise ValueError(f"cannot write {path}: {error.strerror}") from None
    try:
        yield draft
        with draft.open("r+b") as file:
            os.fsync(file.fileno())
        if target.exists():
            draft.chmod(target.stat().st_mode)
        draft.replace(target)
    finally:
        draft.unlink(missing_ok=True)


def write(frame: pl.DataFrame, path: Path, buckets: Buckets | None = None) -> None:
    """Any result as Parquet. One with sketches is marked as a summary."""
    marks = {VERSION_KEY: str(SUMMARY_VERSION)} if "sketch" in frame.columns else {}
    if buckets:
        marks[BUCKETS_KEY] = json.dumps(buckets._asdict() | {"zone": buckets.zone or "UTC"})
    table = pl.DataFrame(list(map(storable, frame))).to_arrow(compat_level=pl.CompatLevel.oldest())
    pq.write_table(table.replace_schema_metadata(marks), path, compression="zstd")


def is_summary(path: Path) -> bool:
    """Whether a file is laid out as `summarize` writes one."""
    return is_parquet(path) and {"column", "sketch"} <= set(read_schema(path).names)


def _decoded(texts: pl.Series) -> pl.Series | None:
    """Sketches from base64 or hexadecimal text, in which they travel through JSON and warehouses."""
    texts = texts.str.replace_all(r"\s|^\\x|^0x", "").replace("", None)
    for decoded in (texts.str.decode("base64", strict=False), texts.str.decode("hex", strict=False)):
        if decoded.null_count() == texts.null_count() and decoded.bin.starts_with(b"HQ").all():
            return decoded
    return None


def _starts_with_a_sketch(column: pl.Series) -> bool:
    first = column.drop_nulls().head(1)
    if column.dtype == pl.String:
        return len(first) > 0 and _decoded(first) is not None
    return column.dtype == pl.Binary and bool(first.bin.starts_with(b"HQ").all())


def holds_sketches(file: File) -> bool:
    """Whether a file is a summary, or any other table of our sketches, rather than raw data."""
    if file.format == Format.TEXT:
        with file.open() as stream:
            return bool(_TEXT_SKETCH.search(stream.read(1 << 14)))
    if file.format in _TABLES:
        part = _TABLES[file.format][0](file)
        first = next(filter(len, part.peek("sketch")), None) if "sketch" in part.kinds else None
        return {"column", "sketch"} <= set(part.kinds) or (
            first is not None and _starts_with_a_sketch(pl.Series(first))
        )
    if file.format != Format.PARQUET or not (path := file.path) or "sketch" not in read_schema(path).names:
        return False
    return is_summary(path) or _starts_with_a_sketch(_table(path, ["sketch"])["sketch"])


def _table(path: Path, columns: list[str] | None = None) -> pl.DataFrame:
    try:
        with path.open("rb") as file:
            return pl.DataFrame(pq.ParquetFile(file).read(columns))
    except (pa.ArrowException, OSError, ValueError) as error:
        raise ValueError(f"{path} is damaged: {error}") from None


def _counts_rows(key: pl.Series, counts: pl.Series) -> bool:
    """Whether whole numbers look like `count(*)`, which exceeds a sketch's count only by its nulls."""
    return bool(key.ge(counts).all() and key.eq(counts).any())


def _keys(rows: pl.DataFrame, counts: pl.Series) -> list[str]:
    """What stands before `column`. In a table without one, all that does not look like a figure.

    Fractions and counts beside a sketch are usually its figures, so they are keys only if the rest repeat.
    """
    if "column" in rows.columns:
        return [name for name in rows.columns[: rows.columns.index("column")] if name != "sketch"]
    others = [key for key in rows if key.name != "sketch" and not _FIGURE.fullmatch(key.name)]
    sure = [
        key
        for key in others
        if not (key.dtype.is_float() or key.dtype.is_nested() or key.dtype == pl.Binary)
        and not (key.dtype.is_integer() and _counts_rows(key, counts))
    ]
    distinct = pl.DataFrame([key.alias(f"k{i}") for i, key in enumerate(sure)]).n_unique() if sure else 1
    return [key.name for key in (sure if distinct >= rows.height else others)]


def _checked(name: str, rows: pl.DataFrame) -> Summary:
    if rows["sketch"].dtype == pl.String and (decoded := _decoded(rows["sketch"])) is not None:
        rows = rows.with_columns(decoded)
    if rows["sketch"].dtype not in (pl.Binary, pl.Null):
        raise ValueError(
            f"{name} is not a summary: its `sketch` column is {rows['sketch'].dtype}, "
            "not binary, nor sketches as base64 or hexadecimal text"
        )
    rows = rows.with_columns(rows["sketch"].cast(pl.Binary))
    try:
        counts = HermiteSeries(rows["sketch"]).count()
    except ValueError as error:
        raise ValueError(f"{name} is damaged: {error}") from None
    named = "column" in rows.columns
    columns = rows["column"].cast(pl.String) if named else pl.lit(UNNAMED)
    return Summary(name, rows.with_columns(column=columns), _keys(rows, counts), named=named)


def _recorded(path: Path, entry: bytes) -> Buckets:
    try:
        fields = json.loads(entry)
        interval(fields["every"])
        return Buckets(fields["time"], fields["every"], None if fields["zone"] == "UTC" else fields["zone"])
    except (ValueError, KeyError, TypeError):
        raise ValueError(f"{path} is damaged: its record of time buckets cannot be read") from None


def read(file: File) -> Summary:
    name, path = file.name, file.path
    if file.format in _TABLES:
        open_part, read_table = _TABLES[file.format]
        if "sketch" not in open_part(file).kinds:
            raise ValueError(
                f"{name} is not a summary, as it has no `sketch` column: make one with hermite_sketch"
            )
        return _checked(name, pl.DataFrame(read_table(file))).with_folders(file.folders)
    if file.format != Format.PARQUET and b"sketch" in file.head():
        raise ValueError(
            f"{name} is text, and a stored summary needs types for its keys: convert it, base64 sketches "
            f'and all, with `hq-sql sql "FROM {literal(name)}" -o summary.parquet`'
        )
    if file.format != Format.PARQUET or not path or "sketch" not in (schema := read_schema(path)).names:
        raise ValueError(
            f"{name} is not a summary, as it has no `sketch` column: write one with `hq-sql summarize -o`"
        )
    marks = schema.metadata or {}
    version = marks.get(VERSION_KEY, b"1").decode(errors="replace")
    if version not in map(str, range(1, SUMMARY_VERSION + 1)):
        raise ValueError(f"{name} has summary format version {version}: upgrade hq-sql to read it")
    summary = _checked(name, _table(path)).with_folders(file.folders)
    return replace(summary, buckets=_recorded(path, marks[BUCKETS_KEY])) if BUCKETS_KEY in marks else summary


def has_sketches(frame: Any) -> bool:
    """Whether a Polars, pandas or Arrow frame has a `sketch` column."""
    if isinstance(frame, pl.LazyFrame):
        return "sketch" in frame.collect_schema()
    if type(frame).__module__.startswith("pandas"):
        return "sketch" in getattr(frame, "columns", ())
    names = getattr(getattr(frame, "schema", None), "names", None) or getattr(frame, "columns", ())
    return "sketch" in (names() if callable(names) else names)


def from_frame(frame: Any, name: str) -> Summary:
    """A Polars, pandas, Arrow, DuckDB or Spark table of sketches. A named pandas index counts as keys."""
    if not has_sketches(frame):
        raise ValueError(f"{name} is not a summary, as it has no `sketch` column: make one with `summarize`")
    if isinstance(frame, pl.LazyFrame):
        frame = frame.collect()
    elif hasattr(frame, "toArrow"):
        frame = frame.toArrow()
    elif type(frame).__module__.startswith("pandas"):
        indexed = any(level is not None and level not in frame.columns for level in frame.index.names)
        frame = pa.Table.from_pandas(frame.reset_index() if indexed else frame, preserve_index=False)
    return replace(_checked(name, pl.DataFrame(frame)), in_memory=True)
