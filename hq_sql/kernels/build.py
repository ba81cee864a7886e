"""The compiler process: `python -m hq_sql.kernels.build OUTPUT` writes all kernels as one object.

Numba translates each kernel to LLVM IR, and LLVM optimises the linked whole once. Numba's own cache
is not used: it misses changes in the files of callees, and loading from it costs more start-up time
than importing both engines.
"""

from __future__ import annotations

import gc
import importlib
import json
import multiprocessing
import os
import sys
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import Any

import llvmlite.binding as llvm
import numba
from numba import types

from hq_sql.kernels.machine.language import KERNELS, Kernel
from hq_sql.native import library

ROOTS = ("sketch.exports", "duckdb.aggregates", "rolling.exports", "rolling.paper")
LIBC = {"malloc", "calloc", "free", "memcmp", "exp", "exp2", "log", "pow", "erfc"}


def declared() -> list[Kernel]:
    """Every kernel."""
    for name in ROOTS:
        importlib.import_module(f"hq_sql.kernels.{name}")
    return KERNELS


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


def optimised_module() -> Any:
    """All kernels, linked and optimised for this processor."""
    kernels = declared()
    workers = min(os.cpu_count() or 1, 4)
    with ProcessPoolExecutor(workers, multiprocessing.get_context("spawn"), prepare_worker) as pool:
        module, *rest = map(llvm.parse_bitcode, pool.map(translate, range(len(kernels))))
    for part in rest:
        module.link_in(part)
    for kernel in kernels:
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
    module = optimised_module()
    outside = {f.name for f in module.functions if f.is_declaration and not f.name.startswith("llvm.")}
    if outside - LIBC:
        raise SystemExit(f"kernels may not raise or allocate through Numba: {sorted(outside - LIBC)}")
    exports = {
        k.function.__name__: (k.symbol, "".join(map(_letter, (k.signature.return_type, *k.signature.args))))
        for k in KERNELS
        if k.exported
    }
    code = library.target_machine().emit_object(module)
    Path(output).write_bytes(json.dumps(exports).encode() + b"\n" + code)


if __name__ == "__main__":
    main(sys.argv[1])
