#!/bin/sh
# Set up .venv and run the tests. Arguments go to pytest.
set -eu
cd "$(dirname "$0")/.."
[ -d .venv ] || python3 -m venv .venv
.venv/bin/python -m pip install --quiet --editable ".[test,spark]"
exec .venv/bin/python -m pytest "$@"
