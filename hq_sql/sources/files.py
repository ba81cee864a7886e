"""From the paths, globs, folders and archives that users give to a list of files."""

from __future__ import annotations

import glob
import os
import re
import sys
import warnings
from collections.abc import Iterable
from dataclasses import replace
from pathlib import Path, PurePath

from hq_sql.sources import lakes
from hq_sql.sources.folders import folder_keys
from hq_sql.sources.formats import PARQUET_SUFFIXES, File, FileError, Format, identify, zip_members
from hq_sql.sources.names import some
from hq_sql.sources.pipes import Pipe

CSV_SUFFIXES = (".csv", ".tsv", ".csv.gz", ".tsv.gz")
PathLike = str | os.PathLike[str]
_STANDARD_INPUT = "standard input"
_PACKED = r"(?:\.(?:gz|gzip|zst|zstd|bz2|xz|lz4))?"
_ROTATED = r"(?P<turn>(?:[-._]\d[-\d_T]*)*)"
_DATA = re.compile(
    rf"(?P<stem>.*)\.(?:csv|tsv|jsonl|ndjson|ltsv|logfmt|arrows?|feather|ipc|parquet){_ROTATED}{_PACKED}",
    re.IGNORECASE,
)
# As often a copy of the data beside it, or a description of that, as more data.
_LAST_RESORT = re.compile(rf".*\.(?:zip|json{_ROTATED}{_PACKED})", re.IGNORECASE)


class MissingPathError(FileNotFoundError, ValueError):
    """A path, glob or folder has no data files."""


def _is_hidden(name: str) -> bool:
    """Writers mark their own files and folders with a leading dot or underscore."""
    return name[0] in "._"


def _local(path: Path) -> File:
    if path.is_fifo() or path.is_char_device():
        pipe = Pipe(lambda: path.open("rb"))
        return File(str(path), lambda _: pipe.open(), pipe=pipe)
    if not path.is_file():
        raise ValueError(f"{path} is not a regular file: save it to one first")
    return File(str(path), lambda _: path.open("rb"), path, folders=folder_keys(path.absolute()))


def is_parquet(path: Path) -> bool:
    if path.name.lower().endswith(PARQUET_SUFFIXES):
        return True
    if not path.is_file():
        return False
    with path.open("rb") as file:
        return file.read(4) == b"PAR1"


def _is_plain_data(file: File) -> bool:
    if file.name.lower().endswith(CSV_SUFFIXES + PARQUET_SUFFIXES):
        return True
    try:
        with file.open() as stream:
            return stream.read(4) == b"PAR1"
    except PermissionError:
        return False


def _stem(file: File) -> str | None:
    """What the name shares with a copy in another format."""
    match = _DATA.fullmatch(file.name)
    return match["stem"] + match["turn"] if match else None


def _data_among(files: list[File], skipped: list[str]) -> list[File]:
    """Those files of a folder or an archive that are read. The names of the rest join `skipped`."""
    chosen = {file.name: file for file in files if _is_plain_data(file)}
    optional, stems = bool(chosen), set(map(_stem, chosen.values()))
    for file in files:
        if (stem := _stem(file)) and stem not in stems:
            chosen[file.name] = replace(file, optional=optional)
            stems.add(stem)
    for name in chosen:
        if name.endswith(".gz") and name[:-3] in chosen:
            warnings.warn(f"read both {name[:-3]} and {name}: remove one if it is a copy", stacklevel=1)
    chosen = chosen or {file.name: file for file in files if _LAST_RESORT.fullmatch(file.name)}
    skipped += [file.name for file in files if file.name not in chosen]
    return [chosen[file.name] for file in files if file.name in chosen]


def _in_folder(folder: Path, skipped: list[str]) -> list[File]:
    def fail(error: OSError) -> None:
        raise error

    if reason := lakes.around(folder):
        raise ValueError(reason)
    found = []
    for root, folders, names in os.walk(folder, onerror=fail, followlinks=True):
        if kind := lakes.kind_of(Path(root)):
            raise ValueError(lakes.explain(root, kind))
        folders[:] = [name for name in folders if not _is_hidden(name) or "=" in name]
        found += [Path(root, name) for name in names if not _is_hidden(name)]
        skipped += [str(Path(root, name)) for name in names if name[0] == "_" and _DATA.fullmatch(name)]
    # A broken link with the name of data is an error, and anything else that is no file is skipped.
    usable = {path: path.is_file() or path.name.endswith(CSV_SUFFIXES + PARQUET_SUFFIXES) for path in found}
    skipped += [str(path) for path in found if not usable[path]]
    return _data_among([_local(path) for path in sorted(found) if usable[path]], skipped)


