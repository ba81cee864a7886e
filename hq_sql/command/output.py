"""The file that `-o` names."""

from __future__ import annotations

import contextlib
from collections.abc import Iterator
from pathlib import Path

from hq_sql.sources.files import CSV_SUFFIXES
from hq_sql.sources.formats import is_database
from hq_sql.summaries import stored


@contextlib.contextmanager
def parquet_draft(output: Path | None) -> Iterator[Path | None]:
    """Where to write, if anywhere. It is claimed first, so that a bad path does not waste a long pass."""
    if output and output.name.lower().endswith((*CSV_SUFFIXES, ".json")):
        raise ValueError(f"-o writes Parquet, not {output}: for text, use --format and redirect the output")
    if output and output.is_file() and is_database(output):
        raise ValueError(
            f"-o writes Parquet, and would replace the DuckDB database {output}: name another file"
        )
    with stored.replacing(output) if output else contextlib.nullcontext() as draft:
        yield draft
