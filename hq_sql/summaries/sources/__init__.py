"""Everything that `summarize` reads, as parts that DuckDB can scan."""

from __future__ import annotations

import os
from typing import Any

from hq_sql.summaries.sources.csv import csv_part
from hq_sql.summaries.sources.csv_layout import CsvOptions
from hq_sql.summaries.sources.files import find_files, is_parquet
from hq_sql.summaries.sources.frames import frame_part
from hq_sql.summaries.sources.parquet import parquet_parts
from hq_sql.summaries.sources.part import Part


def open_parts(source: Any, options: CsvOptions) -> list[Part]:
    paths = [source] if isinstance(source, (str, os.PathLike)) else source
    if not isinstance(paths, (list, tuple)) or not all(isinstance(p, (str, os.PathLike)) for p in paths):
        return [frame_part(source)]
    files = {file: is_parquet(file) for file in find_files(paths)}
    texts = [csv_part(file, options) for file, parquet in files.items() if not parquet]
    parts = parquet_parts([file for file, parquet in files.items() if parquet]) + list(filter(None, texts))
    if not parts:
        raise ValueError(f"nothing to summarize: no rows or columns in {', '.join(map(str, paths)) or '[]'}")
    return parts
