"""The numeric core: Numba loops over raw buffers, compiled once by `hq_sql.kernels.build`.

Only the compiler process imports these modules. Everything else calls the exported kernels through
`hq_sql.native`.
"""
