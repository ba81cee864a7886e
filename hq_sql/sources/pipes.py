"""Pipes, which give their bytes only once."""

from __future__ import annotations

import io
import select
import shutil
import stat
import tempfile
import threading
import weakref
from collections.abc import Callable
from functools import cached_property
from pathlib import Path
from typing import Any

CHUNK_BYTES = 1 << 20


def pipe_at(path: str) -> tuple[int, int] | None:
    """What identifies the pipe that a path leads to, under any of its names."""
    try:
        found = Path(path).stat()
    except (OSError, ValueError):
        return None
    is_input = path in ("/dev/stdin", "/dev/fd/0") and not stat.S_ISREG(found.st_mode)
    is_output = path in ("/dev/stdout", "/dev/stderr", "/dev/fd/1", "/dev/fd/2")
    return (
        (found.st_dev, found.st_ino) if is_input or (stat.S_ISFIFO(found.st_mode) and not is_output) else None
    )


class Pipe:
    """It keeps what has been read until `commit`, so that its start can be looked at first."""

    def __init__(self, opener: Callable[[], Any]) -> None:
        self._opener, self._kept, self._keeping = opener, bytearray(), True
        self._place = 0
        self.stopped = threading.Event()  # Frees a reader on another thread, which Ctrl-C does not reach.

    @cached_property
    def _stream(self) -> Any:
        """Opening a named pipe waits for a writer, so one that is named twice must be opened only once."""
        return self._opener()

    def open(self) -> io.BufferedReader:
        """From the start. Any earlier reader is finished with."""
        self._place = 0
        return io.BufferedReader(_Reader(self))

    def commit(self) -> None:
        self._keeping = False

    def ready(self, seconds: float) -> bool:
        """Wait so long for bytes or the end."""
        stream = self._stream
        try:
            return self._place < len(self._kept) or bool(select.select([stream], [], [], seconds)[0])
        except (OSError, ValueError):  # Windows cannot wait for a pipe.
            return True

    def read(self, size: int) -> bytes:
        if self._place < len(self._kept):
            data = bytes(self._kept[self._place : self._place + size])
        else:
            while not self.ready(0.1):
                if self.stopped.is_set():
                    raise KeyboardInterrupt
            data = self._stream.read1(size)
            self._kept += data if self._keeping else b""
        self._place += len(data)
        return data


class _Reader(io.RawIOBase):
    def __init__(self, pipe: Pipe) -> None:
        self._pipe = pipe

    def readable(self) -> bool:
        return True

    def readinto(self, buffer: Any) -> int:
        data = self._pipe.read(len(buffer))
        buffer[: len(data)] = data
        return len(data)


class Spool:
    """A temporary copy of a stream, for a reader that seeks or reads twice. It lasts as long as this."""

    def __init__(self, stream: Any, name: str = "data") -> None:
        folder = tempfile.mkdtemp(prefix="hq-sql-")
        weakref.finalize(self, shutil.rmtree, folder, ignore_errors=True)
        self.path = Path(folder, name)
        with self.path.open("wb") as file:
            shutil.copyfileobj(stream, file, CHUNK_BYTES)
