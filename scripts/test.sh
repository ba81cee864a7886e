#!/bin/sh
# Set up .venv and run the tests on every core. Arguments go to pytest: `-m ''` adds the long sweeps.
set -eu
cd "$(dirname "$0")/.."
[ -d .venv ] || python3 -m venv .venv
.venv/bin/python -m pip install --quiet --editable ".[test,spark]"
exec .venv/bin/python -m pytest -n auto --dist loadgroup "$@"
