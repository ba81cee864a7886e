#!/bin/sh
# Install outside the checkout: from a folder, from a git URL, and from an sdist with nothing on the PATH.
# Then ask each installation a question, without Numba. It needs the .venv of scripts/test.sh.
set -eu
cd "$(dirname "$0")/.."
checkout=$PWD python=${PYTHON:-$PWD/.venv/bin/python} work=$(mktemp -d)
trap 'chmod -R u+w "$work"; rm -rf "$work"' EXIT
export HQ_SQL_BUILD_CACHE="${HQ_SQL_BUILD_CACHE:-$checkout/build/kernels}"
unset PYTHONPATH

"$python" -m pip install --quiet build
"$python" -m build --sdist --quiet --outdir "$work" . >/dev/null
cd "$work"
git clone --quiet "$checkout" clone
"$python" -m pip install --quiet --no-deps --target from-folder ./clone
"$python" -m pip install --quiet --no-deps --target from-git "git+file://$checkout"
PATH=/nowhere "$python" -m pip install --quiet --no-deps --no-cache-dir --target from-sdist hq_sql-*.tar.gz

# Python prefers the folder that it starts in, so the clone has to work too.
for folder in clone from-folder from-git from-sdist; do
    cd "$work/$folder"
    chmod -R a-w .
    test -f hq_sql/py.typed
    PATH=/nowhere "$python" - <<'PYTHON'
import sys
from pathlib import Path

sys.modules["numba"] = sys.modules["llvmlite"] = None
import hq_sql
from hq_sql.native.library import extension_path

assert extension_path().resolve().is_relative_to(Path.cwd()), extension_path()
query = "SELECT hermite_quantile(hermite_sketch(i), 0.5) FROM range(100001) t(i)"
[(median,)] = hq_sql.connect().sql(query).fetchall()
assert abs(median - 50_000) < 100, median
PYTHON
done
cd "$work"
grep '^Tag: py3-none-.*_' from-*/hq_sql-*.dist-info/WHEEL