def _in_archive(archive: File, skipped: list[str]) -> list[File]:
    members = []
    for file in zip_members(archive):
        inner = PurePath(file.name.removeprefix(f"{archive.name}/"))
        if kind := lakes.kind_by_names(inner.parts if "metadata" in inner.parts else inner.parts[:-1]):
            raise FileError(f"{lakes.explain(archive.name, kind)}, once it is unpacked")
        if not any(_is_hidden(name) and "=" not in name for name in inner.parts):
            members.append(replace(file, folders=file.folders | folder_keys(inner)))
    files = list(map(identify, members if len(members) == 1 else _data_among(members, skipped)))
    if not files or any(file.format == Format.ZIP for file in files):
        raise FileError(f"{archive.name} is a zip file with no Parquet, CSV, JSON Lines or Arrow files")
    return files


def _matches(text: str, skipped: list[str]) -> list[File]:
    path = Path(text).expanduser()
    if text == "-" and not path.is_file():
        pipe = Pipe(lambda: sys.stdin.buffer)
        return [File(_STANDARD_INPUT, lambda _: pipe.open(), pipe=pipe)]
    database, _, table = text.rpartition(":")
    if table and not path.exists() and Path(database).expanduser().is_file():
        return [replace(_local(Path(database).expanduser()), name=text, table=table)]
    if not text or not (path.exists() or glob.has_magic(text)):
        raise MissingPathError(f"no such file or folder: {text}")
    hits = [path] if path.exists() else list(map(Path, sorted(glob.glob(str(path), recursive=True))))  # noqa: PTH207
    folders = {hit.parent for hit in hits if hit.suffix == ".parquet"}
    for reason in filter(None, map(lakes.around, sorted(folders))):
        if not path.exists():
            raise ValueError(reason)
        warnings.warn(f"reading a file as named, but {reason}", stacklevel=1)
    files = [file for hit in hits for file in (_in_folder(hit, skipped) if hit.is_dir() else [_local(hit)])]
    if not files:
        others = f", only {some(skipped)}: name a file to read it whatever its suffix" if skipped else ""
        raise MissingPathError(f"no Parquet or CSV files in {text}, nor JSON Lines or Arrow{others}")
    return files


def note_skipped(names: list[str], reason: object = None) -> None:
    if names:
        files = "1 file" if len(names) == 1 else f"{len(names):,} files"
        warnings.warn(
            f"skipped {files}: {some(names)}; {reason or 'name a file to have it read'}", stacklevel=1
        )


def _place(file: File) -> object:
    """The same for one file or pipe under any of its names."""
    path = Path(
        "/dev/stdin" if file.pipe and file.name == _STANDARD_INPUT else file.path or file.name
    ).resolve()
    return (path, file.table.lower()) if file.table else path


def find_files(paths: Iterable[PathLike], skipped: list[str]) -> list[File]:
    """Each file once, however many of the paths lead to it. Files of no bytes are left out.

    The names of other files in the folders join `skipped`.
    """
    passed: list[str] = []
    unique: dict[object, File] = {}
    for path in dict.fromkeys(os.fspath(path) for path in paths):
        for file in _matches(path, passed):
            place = _place(file)
            if place not in unique or not file.optional:
                unique[place] = file
    files = []
    for file in unique.values():
        try:
            if file.path and not file.path.stat().st_size:
                warnings.warn(f"{file.name} is empty", stacklevel=2)
            elif (known := identify(file)).format == Format.ZIP:
                files += _in_archive(known, passed)
            else:
                files.append(known)
        except (FileError, PermissionError):
            if not file.optional:
                raise
            skipped.append(file.name)
    skipped += [name for name in dict.fromkeys(passed) if Path(name).resolve() not in unique]
    return files
