"""The platforms that the library can be built for, as each tool names them."""

from __future__ import annotations

import platform
import re
import sys
import sysconfig
from typing import NamedTuple


class Target(NamedTuple):
    triple: str  # LLVM's name.
    processor: str  # The oldest that the code runs on. DuckDB's own x86-64 builds need AVX2 too.
    duckdb: str
    zig: str
    wheel: str

    @property
    def architecture(self) -> str:
        return self.triple.partition("-")[0]

    def wheel_tag(self, library: bytes) -> str:
        """The platform tag, raised to the newest version of glibc whose symbols the library names."""
        minor = max([17, *map(int, re.findall(rb"\0GLIBC_2\.(\d+)", library))])
        return self.wheel.replace("manylinux_2_17", f"manylinux_2_{minor}")


def _on_each_system(architecture: str, processor: str, short: str, apple: str) -> dict[str, Target]:
    rows = {
        # System: the ends of LLVM's triple, DuckDB's platform, the end of Zig's triple, the wheel's tag.
        "linux": ("unknown-linux-gnu", f"linux_{short}", "linux-gnu.2.17", f"manylinux_2_17_{architecture}"),
        "musl": ("unknown-linux-musl", f"linux_{short}_musl", "linux-musl", f"musllinux_1_2_{architecture}"),
        "macos": ("apple-macosx11.0.0", f"osx_{short}", "macos.11.0", f"macosx_11_0_{apple}"),
        "windows": ("pc-windows-gnu", f"windows_{short}", "windows-gnu", f"win_{short}"),
    }
    return {
        f"{system}-{architecture}": Target(
            f"{architecture}-{triple}", processor, duckdb, f"{architecture}-{zig}", wheel
        )
        for system, (triple, duckdb, zig, wheel) in rows.items()
    }


TARGETS = _on_each_system("x86_64", "x86-64-v3", "amd64", "x86_64")
TARGETS |= _on_each_system("aarch64", "generic", "arm64", "arm64")


def _host() -> str:
    system = {"darwin": "macos", "win32": "windows"}.get(sys.platform, sys.platform)
    if "musl" in (sysconfig.get_config_var("HOST_GNU_TYPE") or ""):
        system = "musl"
    # On Windows, `platform` names the processor even where Python is emulated on it.
    machine = sysconfig.get_platform().removeprefix("win-") if system == "windows" else platform.machine()
    architecture = {"amd64": "x86_64", "arm64": "aarch64"}.get(machine, machine)
    return f"{system}-{architecture if sys.maxsize > 2**32 else '32-bit'}"


def find_target(name: str | None = None) -> Target:
    """The platform with this name, or else that of this Python."""
    name = name or _host()
    if name not in TARGETS:
        raise SystemExit(f"hq-sql cannot be built for {name}, only for {', '.join(TARGETS)}")
    return TARGETS[name]
