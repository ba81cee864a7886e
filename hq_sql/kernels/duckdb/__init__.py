"""The DuckDB extension: the kernels that DuckDB calls, on its own threads and without Python.

`native.functions` describes each SQL function, and `entries` turns that into a constant table. `load_v1`
registers the table through the stable version of DuckDB's C API, and `load_v2` through version 2, which
serves one release. Both lead to the same routines: `accessors` and `streams` for scalar functions, and
`aggregates`.

A routine never knows which version called it. It reads `columns`, writes `results` and fails through
`errors`. The versions differ in `errors`, `vectors`, `casts` and the two modules of types, and nowhere else.

Start with `accessors.measure_distances`, a short routine, and then read `entries`.
"""
