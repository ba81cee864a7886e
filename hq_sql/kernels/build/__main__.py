"""`python -m hq_sql.kernels.build` rebuilds a checkout's library."""

from __future__ import annotations

import argparse
import os
from pathlib import Path

from hq_sql.kernels.build.targets import TARGETS, find_target
from hq_sql.native.release import EXTENSION


def main() -> None:
    parser = argparse.ArgumentParser("python -m hq_sql.kernels.build", description="Compile the kernels.")
    parser.add_argument("--target", choices=TARGETS, help="a platform other than this one")
    parser.add_argument("--processor", help="LLVM's name for another one to measure, such as x86-64-v4")
    parser.add_argument("--output", type=Path, help=f"default: {EXTENSION}")
    args = parser.parse_args()
    if args.target and not args.output:
        parser.error("--target needs --output, so that this checkout keeps a library that runs here")
    # Numba reads its settings on import. The user's are for their own code, and Numba's optimiser
    # is off because the build optimises all kernels together.
    for name in [name for name in os.environ if name.startswith("NUMBA_")]:
        del os.environ[name]
    os.environ["NUMBA_OPT"] = "0"
    from hq_sql.kernels.build.extension import write_extension

    target = find_target(args.target)
    write_extension(target._replace(processor=args.processor or target.processor), args.output or EXTENSION)


if __name__ == "__main__":
    main()
