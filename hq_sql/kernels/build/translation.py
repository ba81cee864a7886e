"""Each kernel as LLVM bitcode, which serves every target.

Numba's own cache is not used: it misses changes in the files of callees, and it holds machine code.
"""

from __future__ import annotations

import functools
import gc
import importlib
import multiprocessing
import os
import pkgutil
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import llvmlite.binding as llvm
import numba

from hq_sql import kernels
from hq_sql.kernels.build.cache import cached, store
from hq_sql.kernels.build.fingerprint import Fingerprints
from hq_sql.kernels.machine.language import KERNELS, Kernel

# Starting a worker costs about as much as translating this many kernels.
KERNELS_PER_WORKER = 40


def translate(kernel: Kernel) -> bytes:
    """One kernel as bitcode, under its own symbol."""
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


@functools.cache
def _prepare() -> Fingerprints:
    """Set up a process to translate: declare every kernel."""
    gc.set_threshold(50_000)  # Numba makes many small objects, and frequent collections are slow.
    for module in pkgutil.walk_packages(kernels.__path__, f"{kernels.__name__}."):
        if not module.name.startswith(f"{kernels.__name__}.build"):
            importlib.import_module(module.name)
    # Numba insists on resolving calls, in machine code of its own that is never run.
    for symbol in (*(callee.symbol for callee in KERNELS), "hq_call_for_two_words"):
        llvm.add_symbol(symbol, 1)
    return Fingerprints(translate)


def _path(index: int) -> Path:
    return cached(f"{_prepare().of(KERNELS[index])}.bc")


def _translate_once(index: int) -> None:
    if not (path := _path(index)).exists():
        store(path, translate(KERNELS[index]))


def translated() -> list[Path]:
    """The bitcode file of each of `KERNELS`. Only those that the cache lacks are translated."""
    _prepare()
    paths = [_path(index) for index in range(len(KERNELS))]
    missing = [index for index, path in enumerate(paths) if not path.exists()]
    workers = min(os.cpu_count() or 1, 4, len(missing) // KERNELS_PER_WORKER)
    if workers > 1:
        with ProcessPoolExecutor(workers, multiprocessing.get_context("spawn")) as pool:
            list(pool.map(_translate_once, missing))
    else:
        for index in missing:
            _translate_once(index)
    return paths
