"""Bytes: numbers in and out of a cursor, and the checksum. A failed read gives zero."""

import numpy as np

from hq_sql.kernels.machine.instructions import (
    MAGNITUDE,
    bits_of,
    from_bits,
    load_word,
    store_word,
    wrapping_sub,
)
from hq_sql.kernels.machine.language import Bytes, inline, kernel
from hq_sql.kernels.sketch.core.records import Cursor


def _crc_tables() -> np.ndarray:
    """Entry 256 * n + b is the CRC-32 remainder of byte b followed by n zero bytes."""
    remainders, tables = np.arange(256, dtype=np.uint32), []
    for _ in range(8):
        for _ in range(8):
            remainders = (remainders >> 1) ^ ((remainders & 1) * np.uint32(0xEDB88320))
        tables.append(remainders)
    return np.concatenate(tables)


CRC_TABLES = _crc_tables()


@kernel
def checksum(data: Bytes, size: int) -> int:
    """zlib's CRC-32, eight bytes a step."""
    crc = 0xFFFFFFFF
    for step in range(size // 8):
        word = load_word(data + 8 * step)
        first, crc = word ^ crc, 0
        for i in range(4):
            crc ^= CRC_TABLES[256 * (3 - i) + (word >> 8 * i + 32 & 255)]
        for i in range(4):
            crc ^= CRC_TABLES[256 * (7 - i) + (first >> 8 * i & 255)]
    for i in range(size & -8, size):
        crc = CRC_TABLES[(crc ^ data[i]) & 255] ^ (crc >> 8)
    return crc ^ 0xFFFFFFFF


@kernel
def put(cursor: Cursor, word: int, size: int) -> None:
    """Write the low bytes of a word. Cursors write to scratch memory, which has room to spare."""
    store_word(cursor.data + cursor.at, word)
    cursor.at += size


@inline
def get(cursor: Cursor, size: int) -> int:
    if cursor.at + size > cursor.end:
        cursor.failed = True
        return 0
    word = 0
    for i in range(size):
        word |= (cursor.data[cursor.at + i] & 255) << 8 * i
    cursor.at += size
    return word


@kernel
def put_double(cursor: Cursor, value: float) -> None:
    put(cursor, bits_of(value), 8)


@kernel
def get_double(cursor: Cursor) -> float:
    """Read a double, which must be finite."""
    value = from_bits(get(cursor, 8))
    cursor.failed |= not abs(value) < np.inf
    return value


@inline
def key_of(value: float) -> int:
    """An integer that sorts as the double does, with the same trailing zero bits."""
    word = bits_of(value)
    return word if word >= 0 else -(word & MAGNITUDE)


@inline
def value_of(key: int) -> float:
    return from_bits(key) if key >= 0 else -from_bits(wrapping_sub(0, key))
