"""Builds the kernels' machine code into the wheel. If that cannot be done, the wheel says why instead."""

import shutil
import sys
import sysconfig
import tempfile
from pathlib import Path
from typing import Any

from hatchling.builders.hooks.plugin.interface import BuildHookInterface

BUILT = "gpuaslt/devices/native/built"


class NativeHook(BuildHookInterface):
    _scratch: str | None = None

    def initialize(self, version: str, build_data: dict[str, Any]) -> None:
        if version == "editable":
            # It keeps the compiler, to build a kernel again once that has changed.
            requires = self.metadata.build.requires
            build_data["dependencies"] += [one for one in requires if one.startswith("ziglang")]
            self._build(Path(self.root, "src", BUILT))
            return
        self._scratch = tempfile.mkdtemp(prefix="gpuaslt-native-")
        if self._build(Path(self._scratch)):
            platform = sysconfig.get_platform().replace("-", "_").replace(".", "_")
            build_data |= {"pure_python": False, "tag": f"py3-none-{platform}"}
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
