"""Build the kernels' machine code for the other systems, and run that of ARM Linux against NumPy, under qemu-user.

    python tests/devices/other_systems.py FOLDER

A Python for ARM is fetched into the folder, so that the package itself finds, loads and calls the libraries.
"""

import os
import shutil
import subprocess
import sys
from pathlib import Path

from gpuaslt.devices import sources
from gpuaslt.devices.native.build import build
from gpuaslt.devices.native.targets import Target
from gpuaslt.registry import SUITES

ARM_LINUX = Target("aarch64", "linux")
FIRST_BYTES = {
    ARM_LINUX: b"\x7fELF",
    Target("aarch64", "macos"): b"\xcf\xfa\xed\xfe",
    Target("x86_64", "macos"): b"\xcf\xfa\xed\xfe",
    Target("x86_64", "windows"): b"MZ",
}
ON_ARM = """
import platform
from gpuaslt.devices import backend
from gpuaslt.devices.choose import open_backend
from gpuaslt.registry import SUITES

backend.WORK_PER_CORE = 1  # so that even the self-test's small array is shared among the cores
assert platform.machine() == "aarch64"
print(open_backend("native", None, SUITES).device, "agrees with NumPy")
"""


def cross_build(target, folder):
    pool, *kernels = (path.read_bytes() for path in build(SUITES, target, folder))
    assert all(library.startswith(FIRST_BYTES[target]) for library in [pool, *kernels])
    assert b"widest_instruction_set" in pool and all(b"run_group" in library for library in kernels)
    print(f"built {len(kernels)} libraries for {target.processor} on {target.system}")


def run_on_arm(folder, built):
    python, package = folder / "python", folder / "site" / "gpuaslt"
    if not (python / "bin" / "python").exists():
        create = ["micromamba", "create", "-yq", "--no-pyc", "-p", python, "--platform", "linux-aarch64"]
        subprocess.run([*create, "-c", "conda-forge", "python=3.11"], check=True)
    if not (package.parent / "scipy").exists():
        install = [
            sys.executable,
            "-m",
            "pip",
            "install",
            "--quiet",
            "--target",
            package.parent,
            "--only-binary",
            ":all:",
        ]
        for_arm = ["--platform", "manylinux_2_28_aarch64", "--python-version", "3.11"]
        subprocess.run([*install, *for_arm, "numpy", "scipy", "platformdirs"], check=True)
    for old in package, folder / "cache":
        shutil.rmtree(old, ignore_errors=True)
    shutil.copytree(Path(sources.__file__).parents[1], package, ignore=shutil.ignore_patterns("built"))
    shutil.copytree(sources.kernel_folder(), package / "kernels")
    shutil.copytree(built, package / "devices" / "native" / "built")
    variables = {"PYTHONPATH": str(package.parent), "XDG_CACHE_HOME": str(folder / "cache")}
    emulator = ["qemu-aarch64", "-cpu", "cortex-a53", "-L", "/usr/aarch64-linux-gnu"]  # a Raspberry Pi 3
    subprocess.run([*emulator, python / "bin" / "python", "-c", ON_ARM], env=os.environ | variables, check=True)


if __name__ == "__main__":
    root = Path(sys.argv[1]).resolve()
    for one in FIRST_BYTES:
        cross_build(one, root / "-".join(one))
    run_on_arm(root, root / "-".join(ARM_LINUX))
