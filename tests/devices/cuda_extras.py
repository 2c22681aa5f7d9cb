"""Install a CUDA extra into a fresh environment, and compile a kernel there by CuPy's own path. It needs no GPU.

    python tests/devices/cuda_extras.py cuda12 cuda13

A system toolkit is hidden, and the run fails if a header or a library comes from outside the environment.
"""

import subprocess
import sys
import tempfile
import tomllib
from pathlib import Path

from gpuaslt.devices import sources

COMPILE = """
import sys
from pathlib import Path
from unittest.mock import patch
from cupy._core import core
from cupy.cuda import compiler

options, cubins, compile_ = [], [], compiler._NVRTCProgram.compile

class Unloaded(compiler.function.Module):
    def load(self, cubin):
        cubins.append(cubin)

def recorded(program, given, *rest):
    options.extend(given)
    return compile_(program, given, *rest)

# Only what needs a device is replaced: asking for its architecture, and loading the result.
with (
    patch.object(compiler, "_get_arch_for_options_for_nvrtc", compiler._get_arch_for_options_for_nvrtc.__wrapped__),
    patch.object(compiler, "function") as function,
    patch.object(compiler._NVRTCProgram, "compile", recorded),
):
    function.Module = Unloaded
    core.compile_with_cache(sys.stdin.read(), arch="75", prepend_cupy_headers=False)
assert b"whiten" in cubins[0]
used = [option[2:] for option in options if option.startswith("-I")]
used += [line.split()[-1] for line in Path("/proc/self/maps").read_text().splitlines() if "libnvrtc" in line]
assert used and all(path.startswith(sys.prefix) for path in used), set(used)
print(*sorted({Path(path).name for path in used}))
"""


def check(extra):
    project = tomllib.loads((Path(__file__).resolve().parents[2] / "pyproject.toml").read_text())["project"]
    with tempfile.TemporaryDirectory() as folder:
        python = f"{folder}/bin/python"
        subprocess.run([sys.executable, "-m", "venv", "--without-pip", folder], check=True)
        install = [sys.executable, "-m", "pip", "--python", python, "install", "--quiet", "--no-compile"]
        subprocess.run([*install, *project["optional-dependencies"][extra]], check=True)
        text = sources.with_constants(sources.program("whiten"), {"THREADS": 128, "LANES": 1, "RUN": 1})
        hidden = {"PATH": f"{folder}/bin", "HOME": folder, "CUDA_PATH": f"{folder}/nowhere"}
        subprocess.run([python, "-c", COMPILE], input=text, text=True, env=hidden, check=True)


if __name__ == "__main__":
    for name in sys.argv[1:]:
        check(name)
