"""Become a static extension of the DuckDB in Python's process, which then loads us into each new database."""

from hq_sql.kernels.duckdb import v1, v2
from hq_sql.kernels.duckdb.linkage import Text, callback, constant
from hq_sql.kernels.duckdb.load_v1 import load_static_v1
from hq_sql.kernels.duckdb.load_v2 import load_v2
from hq_sql.kernels.machine.instructions import address, call_c, copy, view
from hq_sql.kernels.machine.language import Int32s, Ints, Struct, export, kernel
from hq_sql.native.duckdb_api import V1_LEVEL, V2_RELEASE


class Descriptor(Struct):
    """Layout 1 of `duckdb_extension_descriptor`."""

    layout: int
    set_error: int
    internal: int
    name: int
    extension_version: int
    api_version: int
    entry_cpp: int
    entry_v1: int
    entry_v2: int


_name, _level, _release = constant("hq_sql"), constant(V1_LEVEL), constant(V2_RELEASE)
_loader_v1, _loader_v2 = callback(load_static_v1), callback(load_v2)


@kernel
def _describe(descriptor: Descriptor) -> int:
    view(address(descriptor), Int32s)[0], descriptor.name = 1, address(view(_name(), Text).start)
    if view(v2.table(), Ints)[0]:
        descriptor.entry_v2, descriptor.api_version = _loader_v2(), address(view(_release(), Text).start)
    else:
        descriptor.entry_v1, descriptor.api_version = _loader_v1(), address(view(_level(), Text).start)
    return 0


_describer = callback(_describe)


@export
def duckdb_attach(version: int, functions: Ints, count: int, register: int) -> int:
    """Given the addresses of a version's slots, and of `duckdb_register_static_extension`."""
    copy(view(v1.table() if version == 1 else v2.table(), Ints), functions, 8 * count)
    return call_c(register, (_describer(),)) & 0xFFFFFFFF
