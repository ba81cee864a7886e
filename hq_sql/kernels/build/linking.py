"""Find a linker that works, and make a shared library with it."""

from __future__ import annotations

import os
import subprocess
import sys
import tempfile
from pathlib import Path

from hq_sql.kernels.build.machine_code import assemble
from hq_sql.kernels.build.targets import Target, find_target

ZIG = "ziglang>=0.14"  # About 400 MB installed, so it is asked for only where no linker works.

# Being on the PATH proves little: a compiler may lack its C library, and macOS has stubs for its tools.
_TRIAL = """
declare double @erfc(double)
declare ptr @malloc(i64)
define double @trial(double %x) {
  call ptr @malloc(i64 8)
  %y = call double @erfc(double %x)
  ret double %y
}
"""


class LinkError(Exception):
    """A linker is absent or has failed."""


def _system_linkers(target: Target) -> list[list[str]]:
    native = target == find_target()
    if target.triple.endswith("linux-gnu"):
        # Naming glibc's files in full needs no development package.
        options = ["-shared", "-z", "defs", "-z", "noexecstack", "-l:libm.so.6", "-l:libc.so.6"]
        # DuckDB's stable C API throws through our frames when it is out of memory. `cc` adds this by itself.
        ld = ["--eh-frame-hdr", *options]
        cross = [f"{target.architecture}-linux-gnu-ld", *ld]
        return [["ld", *ld], ["cc", "-nostdlib", *options], cross] if native else [cross]
    if not native:
        return []
    if "apple" in target.triple:
        return [["cc", "-dynamiclib", "-arch", target.wheel.split("_", 3)[3], "-mmacosx-version-min=11.0"]]
    return [[compiler, "-shared", "-lm"] for compiler in ("cc", "gcc")]


def _zig(target: Target) -> list[str]:
    return [sys.executable, "-m", "ziglang", "cc", "-shared", "-s", "-target", target.zig, "-lm"]


def _run(linker: list[str], objects: list[bytes], target: Target) -> bytes:
    suffix = ".dll" if "windows" in target.triple else ".dylib" if "apple" in target.triple else ".so"
    names = [f"{index}.o" for index in range(len(objects))]
    # A library is searched only for symbols that files before it want.
    libraries = [word for word in linker if word.startswith("-l")]
    command = [*(word for word in linker if word not in libraries), *names, *libraries, "-o", f"hq{suffix}"]
    with tempfile.TemporaryDirectory() as folder:
        for name, code in zip(names, objects, strict=True):
            Path(folder, name).write_bytes(code)
        env = os.environ | {"ZIG_GLOBAL_CACHE_DIR": folder}  # Zig would leave files in the home folder.
        try:
            done = subprocess.run(
                command, cwd=folder, env=env, capture_output=True, text=True, errors="replace"
            )
        except OSError as error:
            raise LinkError(f"{linker[0]}: {error}") from None
        if done.returncode:
            raise LinkError(f"{' '.join(command)}\n{done.stderr}")
        return Path(folder, f"hq{suffix}").read_bytes()


def system_linker(target: Target) -> list[str] | None:
    """The command of the first linker on the PATH that can link for the target."""
    trial = assemble(_TRIAL, target)
    for linker in _system_linkers(target):
        try:
            _run(linker, [trial], target)
        except LinkError:
            continue
        return linker
    return None


def link(objects: list[bytes], target: Target) -> bytes:
    """A shared library that needs only the system's C library."""
    linker = system_linker(target)
    try:
        return _run(linker or _zig(target), objects, target)
    except LinkError as error:
        advice = "" if linker else f"\nNo linker on the PATH works: install one, or pip install '{ZIG}'."
        raise SystemExit(f"hq-sql could not link its library: {error}{advice}") from None
