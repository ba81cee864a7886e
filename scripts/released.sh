#!/bin/sh
# Build a release into build/release with a throwaway key, and install from it. Arguments go to
# scripts/release.py. It needs the .venv of scripts/test.sh.
set -eu
cd "$(dirname "$0")/.."
python=${PYTHON:-.venv/bin/python} folder=$PWD/build/release key=$(mktemp)
trap 'rm -f "$key"' EXIT
rm -rf "$folder"
"$python" -m pip install --quiet --editable ".[release]"
openssl genrsa -out "$key" 2048
"$python" -m scripts.release "$folder" --key "$key" "$@"
HQ_SQL_RELEASE=$folder "$python" -m pytest -q tests/native/test_repository.py
