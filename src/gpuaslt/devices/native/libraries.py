"""From source text to a shared library, with the Clang in the package ziglang.

A library is named by a hash of all that went into it. So a changed kernel has no library, and is built when it is
first wanted, wherever the compiler is installed.
"""

import hashlib
import importlib.util
import os
import subprocess
import tempfile
from pathlib import Path
from typing import NamedTuple

from .. import sources
from ..launcher import BuildError
from .targets import SYSTEMS, InstructionSet, Target

BUILT = Path(__file__).with_name("built")
FAILURE = "failure.txt"  # in that folder, if the install could not build: why
COMMON_FLAGS = ("-O3", "-fPIC", "-fvisibility=hidden", "-fno-stack-protector", "-w")
KERNEL_FLAGS = ("-x", "cl", "-cl-std=CL1.2", "-cl-no-stdinc", "-cl-mad-enable", *COMMON_FLAGS)


class Library(NamedTuple):
    name: str
    text: str
    target: Target
    instruction_set: InstructionSet | None  # None for plain C

    @property
    def file_name(self) -> str:
        digest = hashlib.sha256(repr((self, KERNEL_FLAGS, SYSTEMS[self.target.system])).encode()).hexdigest()
        return f"{self.name}-{digest[:16]}{SYSTEMS[self.target.system].suffix}"

    def path_in(self, folder: Path) -> Path:
        """It is built, unless it is there."""
        path = folder / self.file_name
        if not path.is_file() or not path.stat().st_size:
            try:
                self._build(path)
            except OSError as error:
                raise BuildError(f"{self.name} could not be built: {error}") from error
        return path

    def _build(self, path: Path) -> None:
        zig, (processor, system) = _find_zig(path.parent), self.target
        path.parent.mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryDirectory(dir=path.parent) as folder:
            source = Path(folder, "source.cl" if self.instruction_set else "source.c")
            source.write_text(self.text, encoding="utf-8")
            linked = source.name
            if self.instruction_set:
                flags = [f"--target={processor}-{SYSTEMS[system].for_clang}", *self.instruction_set.flags]
                _run([zig, "clang", *flags, *KERNEL_FLAGS, "-c", source.name, "-o", linked := "kernel.o"], folder)
            flags = ["-target", f"{processor}-{SYSTEMS[system].for_zig}", *COMMON_FLAGS, "-shared", "-s"]
            _run([zig, "cc", *flags, linked, "-o", path.name], folder)
            os.replace(Path(folder, path.name), path)


def pool_library(target: Target) -> Library:
    return Library("thread_pool", sources.files()["thread_pool.c"], target, None)


def kernel_library(text: str, kernel: str, target: Target, instruction_set: InstructionSet) -> Library:
    """Its one function, `run_group`, takes the kernel's arguments, a work-group's number, and the number of groups."""
    arguments = ", ".join(
        f"arguments[{index}]." + ("pointer" if one.pointer else f"as_{one.kind}")
        for index, one in enumerate(sources.parameters(text, kernel))
    )
    entry = (
        "EXPORTED void run_group(const Argument *arguments, int group, int groups) "
        f"{{ run_{kernel}(group, groups, group, {arguments}); }}\n"
    )
    return Library(kernel, sources.files()["builtins.h"] + sources.as_functions(text) + entry, target, instruction_set)


def _find_zig(folder: Path) -> str:
    package = importlib.util.find_spec("ziglang")
    if package and package.origin:
        return str(Path(package.origin).with_name("zig"))
    if (folder / FAILURE).is_file():
        raise BuildError(f"the install could not build it: {(folder / FAILURE).read_text(encoding='utf-8')}")
    raise BuildError("its machine code must be built, and the compiler, ziglang, is not installed")


def _run(command: list[str], folder: str) -> None:
    done = subprocess.run(command, cwd=folder, stdin=subprocess.DEVNULL, capture_output=True, errors="replace")
    if done.returncode:
        raise BuildError(f"the compiler stopped with status {done.returncode}\n{done.stderr[-4000:]}")
