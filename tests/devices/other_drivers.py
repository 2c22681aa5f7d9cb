"""Run the tests of the kernels on two further OpenCL drivers, which are installed into a folder.

python tests/devices/other_drivers.py FOLDER
"""

import os
import subprocess
import sys
import sysconfig
import tomllib
from pathlib import Path

ROOT = Path(__file__).resolve().parents[2]
FILES = ["tests/devices/test_kernels.py", "tests/devices/test_devices.py", "tests/core/test_separation.py"]
CHOSEN = "((agree or any_channel_count) and opencl) or one_worker or (separation and opencl)"


def check(python, platform, left_out="nothing_at_all", **variables):
    environment = os.environ | variables
    listing = "from gpuaslt.devices import opencl; print(opencl.find_devices()[0].driver_version)"
    found = subprocess.run([python, "-c", listing], env=environment, capture_output=True, text=True)
    assert platform in found.stdout, found.stdout + found.stderr
    tests = [python, "-m", "pytest", "--numprocesses", "2", *FILES, "-k", f"({CHOSEN}) and not ({left_out})"]
    subprocess.run(tests, env=environment, cwd=ROOT, check=True)


def recent_pocl(folder):
    if not folder.exists():
        subprocess.run(["micromamba", "create", "-yq", "-p", folder, "-c", "conda-forge", "pocl-cpu=7.1"], check=True)
    # It miscompiles the core in the GPU's shape, which a CPU gets only by --work-group. The self-test then refuses it.
    check(sys.executable, "PoCL 7.1", "cores and gpu", OCL_ICD_VENDORS=str(folder / "lib" / "libpocl.so"))


def cpu_extra(folder):
    """In an environment of its own, which borrows this one's packages. The system's drivers are hidden from it."""
    python = str(folder / "bin" / "python")
    if not (folder / "lib" / "libintelocl.so").exists():
        extra = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]["optional-dependencies"]["cpu"]
        subprocess.run([sys.executable, "-m", "venv", "--without-pip", folder], check=True)
        subprocess.run([sys.executable, "-m", "pip", "--python", python, "install", "--quiet", *extra], check=True)
    (next(folder.glob("lib/python*/site-packages")) / "borrowed.pth").write_text(
        f"import site; site.addsitedir({sysconfig.get_path('purelib')!r})\n"
        "import gpuaslt.devices.cpu_driver as driver; driver.SYSTEM_VENDORS /= 'hidden'\n"
    )
    check(python, "LINUX")


if __name__ == "__main__":
    recent_pocl(Path(sys.argv[1]).resolve() / "pocl")
    cpu_extra(Path(sys.argv[1]).resolve() / "cpu")
