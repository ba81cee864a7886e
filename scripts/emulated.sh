#!/bin/sh
# On x86-64 Debian: check the answers of the wheel for linux-aarch64 or windows-x86_64 in DuckDB's shell for
# that platform, under qemu or Wine. The aarch64 wheel then runs tests in an aarch64 Python too.
# It needs the .venv of scripts/test.sh, and the wheels of scripts/released.sh.
set -eu
cd "$(dirname "$0")/.."
target=${1:-} python=${PYTHON:-.venv/bin/python}
folder=$PWD/build/emulated/$target root=$PWD/build/emulated/arm64

# Unpack Debian's arm64 Python, with lists of our own so that the system's packages stay as they are.
unpack_arm64() {
    mkdir -p "$root/apt/lists/partial" "$root/apt/archives/partial"
    touch "$root/apt/status"
    set -- -qq -o APT::Architecture=arm64 -o APT::Architectures=arm64 -o APT::Sandbox::User="$(id -un)" \
        -o Dir::State="$root/apt" -o Dir::State::status="$root/apt/status" -o Dir::Cache="$root/apt" \
        -o Debug::NoLocking=1
    apt-get "$@" update
    apt-get "$@" install --download-only --no-install-recommends python3 libstdc++6 tzdata
    for package in "$root"/apt/archives/*.deb; do dpkg-deb --extract "$package" "$root"; done
}

case $target in
linux-aarch64)
    sh scripts/apt.sh qemu-user
    [ -e "$root/usr/bin/python3" ] || unpack_arm64
    emulator="qemu-aarch64 -L $root"
    platforms=$(for minor in 17 24 26 27 28 34; do echo "--platform manylinux_2_${minor}_aarch64"; done)
    platforms="$platforms --platform manylinux2014_aarch64"
    wheel=$(echo build/release/hq_sql-*-manylinux_*_aarch64.whl)
    ;;
windows-x86_64)
    sh scripts/apt.sh wine wine64
    export WINEPREFIX="$folder/wine" WINEDEBUG=-all WINEDLLOVERRIDES="mscoree,mshtml="
    platforms="--platform win_amd64" emulator=wine wheel=$(echo build/release/hq_sql-*-win_amd64.whl)
    ;;
*)
    echo "usage: $0 linux-aarch64|windows-x86_64" >&2
    exit 2
    ;;
esac

install() { "$python" -m pip install --quiet --only-binary :all: $platforms --target "$folder" "$@"; }
shell="duckdb-cli==$("$python" -c 'from importlib.metadata import version; print(version("duckdb-cli"))')"
rm -rf "$folder"
if [ "$target" = linux-aarch64 ]; then
    version=$($emulator "$root/usr/bin/python3" -c 'import sys; print(*sys.version_info[:2], sep=".")')
    install --python-version "$version" "$wheel[plot]" "$shell" hypothesis mpmath pandas pytest
else
    install --no-deps "$wheel" "$shell"
fi
HQ_SQL_EMULATOR=$emulator HQ_SQL_EMULATED=$folder "$python" -m pytest -q tests/native/test_emulated.py
[ "$target" = linux-aarch64 ] || exit 0

# Beside the installed wheel. Left out are the tests that start a process, which qemu would not run, and those of
# plots and the Python UDFs, which are slow there.
cp -r benchmarks conftest.py pyproject.toml tests "$folder"
cd "$folder"
unset PYTHONPATH
$emulator "$root/usr/bin/python3" -m hq_sql summarize - <<CSV
ms
$(seq 1001)
CSV
exec $emulator "$root/usr/bin/python3" -m pytest -q -k 'not (shell or stable or forked or version_2 or fallback or plot)' \
    tests/test_sketch.py tests/test_pair_sketch.py tests/test_ewgh.py tests/test_pickles.py \
    tests/kernels/sketch/test_cases.py tests/engines/duckdb/test_sql_functions.py \
    tests/engines/duckdb/test_sql_rolling.py
