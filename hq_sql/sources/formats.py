"""What a file holds, told by its first bytes, under any compression."""

from __future__ import annotations

import bz2
import contextlib
import gzip
import io
import lzma
import re
import zipfile
import zlib
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace
from enum import Enum, auto
from pathlib import Path
from typing import Any

import pyarrow as pa

from hq_sql.sources.pipes import Pipe, Spool

PARQUET_SUFFIXES = (".parquet", ".parq", ".pq")
MAX_LAYERS = 4  # Of compression within compression.


class Format(Enum):
    PARQUET = auto()
    ARROW_FILE = auto()
    ARROW_STREAM = auto()
    DATABASE = auto()
    ZIP = auto()
    TEXT = auto()


def _arrow_codec(name: str) -> Callable[[Any], Any]:
    return lambda stream: io.BufferedReader(pa.CompressedInputStream(stream, name))


_COMPRESSIONS: dict[bytes, Callable[[Any], Any]] = {
    rb"\x1f\x8b": gzip.open,
    rb"BZh[1-9](1AY&SY|\x17rE8)": bz2.open,
    rb"\xfd7zXZ\0": lzma.open,
    rb"\x28\xb5\x2f\xfd|[\x50-\x5f]\x2a\x4d\x18": _arrow_codec("zstd"),
    rb"\x04\x22\x4d\x18": _arrow_codec("lz4"),
}
_FORMATS = {
    rb"PAR1": Format.PARQUET,
    rb"ARROW1\0|FEA1\0": Format.ARROW_FILE,
    rb"\xff\xff\xff\xff": Format.ARROW_STREAM,
    rb".{8}DUCK..\0{6}": Format.DATABASE,
    rb"PK\x03\x04|PK\x05\x06": Format.ZIP,
}
_EXPORT = "save it as CSV or Parquet"
_FOREIGN = {
    rb"\xd0\xcf\x11\xe0": f"an Excel spreadsheet or another Office file: {_EXPORT}",
    rb"SQLite format 3\0": f"an SQLite database: {_EXPORT}",
    rb"Obj\x01": f"an Avro file: {_EXPORT}",
    rb"ORC[\0-\x09\x0b\x0c\x0e-\x1f]|ORC\n[\0-\x1f]": f"an ORC file: {_EXPORT}",
    rb"\x89HDF|CDF[\x01\x02\x05]": f"an HDF5 or NetCDF file: {_EXPORT}",
    rb"\x93NUMPY": "a NumPy array: load it in Python and give it to hq_sql.Sketch",
    rb"\x80[\x02-\x05]": "a Python pickle: load it in Python and give the frame to hq_sql.summarize",
    rb"MATLAB \d.\d MAT": f"a MATLAB file: {_EXPORT}",
    rb"RD[XAB]\d\n[XAB]\n|X\n\0\0\0": f"an R data file: {_EXPORT}",
    rb"<stata_dta>|\$FL[23]@|\0{12}\xc2\xea\x81\x60": f"a Stata, SPSS or SAS file: {_EXPORT}",
    rb"%PDF-": "a PDF document, not a table",
    rb"\x89PNG|\xff\xd8\xff|GIF8[79]a.{0,6}[\0-\x08\x80-\xff]": "a PNG, JPEG or GIF image, not a table",
    rb".{257}ustar(  )?\0": "a tar archive: unpack it first",
    rb"7z\xbc\xaf|Rar!\x1a": "a 7z or RAR archive: unpack it first",
    rb"(?i)(\xef\xbb\xbf)?\s*<(\?xml|!doctype|html(\s|>\s*<))": f"an XML or HTML document: {_EXPORT}",
    rb"version https://git-lfs": "a Git LFS pointer: fetch its data with `git lfs pull`",
}


class FileError(ValueError):
    """Its message already names the file."""


@contextlib.contextmanager
def naming(name: str) -> Iterator[None]:
    """Whatever goes wrong in reading a file names it."""
    try:
        yield
    except (FileError, PermissionError, MemoryError):
        raise
    except UnicodeError as error:
        raise FileError(f"{name} is cut off or not text in a known encoding (--encoding): {error}") from None
    except (EOFError, OSError, zlib.error, lzma.LZMAError, zipfile.BadZipFile, pa.ArrowException) as error:
        raise FileError(f"{name} is cut off or damaged: {error}") from None
    except ValueError as error:
        raise FileError(f"{name}: {error}") from None


