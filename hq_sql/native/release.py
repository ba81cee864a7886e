"""The release's number, and where its files lie."""

from pathlib import Path

__version__ = "0.1.0"

PACKAGE = Path(__file__).parent.parent
# DuckDB takes the name of the entry point from the name of the file.
EXTENSION = PACKAGE / "native" / "hq_sql.duckdb_extension"


def stable_twin(extension: Path) -> Path:
    """The copy of the library that asks DuckDB for its stable C API, and so loads in any release."""
    return extension.parent / "stable" / extension.name
