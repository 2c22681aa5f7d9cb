"""Builds the kernels' machine code into the wheel. If that cannot be done, the wheel says why instead."""

import platform
import re
import shutil
import sys
import sysconfig
import tempfile
from pathlib import Path
from typing import Any

from hatchling.builders.hooks.plugin.interface import BuildHookInterface
from packaging.tags import sys_tags

BUILT = "gpuaslt/devices/native/built"
COMPILER = "ziglang>=0.17,<0.18"
COMPILERS_PLATFORMS = r"((many|musl)linux_\w+|macosx_13_0|win)_(x86_64|amd64|aarch64|arm64)"


def _platform_tag() -> str:
    """On a Mac, the code is for one processor and runs from macOS 11, whatever this Python was built for."""
    if sys.platform == "darwin":
        return f"macosx_11_0_{platform.machine()}"
    return sysconfig.get_platform().replace("-", "_").replace(".", "_")


class NativeHook(BuildHookInterface):
    _scratch: str | None = None

    def dependencies(self) -> list[str]:
        """The compiler, where it has a wheel. A marker in pyproject.toml could not tell macOS's version."""
        return [COMPILER] if any(re.fullmatch(COMPILERS_PLATFORMS, tag.platform) for tag in sys_tags()) else []

    def initialize(self, version: str, build_data: dict[str, Any]) -> None:
        if version == "editable":
            # It keeps the compiler, to build a kernel again once that has changed.
            build_data["dependencies"] += self.dependencies()
            self._build(Path(self.root, "src", BUILT))
            return
        self._scratch = tempfile.mkdtemp(prefix="gpuaslt-native-")
        if self._build(Path(self._scratch)):
            build_data |= {"pure_python": False, "tag": f"py3-none-{_platform_tag()}"}
        build_data["force_include"][self._scratch] = BUILT

    def finalize(self, version: str, build_data: dict[str, Any], artifact_path: str) -> None:
        if self._scratch:
            shutil.rmtree(self._scratch, ignore_errors=True)

    def _build(self, folder: Path) -> bool:
        sys.path.insert(0, str(Path(self.root, "src")))
        try:
            from gpuaslt.devices.native.build import build
            from gpuaslt.devices.native.targets import this_target
            from gpuaslt.registry import SUITES

            build(SUITES, this_target(), folder)
        except Exception as error:  # NumPy and OpenCL still work
            self.app.display_warning(f"gpuaslt: the backend native could not be built: {error}")
            folder.mkdir(parents=True, exist_ok=True)
            (folder / "failure.txt").write_text(str(error), encoding="utf-8")
            return False
        finally:
            sys.path.pop(0)
        return True
