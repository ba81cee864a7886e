"""Loading the compiled library, from an installation and from a checkout."""

import os
import platform
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

from hq_sql.native import checkout
from hq_sql.native.release import EXTENSION, PACKAGE
from tests.harness import run_python

MEDIAN = "import hq_sql; print(round(hq_sql.Sketch(range(1001)).quantile(0.5)))"


def copy_package(folder, *left_out):
    return shutil.copytree(
        PACKAGE, folder / "hq_sql", ignore=shutil.ignore_patterns("__pycache__", *left_out)
    )


def failure(code, folder):
    done = subprocess.run([sys.executable, "-c", code], cwd=folder, capture_output=True, text=True)
    assert done.returncode == 1
    return done.stderr.splitlines()[-1]


def test_a_small_query_loads_no_compiler():
    query = "hq_sql.connect().sql('SELECT hermite_count(hermite_sketch(1))').fetchall()"
    modules = run_python(f"import sys, hq_sql; {query}; print(*sys.modules)").stdout.split()
    assert not {"llvmlite", "numba", "scipy"} & set(modules)


def test_an_installation_writes_nothing_whatever_the_old_cache_variables_say(tmp_path):
    copy_package(tmp_path, "kernels")
    folders = ("HQ_SQL_CACHE_DIR", "NUMBA_CACHE_DIR", "XDG_CACHE_HOME", "HOME", "TMPDIR")
    env = os.environ | dict.fromkeys(folders, str(tmp_path))
    env |= {"NUMBA_CPU_NAME": "none", "NUMBA_CPU_FEATURES": "+none", "PYTHONDONTWRITEBYTECODE": "1"}
    installed = set(tmp_path.rglob("*"))
    done = run_python(f"{MEDIAN}; print(hq_sql.__file__)", cwd=tmp_path, env=env)
    assert done.stdout.splitlines() == ["500", str(tmp_path / "hq_sql" / "__init__.py")]
    assert not done.stderr
    assert set(tmp_path.rglob("*")) == installed


def test_an_installation_without_its_library_says_so(tmp_path):
    copy_package(tmp_path, "kernels", EXTENSION.name)
    assert "is missing: install hq-sql again" in failure(MEDIAN, tmp_path)


@pytest.mark.parametrize(
    "source", ["kernels/machine/search.py", "native/constants.py", "kernels/sketch/new.py"]
)
def test_any_change_to_the_source_makes_the_library_stale(source, tmp_path, monkeypatch):
    monkeypatch.setattr(checkout, "PACKAGE", copy_package(tmp_path))
    assert checkout.is_current(EXTENSION)
    with (checkout.PACKAGE / source).open("a") as file:
        file.write("\n")
    assert not checkout.is_current(EXTENSION)


@pytest.mark.sweep
def test_a_checkout_never_runs_a_stale_library(tmp_path):
    (copy_package(tmp_path) / "kernels/sketch/new.py").write_text(
        "from hq_sql.kernels.machine.language import export\n"
        "@export\n"
        "def triple_plus_one(n: int) -> int:\n"
        "    return 3 * n + 1\n"
    )
    use = "from hq_sql.native.library import kernels; print(kernels().triple_plus_one(7))"
    assert "pip install --editable" in failure(f"import sys; sys.modules['numba'] = None; {use}", tmp_path)
    cache = {"HQ_SQL_BUILD_CACHE": str(PACKAGE.parent / "build" / "kernels")}
    assert run_python(use, cwd=tmp_path, env=cache | dict(os.environ)).stdout == "22\n"


def test_a_clone_without_numba_uses_an_installation_of_the_same_source(tmp_path):
    copy_package(tmp_path / "clone", EXTENSION.name)
    installed = copy_package(tmp_path / "site", "kernels") / EXTENSION.relative_to(PACKAGE)
    use = f"""import sys; sys.modules['numba'] = None; sys.path.insert(1, {str(tmp_path / "site")!r})
{MEDIAN}; from hq_sql.native.library import extension_path; print(extension_path("2.0.1"))"""
    assert run_python(use, cwd=tmp_path / "clone").stdout.splitlines() == ["500", str(installed)]


@pytest.mark.skipif(
    platform.machine() != "x86_64" or not shutil.which("qemu-x86_64"), reason="needs qemu-user on x86-64"
)
@pytest.mark.parametrize(("processor", "fits"), [("Nehalem", False), ("IvyBridge", False), ("Haswell", True)])
def test_an_old_processor_gets_an_error_and_no_illegal_instruction(processor, fits):
    code = MEDIAN if fits else "from hq_sql.native.library import kernels; kernels()"
    command = ["qemu-x86_64", "-cpu", processor, sys.executable, "-c", code]
    done = subprocess.run(command, capture_output=True, text=True)
    if fits:
        assert done.stdout == "500\n"
    else:
        assert done.returncode == 1
        assert "needs a processor with AVX2" in done.stderr


@pytest.mark.parametrize(
    ("release", "is_stable"),
    [
        *((release, False) for release in ("2.0.1", "v2.0.1", "2.0.1-r.1", "2.0.1.post1")),
        *(
            (release, True)
            for release in ("2.0.0", "2.0.10", "2.0.1.dev7", "v2.1.0-dev7", "1.4", "1.5.6-r.1")
        ),
    ],
)
def test_the_command_prints_the_file_for_a_release(command, release, is_stable):
    code, path, _ = command("extension", "--duckdb", release)
    footer = Path(path.strip()).read_bytes()[-512:]
    assert (code, b"C_STRUCT\0" in footer, b"v2.0.1\0" not in footer) == (0, is_stable, is_stable)


@pytest.mark.parametrize(
    ("release", "cause"), [("1.3.2", "needs DuckDB 1.4 or later"), ("new", "such as 1.5.6")]
)
def test_a_release_that_has_no_file_is_refused(command, release, cause):
    code, path, message = command("extension", "--duckdb", release)
    assert (code, path) == (1, "")
    assert cause in message


def test_the_command_prints_a_file_that_loads_in_the_installed_duckdb(command):
    load = f"LOAD '{command('extension')[1].strip()}'; SELECT hermite_approx_quantile(7, 0.5)"
    con = "duckdb.connect(config={'allow_unsigned_extensions': True})"
    assert run_python(f"import duckdb; print({con}.execute({load!r}).fetchall())").stdout == "[(7.0,)]\n"
