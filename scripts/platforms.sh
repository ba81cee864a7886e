#!/bin/sh
# Link the library for other systems, so that a kernel that calls a C function which one of them lacks is
# noticed. It needs the .venv of scripts/test.sh.
set -eu
cd "$(dirname "$0")/.."
python=${PYTHON:-.venv/bin/python} folder=$PWD/build/platforms
[ -d "$folder/zig" ] || "$python" -m pip install --quiet --target "$folder/zig" ziglang
[ $# -gt 0 ] || set -- macos-aarch64 windows-x86_64
for target in "$@"; do
    PYTHONPATH=$folder/zig "$python" -m hq_sql.kernels.build \
        --target "$target" --output "$folder/$target/hq_sql.duckdb_extension"
    echo "linked for $target"
done
