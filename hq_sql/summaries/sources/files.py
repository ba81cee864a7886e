"""From the paths, globs and folders that users give to a list of files."""

from __future__ import annotations

import glob
import os
import warnings
from collections.abc import Iterable
from pathlib import Path
from urllib.parse import unquote

PARQUET_SUFFIXES = (".parquet", ".parq", ".pq")
CSV_SUFFIXES = (".csv", ".tsv", ".csv.gz", ".tsv.gz")
HIVE_NULLS = ("__HIVE_DEFAULT_PARTITION__", "NULL")
PathLike = str | os.PathLike[str]


class MissingPathError(FileNotFoundError, ValueError):
    """A path, glob or folder has no data files."""


def is_parquet(path: Path) -> bool:
    if path.name.lower().endswith(PARQUET_SUFFIXES):
        return True
    with path.open("rb") as file:
        return file.read(4) == b"PAR1"


def partitions(path: Path) -> dict[str, str | None]:
    """The keys of the Hive-style `key=value` folders that a file lies in."""
    pairs = (folder.split("=") for folder in path.absolute().parent.parts)
    found = {pair[0]: unquote(pair[1]) for pair in pairs if len(pair) == 2 and pair[0]}
    return {key: None if value in HIVE_NULLS else value for key, value in found.items()}


def _in_folder(folder: Path) -> list[Path]:
    """Data files at any depth. Writers mark their own files with a leading dot or underscore."""

    def fail(error: OSError) -> None:
        raise error

    found = []
    for root, folders, names in os.walk(folder, onerror=fail, followlinks=True):
        folders[:] = [name for name in folders if name[0] not in "._" or "=" in name]
        found += [Path(root, name) for name in names if name[0] not in "._"]
    return sorted(path for path in found if path.name.lower().endswith(CSV_SUFFIXES) or is_parquet(path))


def _matches(text: str) -> list[Path]:
    path = Path(text).expanduser()
    if not text or not (path.exists() or glob.has_magic(text)):
        raise MissingPathError(f"no such file or folder: {text}")
    hits = [path] if path.exists() else map(Path, sorted(glob.glob(str(path), recursive=True)))  # noqa: PTH207
    files = [file for hit in hits for file in (_in_folder(hit) if hit.is_dir() else [hit])]
    if not files:
        raise MissingPathError(f"no Parquet or CSV files in {text}")
    return files


def find_files(paths: Iterable[PathLike]) -> list[Path]:
    """Each file once, however many of the paths lead to it. Files of no bytes are left out."""
    unique = {file.resolve(): file for path in paths for file in _matches(os.fspath(path))}
    files = []
    for file in unique.values():
        if not file.is_file():
            raise ValueError(f"{file} is not a regular file: save it to one first")
        if file.stat().st_size:
            files.append(file)
        else:
            warnings.warn(f"{file} is empty", stacklevel=2)
    return files
