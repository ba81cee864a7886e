"""From the kernels' source to one shared library, which is also a DuckDB extension.

Numba translates each kernel to LLVM bitcode, LLVM optimises the whole once, and a linker makes the file.
"""
