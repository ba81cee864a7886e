"""The SQL functions in the `duckdb` Python package."""
