"""Columns of lists or of byte strings, in the form that kernels take."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

Bytes = NDArray[np.uint8]
Doubles = NDArray[np.float64]
Ints = NDArray[np.int64]


class Ragged(NamedTuple):
    """Flat items, and a start and a stop for each row. A null row has (-1, -1)."""

    items: NDArray[Any]
    spans: Ints

    @classmethod
    def from_offsets(cls, items: NDArray[Any], offsets: NDArray[Any], valid: Any = None) -> Ragged:
        spans = np.empty((len(offsets) - 1, 2), np.int64)
        spans[:, 0], spans[:, 1] = offsets[:-1], offsets[1:]
        if valid is not None:
            spans[~valid] = -1
        return cls(items, spans)

    @classmethod
    def from_sizes(cls, items: NDArray[Any], sizes: Ints, valid: Any = None) -> Ragged:
        return cls.from_offsets(items, offsets_of(sizes), valid)

    @classmethod
    def from_table(cls, table: Doubles) -> Ragged:
        """A row for each row of a matrix."""
        rows, width = table.shape
        return cls.from_offsets(np.ascontiguousarray(table).ravel(), np.arange(rows + 1) * width)

    @classmethod
    def from_blobs(cls, blobs: Sequence[bytes]) -> Ragged:
        sizes = np.fromiter(map(len, blobs), np.int64, len(blobs))
        return cls.from_sizes(np.frombuffer(b"".join(blobs), np.uint8), sizes)

    @classmethod
    def single(cls, items: NDArray[Any]) -> Ragged:
        return cls(items, np.array([[0, len(items)]], np.int64))

    @property
    def rows(self) -> int:
        return len(self.spans)

    @property
    def sizes(self) -> Ints:
        return self.spans[:, 1] - self.spans[:, 0]

    @property
    def valid(self) -> NDArray[np.bool_]:
        return self.spans[:, 0] >= 0

    def take(self, rows: slice) -> Ragged:
        return Ragged(self.items, self.spans[rows])

    def stretch(self, rows: int) -> Ragged:
        """Repeat a single row, without copying its items."""
        return self if self.rows == rows else Ragged(self.items, np.repeat(self.spans, rows, axis=0))

    def interleave(self, other: Ragged) -> Ragged:
        """A row of each in turn. Only the items that rows reach are copied: a slice may have far more."""
        items, spans, used = [], np.empty((self.rows, 2, 2), np.int64), 0
        for side, column in enumerate((self, other)):
            valid = column.valid
            stop = column.spans[:, 1].max(initial=0)
            start = column.spans[valid, 0].min(initial=stop)
            items.append(column.items[start:stop])
            spans[:, side] = np.where(valid[:, None], column.spans + (used - start), -1)
            used += stop - start
        return Ragged(np.concatenate(items), spans.reshape(-1, 2))


def offsets_of(sizes: Ints) -> Ints:
    offsets = np.zeros(len(sizes) + 1, np.int64)
    np.cumsum(sizes, out=offsets[1:])
    return offsets


def common_rows(*counts: int) -> int:
    """The length of a result, where a column of one row stands for a constant."""
    lengths = set(counts) - {1}
    if len(lengths) > 1:
        raise ValueError(f"columns differ in length: {sorted(lengths)}")
    return lengths.pop() if lengths else 1
