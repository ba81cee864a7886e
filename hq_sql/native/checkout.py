"""In a source checkout, keep the library as new as the kernels. An installed wheel has no use for this."""

from __future__ import annotations

import hashlib
import importlib.util
import os
import subprocess
import sys
from pathlib import Path

from hq_sql.native.release import EXTENSION, PACKAGE, stable_twin


def is_checkout() -> bool:
    """Whether the kernels' source is here. A wheel holds only their machine code."""
    return (PACKAGE / "kernels" / "build" / "__main__.py").exists()


def source_digest() -> str:
    """A digest of all the source that goes into the library."""
    digest = hashlib.sha256()
    for source in sorted([*PACKAGE.glob("native/*.py"), *PACKAGE.glob("kernels/**/*.py")]):
        digest.update(source.read_bytes())
    return digest.hexdigest()


def is_current(library: Path) -> bool:
    """Whether a library was built from this source. It is not loaded, as that could not be undone."""
    digest = source_digest().encode()
    return all(file.exists() and digest in file.read_bytes() for file in (library, stable_twin(library)))


def current_library() -> Path:
    """The library of this source, which is rebuilt if need be."""
    if is_current(EXTENSION):
        return EXTENSION
    if importlib.util.find_spec("numba") is None:
        # Python started in a clone prefers it to an installation, which may be of the very same source.
        for folder in sys.path:
            if is_current(installed := Path(folder, EXTENSION.relative_to(PACKAGE.parent))):
                return installed
    build()
    return EXTENSION


def build(*arguments: str) -> None:
    """Run `python -m hq_sql.kernels.build`, in a process of its own so that Numba stays out of this one."""
    if importlib.util.find_spec("numba") is None:
        raise RuntimeError(
            f"hq_sql was imported from the source in {PACKAGE.parent}, whose library is missing or "
            "older than its kernels: run `pip install --editable .` there, or start Python elsewhere"
        )
    path = os.pathsep.join(filter(None, [str(PACKAGE.parent), os.environ.get("PYTHONPATH")]))
    command = [sys.executable, "-P", "-m", "hq_sql.kernels.build", *arguments]
    done = subprocess.run(
        command, env=os.environ | {"PYTHONPATH": path}, capture_output=True, text=True, errors="replace"
    )
    if done.returncode:
        raise RuntimeError(f"hq-sql could not compile its kernels:\n{done.stderr}")
