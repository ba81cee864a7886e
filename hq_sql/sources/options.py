"""The options for reading a source, as one record that travels from the caller to each reader."""

from __future__ import annotations

from dataclasses import dataclass, replace

from hq_sql.batch.arguments import whole_number
from hq_sql.sources.time_text import check_format


@dataclass(frozen=True)
class ReadOptions:
    """The arguments of `hq_sql.summarize` of the same names, checked."""

    # Which rows count, and how often.
    where: str | None = None
    weights: str | None = None
    buckets: str | None = None
    skip_bad_rows: bool = False
    # What a text file may leave unclear.
    time_format: str | None = None
    header: bool | None = None
    encoding: str | None = None
    delimiter: str | None = None
    decimal: str | None = None
    skip_rows: int | None = None
    # Rows are wanted in their order, and a pipe's as soon as they arrive.
    live: bool = False

    def __post_init__(self) -> None:
        if self.delimiter == "\\t":  # As a shell passes it on.
            object.__setattr__(self, "delimiter", "\t")
        delimiter = self.delimiter
        if delimiter is not None and (len(delimiter) != 1 or not delimiter.isascii() or delimiter in '"\r\n'):
            raise ValueError(f"delimiter must be one ASCII character, not {delimiter!r}")
        if self.decimal not in (None, ".", ","):
            raise ValueError(f"decimal must be '.' or ',', not {self.decimal!r}")
        if self.skip_rows is not None:
            whole_number(self.skip_rows, "skip_rows", 0, 1_000_000)
        if self.header not in (None, True, False):
            raise ValueError(f"header must be True, False or None, not {self.header!r}")
        if self.weights is not None and self.buckets is not None:
            raise ValueError("give weights or buckets, not both: the counts of buckets are their weights")
        check_format(self.time_format)

    def also_where(self, condition: str | None) -> ReadOptions:
        """With one more condition that rows must meet."""
        if condition is None:
            return self
        # A line break ends any comment.
        return replace(
            self, where=condition if self.where is None else f"({self.where}\n) AND ({condition}\n)"
        )


NO_OPTIONS = ReadOptions()
