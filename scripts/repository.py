"""A DuckDB extension repository: a folder with the extension for each release and platform."""

import gzip
import hashlib
import json
import subprocess
from collections.abc import Iterable
from pathlib import Path

from hq_sql.native.release import EXTENSION, file_for

# DuckDB looks in a folder named after its own release, so releases that may come get one too.
RELEASES = [f"{minor}.{patch}" for minor in ("1.4", "1.5", "2.0", "2.1") for patch in range(10)]
KEYS = Path(".well-known", "duckdb-extension-repo.json")  # Where DuckDB looks for the public key.
SIGNATURE_BYTES = 256  # The last of the file.
PIECE = 2**20


def _openssl(*arguments: str | Path, given: bytes = b"") -> bytes:
    try:
        done = subprocess.run(["openssl", *arguments], input=given, capture_output=True)
    except FileNotFoundError:
        raise SystemExit("signing needs openssl on the PATH") from None
    if done.returncode:
        raise SystemExit(f"openssl could not use the key: {done.stderr.decode(errors='replace')}")
    return done.stdout


def signed(extension: bytes, key: Path) -> bytes:
    """DuckDB checks an RSA signature of the SHA-256 of the SHA-256s of the file's pieces."""
    body = extension[:-SIGNATURE_BYTES]
    pieces = b"".join(hashlib.sha256(body[at : at + PIECE]).digest() for at in range(0, len(body), PIECE))
    signature = _openssl("dgst", "-sha256", "-sign", key, given=pieces)
    if len(signature) != SIGNATURE_BYTES:
        raise SystemExit(f"DuckDB takes only RSA keys of 2,048 bits, and {key} is not one")
    return body + signature


def add_public_key(folder: Path, key: Path) -> None:
    signed(b"", key)  # To refuse a key of the wrong kind.
    public = _openssl("pkey", "-in", key, "-pubout").decode()
    (folder / KEYS).parent.mkdir(parents=True)
    (folder / KEYS).write_text(json.dumps({"signature_keys": [public]}))


def add_platform(
    folder: Path, platform: str, library: Path, key: Path | None, releases: Iterable[str] = RELEASES
) -> None:
    """Add the files of a library that was built for DuckDB's `platform`. Equal files are hard links."""
    written: dict[Path, Path] = {}
    for release in {release.removeprefix("v") for release in releases}:
        source = file_for(library, release)
        target = folder / f"v{release}" / platform / f"{EXTENSION.name}.gz"
        target.parent.mkdir(parents=True)
        if source in written:
            target.hardlink_to(written[source])
        else:
            content = signed(source.read_bytes(), key) if key else source.read_bytes()
            written.setdefault(source, target).write_bytes(gzip.compress(content, mtime=0))
