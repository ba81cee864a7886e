"""The numeric core: Numba loops over raw buffers, compiled by `hq_sql.kernels.build`.

Only the build imports these modules, and a wheel holds their machine code in their place. Everything
else calls the exported kernels through `hq_sql.native`.
"""
