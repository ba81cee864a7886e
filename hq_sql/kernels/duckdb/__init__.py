"""What DuckDB calls."""
