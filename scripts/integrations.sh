#!/bin/sh
# Run the examples of docs/integrations.md. dbt pins many packages, so the tools get a venv of their own.
# dbt-core 1.12 needs a package whose build downloads a binary; 1.11 installs from wheels alone.
set -eu
cd "$(dirname "$0")/.."
venv=$PWD/build/integrations
python3 -m venv --clear "$venv"
"$venv/bin/python" -m pip install --quiet --only-binary :all: \
    'dbt-core==1.11.*' dbt-duckdb 'ibis-framework[duckdb]' sqlalchemy duckdb-engine hypothesis pytest
"$venv/bin/python" -m pip install --quiet .
HQ_SQL_REQUIRE_INTEGRATIONS=1 exec "$venv/bin/python" -m pytest "$@" tests/integrations
