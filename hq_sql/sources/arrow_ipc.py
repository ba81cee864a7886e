"""Arrow IPC files and streams, and so Feather files, as parts."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from itertools import islice

import polars as pl
import pyarrow as pa

from hq_sql.sources.formats import File, Format, naming
from hq_sql.sources.frames import batch_part, frame_part, is_too_wide
from hq_sql.sources.part import Part


def _contents(file: File) -> Iterator[pa.Schema | pa.RecordBatch]:
    """The schema, then the batches."""
    is_old_feather = file.format == Format.ARROW_FILE and file.head().startswith(b"FEA1")
    with naming(file.name), file.open() as stream:
        if file.format == Format.ARROW_STREAM:
            reader = batches = pa.ipc.open_stream(stream)
        elif is_old_feather:
            from pyarrow import feather

            reader = feather.read_table(str(file.path), memory_map=True)
            batches = reader.to_batches()
        else:
            reader = pa.ipc.open_file(stream)
            batches = map(reader.get_batch, range(reader.num_record_batches))
        yield reader.schema
        yield from batches


def read_table(file: File) -> pa.Table:
    schema, *batches = _contents(file)
    with naming(file.name):
        table = pa.Table.from_batches(batches, schema)
        table.validate(full=True)
    return table


def ipc_part(file: File) -> Part:
    def batches(names: list[str], most: int | None = None) -> Iterator[pa.RecordBatch]:
        if file.pipe and most is None:
            file.pipe.commit()
        for batch in islice(_contents(file), 1, most and most + 1):
            chosen = batch.select(names)
            with naming(file.name):
                chosen.validate(full=True)  # The reader takes a file's offsets on trust.
            yield chosen

    try:
        schema = next(_contents(file))
    except ValueError as error:
        if not (is_too_wide(error) and file.path and file.format == Format.ARROW_FILE):
            raise
        rows = pl.scan_ipc(file.path, glob=False, hive_partitioning=False)
        return replace(frame_part(rows), name=file.name)
    part = batch_part(schema, batches, file.name)
    if file.pipe:
        part = replace(part, peek=batch_part(schema, lambda names: batches(names, 1)).peek, pipe=file.pipe)
    return part
