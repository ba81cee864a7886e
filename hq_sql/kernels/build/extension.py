"""The finished files: the kernels, the little code that differs by platform, and DuckDB's footer."""

from __future__ import annotations

import json
from pathlib import Path

from numba import types

from hq_sql.kernels.build.cache import store
from hq_sql.kernels.build.linking import link
from hq_sql.kernels.build.machine_code import assemble, compile_kernels
from hq_sql.kernels.build.targets import Target
from hq_sql.kernels.build.translation import translated
from hq_sql.kernels.machine.language import KERNELS, Kernel
from hq_sql.native.checkout import source_digest
from hq_sql.native.duckdb_api import V1_LEVEL, V2_RELEASE
from hq_sql.native.faults import OLD_PROCESSOR
from hq_sql.native.release import __version__, stable_twin

# Whether an x86-64 processor and its system have all of level v3. It runs on the first level itself.
_X86_CHECK = """
define i64 @hq_processor_fits() "target-cpu"="x86-64" {
  %basic = call {i32, i32, i32, i32} asm "cpuid", "={ax},={bx},={cx},={dx},0,2"(i32 1, i32 0)
  %features = extractvalue {i32, i32, i32, i32} %basic, 2
  %wanted = and i32 %features, u0x38D81201  ; SSE3 to SSE4.2, FMA, MOVBE, POPCNT, OSXSAVE, AVX, F16C
  %has_avx = icmp eq i32 %wanted, u0x38D81201
  br i1 %has_avx, label %further, label %old
further:
  %saved = call {i32, i32} asm sideeffect "xgetbv", "={ax},={dx},{cx}"(i32 0)
  %registers = extractvalue {i32, i32} %saved, 0
  %vectors = and i32 %registers, 6  ; The system saves XMM and YMM.
  %usable = icmp eq i32 %vectors, 6
  %extended = call {i32, i32, i32, i32} asm "cpuid", "={ax},={bx},={cx},={dx},0,2"(i32 7, i32 0)
  %more = extractvalue {i32, i32, i32, i32} %extended, 1
  %also = and i32 %more, u0x128  ; BMI1, AVX2, BMI2
  %has_avx2 = icmp eq i32 %also, u0x128
  %fits = and i1 %usable, %has_avx2
  %answer = zext i1 %fits to i64
  ret i64 %answer
old:
  ret i64 0
}
"""
_NO_CHECK = "define i64 @hq_processor_fits() { ret i64 1 }"
# The entry point of version 1 of the C API. DuckDB 1.x runs on processors that our kernels do not.
_ENTRY = """
declare i64 @hq_duckdb_load_v1_load_v1(ptr, ptr)
define i64 @hq_sql_init_c_api(ptr %info, ptr %access) {attributes} {{
  %check = call i64 @hq_processor_fits()
  %fits = icmp ne i64 %check, 0
  br i1 %fits, label %load, label %refuse
load:
  %loaded = call i64 @hq_duckdb_load_v1_load_v1(ptr %info, ptr %access)
  ret i64 %loaded
refuse:
  %set_error = load ptr, ptr %access
  call void %set_error(ptr %info, ptr @hq_old_processor)
  ret i64 0
}}
"""
# Call a C function that returns a struct of two words. Windows on x86-64 returns one through memory.
_TWO_WORDS = "define void @hq_call_for_two_words(ptr %function, ptr %argument, ptr %out) {{\n{}\nret void\n}}"
_IN_REGISTERS = "%words = call {i64, i64} %function(ptr %argument)\nstore {i64, i64} %words, ptr %out"
_IN_MEMORY = "call void %function(ptr sret({i64, i64}) %out, ptr %argument)"


def _letters(kernel: Kernel) -> str:
    """The C types of a kernel's result and arguments, for the loader."""
    letters = {types.int64: "i", types.float64: "d", types.boolean: "b", types.void: "v"}
    return "".join(letters.get(kind, "p") for kind in (kernel.signature.return_type, *kernel.signature.args))


def _text(symbol: str, text: str) -> str:
    characters = text.encode() + b"\0"
    return f"@{symbol} = constant [{len(characters)} x i8] [{', '.join(f'i8 {c}' for c in characters)}]\n"


def _platform_code(target: Target) -> str:
    is_x86 = target.architecture == "x86_64"
    return "\n".join(
        [
            _X86_CHECK if is_x86 else _NO_CHECK,
            _text("hq_old_processor", OLD_PROCESSOR).replace("= constant", "= private constant"),
            _ENTRY.format(attributes='"target-cpu"="x86-64"' if is_x86 else ""),
            _TWO_WORDS.format(_IN_MEMORY if is_x86 and "windows" in target.triple else _IN_REGISTERS),
        ]
    )


def _footer(target: Target, abi: str, version: str) -> bytes:
    """DuckDB's 512 bytes: eight fields, which it reads from the last, then room for a signature."""
    fields = ["", "", "", abi, __version__, version, target.duckdb, "4"]
    return b"".join(field.encode().ljust(32, b"\0") for field in fields) + bytes(256)


def write_extension(target: Target, output: Path) -> None:
    """Write the library twice: DuckDB reads from the footer which version of its C API to offer."""
    source = source_digest()  # Before the kernels are read, so that an edit meanwhile makes the file stale.
    bitcode = translated()
    exported = [kernel for kernel in KERNELS if kernel.exported]
    exports = {kernel.function.__name__: (kernel.symbol, _letters(kernel)) for kernel in exported}
    if len(exports) < len(exported):
        names = [kernel.function.__name__ for kernel in exported]
        raise SystemExit(
            f"exported kernels share a name: { {name for name in names if names.count(name) > 1} }"
        )
    facts = _text("hq_exports", json.dumps(exports)) + _text("hq_source", source)
    objects = [
        compile_kernels(bitcode, [kernel.symbol for kernel in exported], target),
        assemble(facts + _platform_code(target), target),
    ]
    library = link(objects, target)
    store(stable_twin(output), library + _footer(target, "C_STRUCT", V1_LEVEL))
    store(output, library + _footer(target, "C_STRUCT_UNSTABLE", V2_RELEASE))
