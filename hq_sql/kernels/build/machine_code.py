"""LLVM's part: from the kernels' bitcode to position-independent object code for a target."""

from __future__ import annotations

import hashlib
from pathlib import Path
from typing import Any

import llvmlite.binding as llvm

from hq_sql.kernels.build.cache import cached, store
from hq_sql.kernels.build.targets import Target

# Symbols of Numba's run time and of Python, which are absent where kernels run.
FORBIDDEN = ("numba", "NRT_", "Py", "_Py")


def _machine(target: Target) -> Any:
    llvm.initialize_all_targets()
    llvm.initialize_all_asmprinters()
    llvm.initialize_native_asmparser()
    return llvm.Target.from_triple(target.triple).create_target_machine(
        cpu=target.processor, opt=3, reloc="pic", codemodel="small"
    )


def _aim(module: Any, target: Target) -> Any:
    """Set a module's platform, and return LLVM's description of it."""
    machine = _machine(target)
    module.triple, module.data_layout = target.triple, str(machine.target_data)
    return machine


def _emit(module: Any, machine: Any) -> bytes:
    if "windows" in module.triple:
        for value in (*module.functions, *module.global_variables):
            if not value.is_declaration and value.linkage == llvm.Linkage.external:
                value.storage_class = "dllexport"
    return bytes(machine.emit_object(module))


def assemble(source: str, target: Target) -> bytes:
    """Object code for a little LLVM assembly."""
    module = llvm.parse_assembly(source)
    return _emit(module, _aim(module, target))


def _compile(bitcode: list[Path], exported: list[str], target: Target) -> bytes:
    module, *rest = (llvm.parse_bitcode(path.read_bytes()) for path in bitcode)
    for part in rest:
        module.link_in(part)
    for value in (*module.functions, *module.global_variables):
        if not value.is_declaration and value.name not in exported:
            value.linkage = "internal"
    machine = _aim(module, target)
    options = llvm.create_pipeline_tuning_options(speed_level=3)
    # Straight-line vectorisation turns searches into slow gathers. Most loops are short, so
    # unrolled vector code would leave them to its scalar remainder.
    options.loop_vectorization, options.slp_vectorization, options.loop_interleaving = True, False, False
    builder = llvm.create_pass_builder(machine, options)
    builder.getModulePassManager().run(module, builder)
    if names := [f.name for f in module.functions if f.is_declaration and f.name.startswith(FORBIDDEN)]:
        raise SystemExit(f"kernels may not raise or allocate through Numba: {names}")
    return _emit(module, machine)


def compile_kernels(bitcode: list[Path], exported: list[str], target: Target) -> bytes:
    """All kernels as one optimised object, in which only the exported symbols are visible."""
    inputs = [path.name for path in bitcode], exported, target, Path(__file__).read_bytes()
    path = cached(f"{hashlib.sha256(repr(inputs).encode()).hexdigest()[:32]}.o")
    if not path.exists():
        store(path, _compile(bitcode, exported, target))
    return path.read_bytes()
