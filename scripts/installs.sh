#!/bin/sh
# Install outside the checkout, from a git URL and from an sdist with no linker on the PATH, and ask
# each installation a question. It needs the .venv of scripts/test.sh.
set -eu
cd "$(dirname "$0")/.."
checkout=$PWD python=${PYTHON:-$PWD/.venv/bin/python} work=$(mktemp -d)
trap 'rm -rf "$work"' EXIT
export HQ_SQL_BUILD_CACHE="${HQ_SQL_BUILD_CACHE:-$checkout/build/kernels}"
unset PYTHONPATH

"$python" -m pip install --quiet build
"$python" -m build --sdist --outdir "$work" . >/dev/null
cd "$work"
"$python" -m pip install --quiet --no-deps --target from-git "git+file://$checkout"
PATH=/nowhere "$python" -m pip install --quiet --no-deps --target from-sdist hq_sql-*.tar.gz

for folder in from-git from-sdist; do
    cd "$work/$folder"
    "$python" - <<'PYTHON'
import sys
from pathlib import Path

sys.modules["numba"] = sys.modules["llvmlite"] = None
import hq_sql

assert Path(hq_sql.__file__).resolve().is_relative_to(Path.cwd()), hq_sql.__file__
query = "SELECT hermite_quantile(hermite_sketch(i), 0.5) FROM range(100001) t(i)"
[(median,)] = hq_sql.connect().sql(query).fetchall()
assert abs(median - 50_000) < 100, median
PYTHON
    echo "$folder: $(grep Tag hq_sql-*.dist-info/WHEEL)"
done
