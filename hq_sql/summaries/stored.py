"""Summary files: write, read, roll up and compare them without the raw data."""

from __future__ import annotations

import contextlib
import os
from collections.abc import Iterator
from datetime import timedelta
from pathlib import Path
from typing import Any

import polars as pl
import pyarrow as pa
import pyarrow.parquet as pq

from hq_sql.engines.polars import HermiteExpr, HermiteSeries
from hq_sql.summaries.rows import describe, with_key_names
from hq_sql.summaries.scan import bucket_times
from hq_sql.summaries.sources.choice import check_known
from hq_sql.summaries.sources.files import is_parquet
from hq_sql.summaries.sources.parquet import read_schema

SUMMARY_VERSION = 1
VERSION_KEY = b"hq_sql.summary"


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


def write(frame: pl.DataFrame, path: Path) -> None:
    table = frame.to_arrow(compat_level=pl.CompatLevel.oldest())
    pq.write_table(
        table.replace_schema_metadata({VERSION_KEY: str(SUMMARY_VERSION)}), path, compression="zstd"
    )


def is_summary(path: Path) -> bool:
    return is_parquet(path) and {"column", "sketch"} <= set(read_schema(path).names)


def read(path: Path) -> pl.DataFrame:
    """The keys, `column` and `sketch` of a summary file. The keys are what stands before `column`."""
    if not is_summary(path):
        raise ValueError(f"{path} is not a summary: write one with `hq-sql summarize -o`")
    schema = read_schema(path)
    version = (schema.metadata or {}).get(VERSION_KEY, b"1").decode(errors="replace")
    if version != str(SUMMARY_VERSION):
        raise ValueError(f"{path} has summary format version {version}: upgrade hq-sql to read it")
    try:
        with path.open("rb") as file:
            table = pq.ParquetFile(file).read()
        frame = pl.DataFrame(table.select([*schema.names[: schema.names.index("column") + 1], "sketch"]))
        HermiteSeries(frame["sketch"].cast(pl.Binary)).count()
    except (pa.ArrowException, OSError, ValueError) as error:
        raise ValueError(f"{path} is damaged: {error}") from None
    return frame


def keys_of(summary: pl.DataFrame) -> list[str]:
    return summary.columns[: summary.columns.index("column")]


def _narrowed(summary: pl.DataFrame, keys: list[str]) -> pl.DataFrame:
    """With only these keys, as k0, k1, ..."""
    check_known(keys, keys_of(summary))
    renamed = [summary.get_column(name).alias(f"k{i}") for i, name in enumerate(keys)]
    return pl.DataFrame([*renamed, summary["column"], summary["sketch"]])


def roll_up(
    summaries: list[pl.DataFrame],
    keys: list[str],
    columns: list[str] | None,
    levels: dict[str, float],
    every: str | timedelta | None = None,
) -> pl.DataFrame:
    """Merge summaries down to some of their keys. With `every`, the last key is a time to coarsen."""
    rows = pl.concat([_narrowed(summary, keys) for summary in summaries], how="vertical_relaxed")
    if columns is not None and rows.height:
        check_known(columns, rows["column"].unique(maintain_order=True).to_list())
        rows = rows.filter(pl.col("column").is_in(columns))
    slots = rows.columns[: len(keys)]
    if every is not None:
        rows = rows.with_columns(bucket_times(rows[slots[-1]].alias(keys[-1]), every).alias(slots[-1]))
    merged = rows.group_by(*slots, "column", maintain_order=True).agg(HermiteExpr(pl.col("sketch")).merge())
    return with_key_names(
        describe(merged.sort(slots, nulls_last=True, maintain_order=True) if keys else merged, levels), keys
    )


def compare(before: pl.DataFrame, after: pl.DataFrame, metric: str, levels: dict[str, float]) -> pl.DataFrame:
    """The groups of two summaries with the same keys, those that moved most first.

    A group that only one of them has comes last, without a distance.
    """
    keys = keys_of(before)
    rows = pl.concat(
        [
            _narrowed(summary, keys).with_columns(later=later)
            for later, summary in ((False, before), (True, after))
        ],
        how="vertical_relaxed",
    )
    on = rows.columns[:-2]
    sides = (
        rows.filter(later=later).select(*on, pl.col("sketch").alias(name))
        for name, later in (("a", False), ("b", True))
    )
    pairs = next(sides).join(
        next(sides), on, "full", nulls_equal=True, coalesce=True, maintain_order="left_right"
    )
    a, b = HermiteExpr(pl.col("a")), HermiteExpr(pl.col("b"))
    figures: dict[str, Any] = {name: a.distance("b", name) for name in ("ks", "wasserstein")}
    figures |= {"count_a": a.count().fill_null(0), "count_b": b.count().fill_null(0)}
    for name, p in levels.items():
        figures |= {f"{name}_a": a.quantile(p), f"{name}_b": b.quantile(p)}
    if clash := set(keys) & set(figures):
        raise ValueError(f"cannot compare by {clash.pop()!r}: the result has a column of that name")
    ranked = pairs.select(*on, **figures).sort(metric, descending=True, nulls_last=True, maintain_order=True)
    return with_key_names(ranked, keys)
