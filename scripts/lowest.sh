#!/bin/sh
# Build and install with the lowest version of each requirement, remove the compiler, and test what talks
# to other libraries. That takes in all the SQL tests on DuckDB 2.0.0, which stands in for the releases that we
# reach through the stable C API. Arguments go to pytest.
set -eu
cd "$(dirname "$0")/.."
venv=$PWD/build/lowest
python3 -m venv --clear "$venv"
"$venv/bin/python" scripts/lowest.py >"$venv/requirements.txt"
"$venv/bin/python" -m pip install --quiet --requirement "$venv/requirements.txt"
"$venv/bin/python" -m pip install --quiet --no-build-isolation .
"$venv/bin/python" -m pip uninstall --quiet --yes llvmlite numba
(cd "$venv" && bin/hq-sql demo >/dev/null)
exec "$venv/bin/python" -m pytest -n auto --dist loadgroup "$@" tests/batch tests/views tests/engines \
    tests/kernels/duckdb tests/summaries/test_summarize.py tests/test_docs.py tests/test_pickles.py
