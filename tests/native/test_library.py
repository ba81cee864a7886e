"""The compiled kernels and their cache."""

import os
import platform
import shutil
import subprocess
import sys

import pytest

from hq_sql.native import library
from tests.harness import run_python

USE = "import hq_sql; assert hq_sql.Sketch(range(1000)).quantile(0.5) in (499, 500)"


def test_a_small_query_loads_no_compiler():
    query = "hq_sql.connect().sql('SELECT hermite_count(hermite_sketch(1))').fetchall()"
    assert not {"numba", "scipy"} & set(
        run_python(f"import sys, hq_sql; {query}; print(*sys.modules)").stdout.split()
    )


@pytest.fixture
def installation(tmp_path, monkeypatch):
    """A copy of the package where nothing can be cached, even by root."""
    package = shutil.copytree(
        library.PACKAGE, tmp_path / "hq_sql", ignore=shutil.ignore_patterns("__pycache__")
    )
    (tmp_path / "__pycache__").touch()
    monkeypatch.setattr(library, "PACKAGE", package)
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "cache"))
    for name in ("HQ_SQL_CACHE_DIR", "NUMBA_CACHE_DIR"):
        monkeypatch.delenv(name, raising=False)
    return package


def test_any_change_to_a_kernel_changes_the_cache_name(installation):
    names = {library._cache_name()}
    for source in ("kernels/machine/search.py", "native/constants.py"):
        with (installation / source).open("a") as file:
            file.write("\n")
        names.add(library._cache_name())
    assert len(names) == 3


def test_the_cache_leaves_nothing_in_the_package_to_outlive_it(installation, tmp_path, monkeypatch):
    (tmp_path / "__pycache__").unlink()
    monkeypatch.setattr(library, "_compile", iter([b"compiled once"]).__next__)
    installed = set(installation.rglob("*"))
    assert library._library() == library._library() == b"compiled once"
    assert set(installation.rglob("*")) == installed


def test_two_first_runs_from_a_read_only_installation_over_a_damaged_cache(
    installation, tmp_path, monkeypatch
):
    if platform.machine() == "x86_64":  # Which also shows that no recent instruction is needed.
        monkeypatch.setenv("NUMBA_CPU_NAME", "x86-64")
    cached = tmp_path / "cache/hq-sql" / library._cache_name()
    cached.parent.mkdir(parents=True)
    cached.write_bytes(os.urandom(5000))
    children = [subprocess.Popen([sys.executable, "-c", USE], cwd=tmp_path) for _ in range(2)]
    assert [child.wait() for child in children] == [0, 0]
    written = cached.stat().st_mtime_ns
    run_python(USE, cwd=tmp_path)
    assert list(cached.parent.iterdir()) == [cached]
    assert cached.stat().st_mtime_ns == written
