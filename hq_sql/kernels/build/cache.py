"""Finished steps of the build, under names that change with their inputs. Checkouts can share them."""

from __future__ import annotations

import os
from pathlib import Path

from hq_sql.native.release import PACKAGE


def cached(name: str) -> Path:
    return Path(os.environ.get("HQ_SQL_BUILD_CACHE") or PACKAGE.parent / "build" / "kernels") / name


def store(path: Path, content: bytes) -> None:
    """Write a file in one step, so that no other process meets half of it or has it change in memory."""
    path.parent.mkdir(parents=True, exist_ok=True)
    draft = path.with_stem(f"{path.stem}-{os.urandom(8).hex()}")
    draft.write_bytes(content)
    draft.replace(path)
