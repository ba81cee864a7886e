#!/bin/sh
# Test the extension in the Node clients that embed DuckDB 1.4 and 1.5. It needs npm, and the .venv of
# scripts/test.sh.
set -eu
cd "$(dirname "$0")/.."
python=${PYTHON:-.venv/bin/python} folder=$PWD/build/node
npm install --prefix "$folder" --no-save --no-audit --no-fund --loglevel error \
    duckdb-1.4@npm:@duckdb/node-api@1.4.5-r.1 duckdb-1.5@npm:@duckdb/node-api@1.5.6-r.1
HQ_SQL_NODE_MODULES=$folder/node_modules exec "$python" -m pytest -q tests/engines/duckdb/test_node.py
