"""The systems and the instruction sets for which the kernels are built."""

import platform
import sys
import sysconfig
from typing import NamedTuple

from ..launcher import BuildError


class InstructionSet(NamedTuple):
    name: str
    flags: tuple[str, ...]  # Clang's
    lanes: int


# From the narrowest, as `widest_instruction_set` in thread_pool.c counts them.
INSTRUCTION_SETS = {
    "x86_64": (
        InstructionSet("SSE2", ("-march=x86-64",), 8),
        InstructionSet("AVX2", ("-march=x86-64-v3",), 8),
        InstructionSet("AVX-512", ("-march=x86-64-v4", "-mprefer-vector-width=512"), 16),
    ),
    "aarch64": (InstructionSet("NEON", ("-march=armv8-a",), 8),),
}


class System(NamedTuple):
    for_zig: str  # with the oldest version that the libraries load on
    for_clang: str
    suffix: str


SYSTEMS = {
    "linux": System("linux-gnu.2.17", "unknown-linux-gnu", ".so"),
    "musl": System("linux-musl", "unknown-linux-musl", ".so"),
    "macos": System("macos.11.0", "apple-macos11.0", ".dylib"),
    "windows": System("windows-gnu", "w64-windows-gnu", ".dll"),
}


class Target(NamedTuple):
    processor: str  # of INSTRUCTION_SETS
    system: str  # of SYSTEMS

    @property
    def instruction_sets(self) -> tuple[InstructionSet, ...]:
        return INSTRUCTION_SETS[self.processor]


def this_target() -> Target:
    """That of the running Python, which Windows on ARM may emulate."""
    machine = sysconfig.get_platform().removeprefix("win-") if sys.platform == "win32" else platform.machine()
    processor = {"amd64": "x86_64", "arm64": "aarch64"}.get(machine, machine)
    system = {"darwin": "macos", "win32": "windows"}.get(sys.platform, sys.platform)
    if processor not in INSTRUCTION_SETS or system not in SYSTEMS or sys.maxsize < 2**32:
        raise BuildError(f"only 64-bit x86 and ARM have a build, and this Python is for {machine} on {system}")
    return Target(processor, "musl" if "musl" in (sysconfig.get_config_var("HOST_GNU_TYPE") or "") else system)
