#!/bin/sh
# On x86-64 Debian or Ubuntu: build the wheel for aarch64 Linux, and check its answers in DuckDB's
# aarch64 shell under qemu. It needs the .venv of scripts/test.sh.
set -eu
cd "$(dirname "$0")/.."
python=${PYTHON:-.venv/bin/python} folder=$PWD/build/aarch64
sh scripts/apt.sh binutils-aarch64-linux-gnu libc6-arm64-cross libstdc++6-arm64-cross qemu-user

rm -rf "$folder"
HQ_SQL_TARGET=linux-aarch64 "$python" -m pip wheel --quiet --no-deps --wheel-dir "$folder" .
"$python" -m zipfile --extract "$folder"/hq_sql-*_aarch64.whl "$folder"
"$python" -m pip install --quiet --no-deps --only-binary :all: --platform manylinux2014_aarch64 \
    --target "$folder" "duckdb-cli==$("$python" -c 'import duckdb; print(duckdb.__version__)')"
HQ_SQL_AARCH64=$folder exec "$python" -m pytest -q tests/native/test_aarch64.py
