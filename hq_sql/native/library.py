"""Load the compiled kernels, building and caching them first where need be."""

from __future__ import annotations

import contextlib
import ctypes
import hashlib
import json
import os
import platform
import subprocess
import sys
import tempfile
import threading
import warnings
from collections.abc import Iterator
from pathlib import Path
from types import SimpleNamespace
from typing import Any

import llvmlite
import llvmlite.binding as llvm

PACKAGE = Path(__file__).parent.parent
_DIGEST_BYTES = 32


class _Buffer:
    """A pointer argument: a contiguous NumPy array, bytes, an address or None."""

    @staticmethod
    def from_param(value: Any) -> Any:
        if isinstance(value, bytes):
            return value
        if value is None or isinstance(value, int):
            return ctypes.c_void_p(value)
        if not value.flags.c_contiguous:
            raise ValueError("kernels need contiguous arrays")
        return ctypes.c_void_p(value.ctypes.data)


_C_TYPES: dict[str, Any] = {"i": ctypes.c_int64, "d": ctypes.c_double, "v": None, "p": _Buffer}
_lock = threading.Lock()
_loaded: SimpleNamespace | None = None


def _processor() -> tuple[str, str]:
    name = os.environ.get("NUMBA_CPU_NAME")
    if name:
        return name, os.environ.get("NUMBA_CPU_FEATURES", "")
    try:
        return llvm.get_host_cpu_name(), llvm.get_host_cpu_features().flatten()
    except RuntimeError:  # LLVM cannot list features on every system.
        return llvm.get_host_cpu_name(), ""


def target_machine() -> Any:
    """LLVM's description of this processor, or of the one that NUMBA_CPU_NAME names."""
    llvm.initialize_native_target()
    llvm.initialize_native_asmprinter()
    name, features = _processor()
    target = llvm.Target.from_triple(llvm.get_process_triple())
    reloc = "static" if target.name.startswith("x86") else "default"
    return target.create_target_machine(
        cpu=name, features=features, opt=3, reloc=reloc, codemodel="jitdefault", jit=True
    )


def _cache_name() -> str:
    """A name that changes with everything the machine code depends on, so it is never stale."""
    digest = hashlib.sha256(repr((llvmlite.__version__, platform.system(), _processor())).encode())
    for source in sorted([*PACKAGE.glob("native/*.py"), *PACKAGE.glob("kernels/**/*.py")]):
        digest.update(source.read_bytes())
    return f"hq-kernels-{digest.hexdigest()[:24]}.bin"


def _cache_folders() -> list[Path]:
    chosen = os.environ.get("HQ_SQL_CACHE_DIR") or os.environ.get("NUMBA_CACHE_DIR")
    if chosen:
        return [Path(chosen)]
    # Not in the package: pip would leave its folder behind, and Python would import that as hq_sql.
    folders = [PACKAGE.parent / "__pycache__"]
    with contextlib.suppress(RuntimeError):  # There may be no home folder.
        folders.append(Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "hq-sql")
    return folders


def _read(path: Path) -> bytes | None:
    try:
        stored = path.read_bytes()
    except OSError:
        return None
    digest, library = stored[:_DIGEST_BYTES], stored[_DIGEST_BYTES:]
    return library if hashlib.sha256(library).digest() == digest else None


def _write(path: Path, library: bytes) -> bool:
    draft = path.with_suffix(f".{os.urandom(8).hex()}")
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        draft.write_bytes(hashlib.sha256(library).digest() + library)
        draft.replace(path)
    except OSError:
        return False
    return True


def _compile() -> bytes:
    if sys.stderr is not None and sys.stderr.isatty():
        print("hq-sql: compiling kernels for this processor, once (under 30 s)...", file=sys.stderr)
    # The user's Numba settings are for their own code. Numba's optimiser is off because the build
    # optimises all kernels together.
    env = {k: v for k, v in os.environ.items() if not k.startswith("NUMBA_") or "_CPU_" in k}
    env |= {"NUMBA_OPT": "0", "PYTHONPATH": os.pathsep.join([str(PACKAGE.parent), *filter(None, sys.path)])}
    with tempfile.TemporaryDirectory() as folder:
        output = Path(folder) / "kernels"
        command = [sys.executable, "-P", "-m", "hq_sql.kernels.build", str(output)]
        done = subprocess.run(command, env=env, capture_output=True, text=True, check=False)
        if done.returncode:
            raise RuntimeError(f"hq-sql could not compile its kernels:\n{done.stderr}")
        return output.read_bytes()


@contextlib.contextmanager
def _one_at_a_time() -> Iterator[None]:
    """Where it can be locked, the package's folder makes other first runs wait for this compile."""
    with contextlib.ExitStack() as stack:
        with contextlib.suppress(ImportError, OSError):
            import fcntl

            folder = os.open(PACKAGE, os.O_RDONLY)
            stack.callback(os.close, folder)
            fcntl.flock(folder, fcntl.LOCK_EX)
        yield


def _cached(paths: list[Path]) -> bytes | None:
    return next(filter(None, map(_read, paths)), None)


def _library() -> bytes:
    name = _cache_name()
    paths = [folder / name for folder in _cache_folders()]
    if library := _cached(paths):
        return library
    with _one_at_a_time():
        if library := _cached(paths):
            return library
        library = _compile()
        saved = any(_write(path, library) for path in paths)
    if not saved:
        warnings.warn(
            "hq-sql found no folder for its compiled kernels, so every process compiles them; "
            "set HQ_SQL_CACHE_DIR to a writable one",
            stacklevel=2,
        )
    return library


def _link(library: bytes) -> SimpleNamespace:
    exports, _, code = library.partition(b"\n")
    engine = llvm.create_mcjit_compiler(llvm.parse_assembly(""), target_machine())
    engine.add_object_file(llvm.ObjectFileRef.from_data(code))
    engine.finalize_object()
    functions = {}
    for name, (symbol, letters) in json.loads(exports).items():
        function = ctypes.CFUNCTYPE(None)(engine.get_function_address(symbol))
        function.restype, *arguments = (_C_TYPES[letter] for letter in letters)
        function.argtypes = arguments
        functions[name] = function
    # DuckDB may call a destructor while Python shuts down, so the code is never unloaded.
    engine.detach()
    return SimpleNamespace(**functions)


def kernels() -> Any:
    """The exported kernels, by name. Each releases the GIL while it runs."""
    global _loaded
    if _loaded is None:
        with _lock:
            _loaded = _loaded or _link(_library())
    return _loaded
