#!/bin/sh
# On x86-64 Debian or Ubuntu: build the wheel for linux-aarch64 or windows-x86_64, and check its answers in
# DuckDB's shell for that platform, under qemu or Wine. It needs the .venv of scripts/test.sh.
set -eu
cd "$(dirname "$0")/.."
target=${1:-} python=${PYTHON:-.venv/bin/python}
folder=$PWD/build/emulated/$target
case $target in
linux-aarch64)
    sh scripts/apt.sh binutils-aarch64-linux-gnu libc6-arm64-cross libstdc++6-arm64-cross qemu-user
    tag=manylinux2014_aarch64 emulator="qemu-aarch64 -L /usr/aarch64-linux-gnu"
    ;;
windows-x86_64)
    sh scripts/apt.sh wine wine64
    export WINEPREFIX="$folder/wine" WINEDEBUG=-all WINEDLLOVERRIDES="mscoree,mshtml="
    tag=win_amd64 emulator=wine
    ;;
*)
    echo "usage: $0 linux-aarch64|windows-x86_64" >&2
    exit 2
    ;;
esac

rm -rf "$folder"
HQ_SQL_TARGET=$target "$python" -m pip wheel --quiet --no-deps --wheel-dir "$folder" .
"$python" -m zipfile --extract "$folder"/hq_sql-*_"${tag#*_}".whl "$folder"
"$python" -m pip install --quiet --no-deps --only-binary :all: --platform "$tag" \
    --target "$folder" "duckdb-cli==$("$python" -c 'import duckdb; print(duckdb.__version__)')"
HQ_SQL_EMULATOR=$emulator HQ_SQL_EMULATED=$folder exec "$python" -m pytest -q tests/native/test_emulated.py
