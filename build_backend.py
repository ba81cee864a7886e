"""Setuptools, with the kernels compiled into the wheel. HQ_SQL_TARGET names another platform to build for."""

from __future__ import annotations

import os
import shutil
from pathlib import Path
from typing import Any

from setuptools import build_meta
from setuptools.build_meta import (  # noqa: F401 (The hooks that need no change.)
    build_sdist,
    get_requires_for_build_sdist,
    prepare_metadata_for_build_editable,
    prepare_metadata_for_build_wheel,
)
from setuptools.command.bdist_wheel import bdist_wheel
from setuptools.command.build_py import build_py

from hq_sql.kernels.build.linking import ZIG, system_linker
from hq_sql.kernels.build.targets import find_target
from hq_sql.native import checkout
from hq_sql.native.release import EXTENSION, PACKAGE, stable_twin

NAME = os.environ.get("HQ_SQL_TARGET")
TARGET = find_target(NAME)
# This platform's library stays in the source, which Python prefers to the wheel when it starts there.
LIBRARY = PACKAGE.parent / "build" / NAME / EXTENSION.name if NAME else EXTENSION


def _compile() -> None:
    checkout.build(*(["--target", NAME] if NAME else []), "--output", str(LIBRARY))


def get_requires_for_build_wheel(config_settings: Any = None) -> list[str]:
    return [] if system_linker(TARGET) else [ZIG]


get_requires_for_build_editable = get_requires_for_build_wheel


def build_wheel(wheel_directory: str, config_settings: Any = None, metadata_directory: Any = None) -> str:
    _compile()
    return build_meta.build_wheel(wheel_directory, config_settings, metadata_directory)


def build_editable(wheel_directory: str, config_settings: Any = None, metadata_directory: Any = None) -> str:
    _compile()
    return build_meta.build_editable(wheel_directory, config_settings, metadata_directory)


class PackageWithLibrary(build_py):
    def run(self) -> None:
        if self.editable_mode:
            return
        # Setuptools would pack whatever an earlier build left here.
        shutil.rmtree(self.build_lib, ignore_errors=True)
        super().run()
        packed = Path(self.build_lib, EXTENSION.relative_to(PACKAGE.parent))
        stable_twin(packed).parent.mkdir()
        shutil.copy(LIBRARY, packed)
        shutil.copy(stable_twin(LIBRARY), stable_twin(packed))


class PlatformWheel(bdist_wheel):
    """A wheel for one platform and every Python, as the library knows nothing of Python."""

    def finalize_options(self) -> None:
        self.distribution.has_ext_modules = lambda: True
        super().finalize_options()

    def get_tag(self) -> tuple[str, str, str]:
        return "py3", "none", TARGET.wheel_tag(LIBRARY.read_bytes())
