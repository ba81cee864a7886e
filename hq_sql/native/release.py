"""The release's number, and where its files lie."""

import re
from pathlib import Path

from hq_sql.native.duckdb_api import OLDEST_DUCKDB, V2_RELEASE

__version__ = "0.1.0"

PACKAGE = Path(__file__).parent.parent
# DuckDB takes the name of the entry point from the name of the file.
EXTENSION = PACKAGE / "native" / "hq_sql.duckdb_extension"


def stable_twin(extension: Path) -> Path:
    """The copy of the library that asks DuckDB for its stable C API, and so loads in any release."""
    return extension.parent / "stable" / extension.name


def file_for(extension: Path, release: str) -> Path:
    """The library or its twin, whichever loads in a release of DuckDB such as "1.5.6" or "v2.1.0-dev7"."""
    numbers = re.fullmatch(r"v?((\d+)\.(\d+)(\.\d+)?([-.+][\w.+-]+|[a-z]+\d+)?)", release.strip())
    if numbers is None:
        raise ValueError(
            f"expected a version of DuckDB such as 1.5.6, as SELECT version() gives, not {release!r}"
        )
    if (int(numbers[2]), int(numbers[3])) < OLDEST_DUCKDB:
        raise ValueError("the extension needs DuckDB {}.{} or later, not {}".format(*OLDEST_DUCKDB, release))
    # Packages of a release add their own endings: "-r.1" on npm, and ".post1" on PyPI.
    plain = re.sub(r"(-r\.|\.post)\d+$", "", numbers[1])
    return extension if f"v{plain}" == V2_RELEASE else stable_twin(extension)
