"""Installing from an extension repository: one of this library, or the release of scripts/released.sh."""

import gzip
import json
import os
import shutil
import subprocess
import zipfile
from pathlib import Path

import pytest

from hq_sql.native.release import EXTENSION, PACKAGE, stable_twin
from scripts import repository

pytestmark = pytest.mark.skipif(not shutil.which("openssl"), reason="needs openssl")

RELEASE = os.environ.get("HQ_SQL_RELEASE")
MEDIAN = "SELECT hermite_approx_quantile(range, 0.5) FROM range(11)"
TRUST = "SET allow_extension_repositories = 'allowed'; CREATE EXTENSION REPOSITORY hq WITH PREFIX '{}'"


def new_key(path, bits=2048):
    subprocess.run(["openssl", "genrsa", "-out", path, str(bits)], check=True, capture_output=True)
    return path


@pytest.fixture
def run(duckdb_shell, tmp_path):
    """Run the shell in a home of its own, for the last line that it prints or its error."""

    def run(sql, *flags):
        command = [duckdb_shell, "-no-init", "-csv", *flags, "-c", sql]
        env = os.environ | dict.fromkeys(("HOME", "USERPROFILE"), str(tmp_path))
        done = subprocess.run(command, env=env, stdin=subprocess.DEVNULL, capture_output=True, text=True)
        return done.stderr if done.returncode else done.stdout.splitlines()[-1]

    return run


@pytest.fixture
def platform(run):
    return run("PRAGMA platform")


@pytest.fixture
def folder(platform, tmp_path):
    """A signed repository, which a test may change."""
    if RELEASE:
        return shutil.copytree(RELEASE, tmp_path / "release", ignore=shutil.ignore_patterns("*.whl"))
    folder, key = tmp_path / "release", new_key(tmp_path / "key.pem")
    repository.add_public_key(folder, key)
    repository.add_platform(folder, platform, EXTENSION, key)
    return folder


def test_it_installs_in_a_shell_that_takes_unsigned_extensions(run, folder, platform, tmp_path):
    repository.add_platform(tmp_path / "unsigned", platform, EXTENSION, None)
    for source in (folder, tmp_path / "unsigned"):
        assert run(f"FORCE INSTALL hq_sql FROM '{source}'; LOAD hq_sql; {MEDIAN}", "-unsigned") == "5.0"
    assert run(f"LOAD hq_sql; {MEDIAN}", "-unsigned") == "5.0"


@pytest.mark.parametrize("release", ["v2.0.1", "v2.0.2"], ids=["own file", "file of a later release"])
def test_it_installs_without_that_for_a_user_who_trusts_the_key(run, folder, platform, release):
    file = Path(platform, f"{EXTENSION.name}.gz")
    (folder / "v2.0.1" / file).write_bytes((folder / release / file).read_bytes())
    assert "valid signature" in run(f"INSTALL hq_sql FROM '{folder}'")
    assert run(f"{TRUST.format(folder)}; INSTALL hq_sql FROM hq; LOAD hq_sql FROM hq; {MEDIAN}") == "5.0"
    assert run(f"LOAD hq_sql FROM hq; {MEDIAN}") == "5.0"


def test_trust_in_another_key_is_not_enough(run, folder, tmp_path):
    repository.add_public_key(tmp_path / "other", new_key(tmp_path / "other.pem"))
    [other] = json.loads((tmp_path / "other" / repository.KEYS).read_text())["signature_keys"]
    assert "signature" in run(f"{TRUST.format(folder)} USING PUBLIC KEY '{other}'; INSTALL hq_sql FROM hq")


def test_a_file_of_several_pieces_is_signed_as_duckdb_checks_it(run, platform, tmp_path):
    library, content = tmp_path / "long" / EXTENSION.name, EXTENSION.read_bytes()
    library.parent.mkdir()
    library.write_bytes(content[:-512] + bytes(2 * repository.PIECE) + content[-512:])
    folder, key = tmp_path / "release", new_key(tmp_path / "key.pem")
    repository.add_public_key(folder, key)
    repository.add_platform(folder, platform, library, key, ["2.0.1"])
    assert run(f"{TRUST.format(folder)}; INSTALL hq_sql FROM hq; LOAD hq_sql FROM hq; {MEDIAN}") == "5.0"


def test_a_key_of_the_wrong_kind_is_refused(tmp_path):
    with pytest.raises(SystemExit, match="only RSA keys of 2,048 bits"):
        repository.add_public_key(tmp_path, new_key(tmp_path / "key.pem", 1024))
    with pytest.raises(SystemExit, match="could not use the key"):
        repository.add_public_key(tmp_path, tmp_path / "absent.pem")


@pytest.mark.skipif(not RELEASE, reason="scripts/released.sh runs this")
def test_each_platform_has_a_wheel_with_the_files_of_the_repository():
    from hq_sql.kernels.build.targets import TARGETS

    packed = EXTENSION.relative_to(PACKAGE.parent)
    assert len(list(Path(RELEASE).glob("hq_sql-*.tar.gz"))) == 1
    for target in TARGETS.values():
        [wheel] = Path(RELEASE).glob(f"hq_sql-*-py3-none-{target.wheel}.whl")
        for release, name in (("v2.0.1", packed), ("v1.5.6", stable_twin(packed))):
            served = gzip.decompress(Path(RELEASE, release, target.duckdb, f"{packed.name}.gz").read_bytes())
            assert zipfile.Path(wheel, name.as_posix()).read_bytes()[:-256] == served[:-256]
            assert f"{target.duckdb}\0".encode() in served[-512:-256]
