"""Fixtures for the tests and the docstrings' examples."""

import importlib.util
import os
import time
import warnings
from importlib import metadata
from pathlib import Path

import duckdb
import pytest
from hypothesis import HealthCheck, settings

# Opened before hq_sql is imported, so it gets the list() fallback.
EARLY = duckdb.connect()

# Readline sets this for the workers of pytest-xdist, and the command would narrow its tables to it.
os.environ.pop("COLUMNS", None)

settings.register_profile(
    "seeded",
    derandomize=True,
    deadline=None,
    max_examples=150,
    database=None,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")


def pytest_sessionstart():
    """Rebuild a stale library now, so that a kernel that does not compile is reported once."""
    from hq_sql.native.library import extension_path

    try:
        extension_path()
    except RuntimeError as error:
        pytest.exit(str(error), pytest.ExitCode.TESTS_FAILED)


@pytest.hookimpl(tryfirst=True)  # Before pytest-xdist reads the groups.
def pytest_collection_modifyitems(items):
    """Keep the tests that need Spark on one worker, so that only one cluster starts."""
    for item in items:
        if "spark" in getattr(item, "fixturenames", ()):
            item.add_marker(pytest.mark.xdist_group("spark"))


def pytest_runtest_setup(item):
    """Start no sweep after HQ_SQL_SWEEP_DEADLINE, which is in seconds since 1970."""
    if item.get_closest_marker("sweep") and time.time() > float(os.getenv("HQ_SQL_SWEEP_DEADLINE", "inf")):
        pytest.skip("there was no time left for this sweep: run `pytest -m sweep`")


@pytest.fixture(scope="session")
def duckdb_shell():
    """The executable of DuckDB's shell, without the Python launcher around it."""
    package = importlib.util.find_spec("duckdb_cli")
    if package is None:
        stop = pytest.fail if os.environ.get("HQ_SQL_REQUIRE_SHELL") else pytest.skip
        stop("DuckDB's shell is absent: pip install duckdb-cli")
    return Path(package.origin).with_name("duckdb.exe" if os.name == "nt" else "duckdb")


@pytest.fixture(scope="session")
def early_con():
    import hq_sql

    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        return hq_sql.register(EARLY)


@pytest.fixture
def con():
    import hq_sql

    with hq_sql.connect() as connection:
        yield connection


@pytest.fixture
def shell(duckdb_shell, tmp_path_factory):
    from tests.shell import Shell

    with Shell(duckdb_shell, tmp_path_factory.mktemp("shell")) as connection:
        yield connection


@pytest.fixture
def stable(duckdb_shell, tmp_path_factory):
    """The installed release of DuckDB, with the file that asks for the stable C API."""
    from tests.shell import Shell

    executable = duckdb_shell if metadata.version("duckdb-cli") == duckdb.__version__ else None
    with Shell(executable, tmp_path_factory.mktemp("shell"), release="2.99.0") as connection:
        yield connection


@pytest.fixture
def fallback(early_con):
    """A connection to the database that lacks the extension. Its tables should be temporary."""
    import hq_sql

    with early_con.cursor() as cursor:
        yield hq_sql.register(cursor)


@pytest.fixture(params=["con", "shell", "stable"])
def native(request):
    """The extension, as Python attaches it and as DuckDB's shell loads it with either C API."""
    return request.getfixturevalue(request.param)


@pytest.fixture(params=["con", "shell", "stable", "fallback"])
def sql(request):
    """Every way to run SQL."""
    return request.getfixturevalue(request.param)


@pytest.fixture(scope="session", params=["python", "polars", "duckdb", "fallback", "shell"])
def engine(request, tmp_path_factory):
    import hq_sql
    from tests import harness
    from tests.shell import Shell

    if request.param in ("python", "polars"):
        yield harness.Python() if request.param == "python" else harness.Polars()
    elif request.param == "shell":
        with Shell(request.getfixturevalue("duckdb_shell"), tmp_path_factory.mktemp("shell")) as connection:
            yield harness.Sql(connection)
    else:
        yield harness.Sql(
            hq_sql.connect() if request.param == "duckdb" else request.getfixturevalue("early_con")
        )


@pytest.fixture
def api_v2():
    """For tests of what only version 2 of the C API can do."""
    from hq_sql.native.duckdb_api import V2_RELEASE

    if f"v{duckdb.__version__}" != V2_RELEASE:
        pytest.skip(f"needs DuckDB {V2_RELEASE}")


@pytest.fixture(scope="session")
def shared():
    """Real data and reference values, which are not part of the project."""
    folder = Path(__file__).parent.parent / "shared"
    if not (folder / "data").is_dir():
        pytest.skip("the real data and reference values in ../shared are absent")
    return folder


@pytest.fixture
def command(capsys):
    """Run `hq-sql` in this process, for its exit code, output and messages."""
    from hq_sql.command.main import main

    def run(*arguments):
        code = main([str(argument) for argument in arguments])
        return code, *capsys.readouterr()

    return run
