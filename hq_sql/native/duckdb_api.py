"""The part of DuckDB's C API, version 2, that the extension uses.

Only version 2 can add a table macro, an aggregate whose type follows its argument, or a function's
description. DuckDB has not frozen it, so the extension serves the one release that is named here.
"""

DUCKDB_VERSION = "v2.0.1"
