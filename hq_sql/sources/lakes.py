"""Delta, Iceberg and Hudi tables. Their folders hold dead files too, so they are not read as folders."""

from __future__ import annotations

import os
from collections.abc import Collection
from pathlib import Path

_WAYS = {
    "Delta": "pass `polars.scan_delta(path)` to hq_sql.summarize, or use delta_scan in `hq-sql sql`",
    "Iceberg": "pass `polars.scan_iceberg(...)` to hq_sql.summarize, or use iceberg_scan in `hq-sql sql`",
    "Hudi": 'pass `spark.read.format("hudi").load(path)` to hq_sql.summarize',
}


def kind_by_names(names: Collection[str]) -> str | None:
    """The kind of table that a folder or file of one of these names marks."""
    if "_delta_log" in names:
        return "Delta"
    if ".hoodie" in names:
        return "Hudi"
    return (
        "Iceberg" if any(name.endswith((".metadata.json", ".metadata.json.gz")) for name in names) else None
    )


def kind_of(folder: Path) -> str | None:
    # os.path, unlike Path, takes a folder that may not be looked into for none.
    marks = [name for name in ("_delta_log", ".hoodie") if os.path.isdir(folder / name)]  # noqa: PTH112
    if os.access(folder / "metadata", os.R_OK) and (folder / "metadata").is_dir():
        names = [path.name for path in (folder / "metadata").iterdir()]
        # Other tools write *.metadata.json too, but not with manifests or a version's number.
        if any(name.endswith(".avro") or name.lstrip("v")[:1].isdigit() for name in names):
            marks += [name for name in names if ".metadata.json" in name]
    return kind_by_names(marks)


def explain(name: object, kind: str) -> str:
    return f"{name} is a table in {kind} format, and only its log knows which files are live: {_WAYS[kind]}"


def around(folder: Path) -> str | None:
    """Why not to read the files of a folder, if it is a table or lies in one."""
    for outer in (whole := folder.resolve(), *whole.parents):
        if kind := kind_of(outer):
            return explain(outer, kind)
    return None
