"""The compiler process: `python -m hq_sql.kernels.build OUTPUT` writes all kernels as one object.

Numba translates each kernel to LLVM IR, and LLVM optimises the linked whole once. Numba's own cache
is not used: it misses changes in the files of callees, and loading from it costs more start-up time
than importing both engines.
"""

from __future__ import annotations

import gc
import hashlib
import importlib
import json
import multiprocessing
import os
import pkgutil
import sys
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import Any

import llvmlite.binding as llvm
import numba
from numba import types

from hq_sql.kernels.fingerprint import Fingerprints
from hq_sql.kernels.machine.language import KERNELS, Kernel
from hq_sql.native import library

# Starting a worker costs about as much as translating this many kernels.
KERNELS_PER_WORKER = 40
# Symbols of Numba's run time and of Python, which are absent where kernels run.
FORBIDDEN = ("numba", "NRT_", "Py", "_Py")


def declared() -> list[Kernel]:
    """Every kernel."""
    for module in pkgutil.walk_packages([str(Path(__file__).parent)], "hq_sql.kernels."):
        if module.name.count(".") > 2:
            importlib.import_module(module.name)
    return KERNELS


def cache_folder() -> Path:
    """Where finished steps are kept, under names that change with their inputs. Checkouts can share it."""
    folder = Path(os.environ.get("HQ_SQL_BUILD_CACHE") or library.PACKAGE.parent / "build" / "kernels")
    folder.mkdir(parents=True, exist_ok=True)
    return folder


def _store(path: Path, content: bytes) -> None:
    draft = path.with_suffix(f".{os.getpid()}")
    draft.write_bytes(content)
    draft.replace(path)


def prepare_worker() -> None:
    """Set up a process that runs `translate`."""
    gc.set_threshold(50_000)  # Numba makes many small objects, and frequent collections are slow.
    for callee in declared():
        # Numba insists on resolving calls, in machine code of its own that is never run.
        llvm.add_symbol(callee.symbol, 1)


def translate(index: int) -> bytes:
    """One kernel as LLVM bitcode, under its own symbol."""
    kernel = KERNELS[index]
    # Numba's rewrites are for arrays and exceptions, which kernels do without.
    options = {"error_model": "numpy", "fastmath": set(kernel.fastmath), "no_rewrites": True}
    compiled = numba.cfunc(kernel.signature, **options)(kernel.function)
    # Numba keeps a function's body apart from its C wrapper, which would stop all inlining.
    module = llvm.parse_assembly(compiled.inspect_llvm().replace("noinline", "alwaysinline"))
    for function in module.functions:
        if function.name == compiled.native_name:
            function.name = kernel.symbol
            if kernel.inlined:
                function.add_function_attribute("alwaysinline")
        elif not function.is_declaration:
            function.linkage = "internal"
    return bytes(module.as_bitcode())


def _translate_once(index: int, path: Path) -> None:
    if not path.exists():
        _store(path, translate(index))


def translated() -> list[Path]:
    """The bitcode file of every kernel. Only those that the cache lacks are translated."""
    kernels, folder = declared(), cache_folder()
    fingerprints = Fingerprints(translate)
    paths = [folder / f"{fingerprints.of(kernel)}.bc" for kernel in kernels]
    missing = {index: path for index, path in enumerate(paths) if not path.exists()}
    workers = min(os.cpu_count() or 1, 4, len(missing) // KERNELS_PER_WORKER)
    if workers > 1:
        with ProcessPoolExecutor(workers, multiprocessing.get_context("spawn"), prepare_worker) as pool:
            list(pool.map(_translate_once, missing, missing.values()))
    elif missing:
        prepare_worker()
        list(map(_translate_once, missing, missing.values()))
    return paths


def optimised_module(bitcode: list[Path]) -> Any:
    """All kernels, linked and optimised for this processor."""
    module, *rest = (llvm.parse_bitcode(path.read_bytes()) for path in bitcode)
    for part in rest:
        module.link_in(part)
    for kernel in KERNELS:
        if not kernel.exported:
            module.get_function(kernel.symbol).linkage = "internal"
    for variable in module.global_variables:
        if not variable.is_declaration:
            variable.linkage = "internal"
    options = llvm.create_pipeline_tuning_options(speed_level=3)
    # Straight-line vectorisation turns searches into slow gathers. Most loops are short, so
    # unrolled vector code would leave them to its scalar remainder.
    options.loop_vectorization, options.slp_vectorization, options.loop_interleaving = True, False, False
    builder = llvm.create_pass_builder(library.target_machine(), options)
    builder.getModulePassManager().run(module, builder)
    return module


def _letter(kind: Any) -> str:
    letters = {types.int64: "i", types.float64: "d", types.void: "v"}
    return letters.get(kind, "p")


def main(output: str) -> None:
    """Write a line of JSON that describes the exported kernels, then the object code."""
    bitcode = translated()
    exports = {
        k.function.__name__: (k.symbol, "".join(map(_letter, (k.signature.return_type, *k.signature.args))))
        for k in KERNELS
        if k.exported
    }
    inputs = [path.name for path in bitcode], exports, library._processor(), Path(__file__).read_bytes()
    path = cache_folder() / f"{hashlib.sha256(repr(inputs).encode()).hexdigest()[:32]}.o"
    if not path.exists():
        module = optimised_module(bitcode)
        if names := [f.name for f in module.functions if f.is_declaration and f.name.startswith(FORBIDDEN)]:
            raise SystemExit(f"kernels may not raise or allocate through Numba: {names}")
        _store(path, library.target_machine().emit_object(module))
    code = path.read_bytes()
    Path(output).write_bytes(json.dumps(exports).encode() + b"\n" + code)


if __name__ == "__main__":
    main(sys.argv[1])