@dataclass(frozen=True)
class File:
    """A file on disk, a member of an archive or a pipe."""

    name: str
    opener: Callable[[contextlib.ExitStack], Any]
    path: Path | None = None  # Where these very bytes lie on disk.
    pipe: Pipe | None = None
    folders: dict[str, str | None] = field(default_factory=dict)  # The keys of its Hive-style folders.
    optional: bool = False  # It was only found beside other data, and must not keep that from being read.
    table: str | None = None  # Of a database.
    format: Format = Format.TEXT
    spool: Spool | None = None

    @contextlib.contextmanager
    def open(self) -> Iterator[Any]:
        with contextlib.ExitStack() as stack:
            yield stack.enter_context(self.opener(stack))

    def head(self) -> bytes:
        """The first bytes. A live pipe is not waited on for more than a line."""
        data = b""
        with self.open() as stream:
            while len(data) < 512 and not (self.pipe and b"\n" in data) and (more := stream.read1(4096)):
                data += more
        return data

    def on_disk(self) -> File:
        if self.path:
            return self
        if self.pipe:
            self.pipe.commit()
        with self.open() as stream:
            spool = Spool(stream)
        return replace(self, opener=lambda _: spool.path.open("rb"), path=spool.path, pipe=None, spool=spool)


def _match(table: dict[bytes, Any], head: bytes) -> Any:
    return next((found for magic, found in table.items() if re.match(magic, head, re.DOTALL)), None)


def is_database(path: Path) -> bool:
    with path.open("rb") as file:
        return bool(_match(_FORMATS, file.read(32)) == Format.DATABASE)


def _inside(file: File, codec: Callable[[Any], Any]) -> File:
    return replace(file, opener=lambda stack: codec(stack.enter_context(file.open())), path=None)


def identify(file: File) -> File:
    """The file without its compression, and with its format. One that we do not read is refused by name."""
    with naming(file.name):
        head = file.head()
        for _ in range(MAX_LAYERS):
            if codec := _match(_COMPRESSIONS, head):
                file = _inside(file, codec)
                head = file.head()
        found = _match(_FORMATS, head)
        if not found and (foreign := _match(_FOREIGN, head)):
            raise FileError(f"{file.name} is {foreign}")
        if found == Format.DATABASE and not file.path:
            raise FileError(f"{file.name} is a DuckDB database, which must be a plain file: save it as one")
        if file.table and found != Format.DATABASE:
            raise FileError(f"{file.path} is not a DuckDB database, so it has no table {file.table!r}")
        found = found or (Format.PARQUET if file.name.lower().endswith(PARQUET_SUFFIXES) else Format.TEXT)
        return replace(file if found in (Format.TEXT, Format.ARROW_STREAM) else file.on_disk(), format=found)


def zip_members(archive: File) -> list[File]:
    """Spreadsheets are zip files too."""
    with naming(archive.name), archive.open() as stream, zipfile.ZipFile(stream) as listing:
        members = [info for info in listing.infolist() if info.file_size]
    names = {info.filename for info in members}
    if "[Content_Types].xml" in names or {"mimetype", "content.xml"} <= names:
        is_excel = any(name.startswith("xl/") for name in names)
        kind = "an Excel spreadsheet" if is_excel else "an OpenDocument or Office spreadsheet or document"
        raise FileError(f"{archive.name} is {kind}: {_EXPORT}")
    if names and all(name.endswith(".npy") for name in names):
        raise FileError(f"{archive.name} holds NumPy arrays: load them in Python and use hq_sql.Sketch")
    if any(info.flag_bits & 1 for info in members):
        raise FileError(f"{archive.name} is an encrypted zip file: unpack it first")

    def member(info: zipfile.ZipInfo) -> File:
        def opener(stack: contextlib.ExitStack) -> Any:
            try:
                return stack.enter_context(zipfile.ZipFile(stack.enter_context(archive.open()))).open(info)
            except NotImplementedError as error:
                raise ValueError(f"{error}: unpack it first".lower()) from None

        return File(f"{archive.name}/{info.filename}", opener, folders=archive.folders)

    return [member(info) for info in members]
