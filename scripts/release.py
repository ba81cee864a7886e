"""Build all that a release needs into a folder, and publish nothing.

The folder gets the sdist and a wheel for each platform, and is itself a DuckDB extension repository.
Run it as `python -m scripts.release` in a checkout, after `pip install --editable ".[release]"`.
"""

import argparse
import os
import shutil
import subprocess
import sys
import tempfile
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

from hq_sql.kernels.build.cache import cached
from hq_sql.kernels.build.targets import TARGETS
from hq_sql.native.release import EXTENSION, PACKAGE, file_for
from scripts import repository


def _build(kind: str, source: Path, folder: Path, **settings: str) -> Path:
    """An sdist or a wheel. With nothing on the PATH, Zig links, for the oldest glibc that we support."""
    env = os.environ | {"PATH": "", "HQ_SQL_BUILD_CACHE": str(cached("").resolve()), **settings}
    with tempfile.TemporaryDirectory() as out:
        command = [
            sys.executable,
            "-P",
            "-m",
            "build",
            f"--{kind}",
            "--no-isolation",
            "--outdir",
            out,
            source,
        ]
        done = subprocess.run(command, env=env, stdout=subprocess.PIPE, stderr=subprocess.STDOUT, text=True)
        if done.returncode:
            raise SystemExit(f"{done.stdout}\nthe {kind} could not be built")
        [built] = Path(out).iterdir()
        print(built.name, flush=True)
        return Path(shutil.move(built, folder))


def _add_target(name: str, sdist: Path, key: Path | None, releases: list[str]) -> None:
    """Add a platform's wheel and extensions. The wheel is built from the sdist, which proves that whole."""
    with tempfile.TemporaryDirectory() as scratch:
        shutil.unpack_archive(sdist, scratch)
        [source] = Path(scratch).iterdir()
        shutil.unpack_archive(_build("wheel", source, sdist.parent, HQ_SQL_TARGET=name), scratch, "zip")
        library = Path(scratch, EXTENSION.relative_to(PACKAGE.parent))
        repository.add_platform(sdist.parent, TARGETS[name].duckdb, library, key, releases)


def _arguments() -> argparse.Namespace:
    parser = argparse.ArgumentParser("python -m scripts.release", description=__doc__)
    parser.add_argument("folder", type=Path, help="one that is new or empty")
    parser.add_argument("--key", type=Path, help="sign the extensions with this RSA-2048 private key, in PEM")
    parser.add_argument("--target", action="append", choices=TARGETS, help="only these platforms")
    parser.add_argument(
        "--duckdb",
        action="append",
        default=list(repository.RELEASES),
        metavar="VERSION",
        help=f"serve this release too; default: {repository.RELEASES[0]} to {repository.RELEASES[-1]}",
    )
    args = parser.parse_args()
    if args.folder.exists() and (not args.folder.is_dir() or any(args.folder.iterdir())):
        parser.error(f"{args.folder} is not an empty folder")
    try:
        for release in args.duckdb:
            file_for(EXTENSION, release)
    except ValueError as error:
        parser.error(str(error))
    return args


def main() -> None:
    args = _arguments()
    folder = args.folder.resolve()
    folder.mkdir(parents=True, exist_ok=True)
    if args.key:
        repository.add_public_key(folder, args.key)
    sdist = _build("sdist", PACKAGE.parent, folder)
    with ThreadPoolExecutor(min(os.cpu_count() or 1, 4)) as pool:
        list(
            pool.map(
                lambda name: _add_target(name, sdist, args.key, args.duckdb), set(args.target or TARGETS)
            )
        )
    print(f"{folder} is {'a signed' if args.key else 'an unsigned'} extension repository")


if __name__ == "__main__":
    main()
