"""The build: what it translates again, and what it makes for each platform."""

import ast
import tomllib

import pytest

from hq_sql.native.duckdb_api import V2_RELEASE
from hq_sql.native.release import PACKAGE
from tests.harness import run_python

pytest.importorskip("numba")

from hq_sql.kernels.build import linking
from hq_sql.kernels.build.machine_code import assemble
from hq_sql.kernels.build.targets import TARGETS, find_target

KERNELS = """
from enum import IntEnum
import numpy as np
from hq_sql.kernels.machine.instructions import INT, instruction
from hq_sql.kernels.machine.language import Struct, kernel

LIMIT = 1
TABLE = np.zeros(2000)
double = instruction(lambda x: INT(INT), lambda builder, _, x: builder.add(x, x))

class Mode(IntEnum):
    USED = 1
    UNUSED = 2

class Inner(Struct):
    first: int
    second: int

class Outer(Struct):
    inner: Inner
    last: int

@kernel
def callee(n: int) -> int:
    return n + LIMIT

@kernel
def caller(n: int) -> int:
    return callee(n) + Mode.USED

@kernel
def reader(outer: Outer) -> float:
    return TABLE[double(outer.inner.second)]
"""
# An edit, and the kernels that it must have translated again.
EDITS = [
    ("@kernel\ndef callee", "# A comment.\n\n@kernel\ndef callee", set()),
    ("n + LIMIT", "n - LIMIT", {"callee"}),
    ("LIMIT = 1", "LIMIT = 2", {"callee"}),
    ("LIMIT = 1", "LIMIT = 1.0", {"callee"}),
    ("callee(n: int) -> int", "callee(n: float) -> int", {"callee", "caller"}),
    ("Struct, kernel", "Struct, vector_kernel as kernel", {"callee", "caller", "reader"}),
    (" USED = 1", " USED = 3", {"caller"}),
    ("UNUSED = 2", "UNUSED = 3", set()),
    ("np.zeros(2000)", "1.0 * (np.arange(2000) == 1000)", {"reader"}),
    ("builder.add", "builder.mul", {"reader"}),
    ("lambda x: INT(INT)", "lambda x: INT(x)", {"reader"}),
    ("    first: int\n", "", {"reader"}),
    ("second: int", "second: bool", {"reader"}),
    ("last: int", "last: int\n    later: int", set()),
]
# Numba's registries and types are global, so each version of the kernels gets a process of its own.
DIGESTS = """
import multiprocessing
from hq_sql.kernels.build.fingerprint import Fingerprints
from hq_sql.kernels.build.translation import KERNELS, translate

def digests(source):
    exec(source, dict(__name__="hq_sql.kernels.sample"))
    fingerprints = Fingerprints(translate)
    return set((kernel.function.__name__, fingerprints.of(kernel)) for kernel in KERNELS)

with multiprocessing.get_context("fork").Pool(1, maxtasksperchild=1) as pool:
    print(pool.map(digests, {sources!r}, chunksize=1))
"""


def digests(*sources):
    return ast.literal_eval(run_python(DIGESTS.format(sources=sources)).stdout)


def test_an_edit_is_translated_again_in_just_the_kernels_that_depend_on_it():
    assert all(KERNELS.count(old) == 1 for old, _, _ in EDITS)
    [original] = digests(KERNELS)
    edited = digests(*(KERNELS.replace(old, new) for old, new, _ in EDITS))
    assert [{name for name, _ in each - original} for each in edited] == [changed for _, _, changed in EDITS]


@pytest.mark.parametrize(
    ("target", "versions", "tag"),
    [
        ("linux-x86_64", b"\0GLIBC_2.2.5\0GLIBC_2.34\0GLIBC_2.9\0", "manylinux_2_34_x86_64"),
        ("linux-aarch64", b"", "manylinux_2_17_aarch64"),
        ("musl-x86_64", b"", "musllinux_1_2_x86_64"),
        ("macos-aarch64", b"", "macosx_11_0_arm64"),
        ("windows-x86_64", b"", "win_amd64"),
    ],
)
def test_the_tag_names_the_platform_and_the_glibc_that_is_needed(target, versions, tag):
    assert TARGETS[target].wheel_tag(versions) == tag


def test_an_unknown_platform_is_named():
    with pytest.raises(SystemExit, match="cannot be built for linux-riscv64"):
        find_target("linux-riscv64")


def test_a_linker_that_does_not_work_counts_as_none(tmp_path, monkeypatch):
    for name in ("ld", "cc"):
        (tmp_path / name).write_text("#!/bin/sh\nexit 1\n")
        (tmp_path / name).chmod(0o755)
    monkeypatch.setenv("PATH", str(tmp_path))
    assert linking.system_linker(find_target()) is None


def test_a_function_that_the_system_lacks_fails_the_build_and_not_the_first_query():
    target = find_target()
    code = assemble("declare void @absent()\ndefine void @f() {\ncall void @absent()\nret void\n}", target)
    with pytest.raises(SystemExit, match="could not link"):
        linking.link([code], target)


def test_the_shell_of_the_tests_is_the_release_that_gets_version_2_of_the_api():
    project = tomllib.loads((PACKAGE.parent / "pyproject.toml").read_text())["project"]
    assert f"duckdb-cli=={V2_RELEASE[1:]}" in project["optional-dependencies"]["test"]
