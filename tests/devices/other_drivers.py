"""Run the tests of the kernels on a recent PoCL, which is installed into a folder.

python tests/devices/other_drivers.py FOLDER
"""

import os
import subprocess
import sys
from pathlib import Path

ROOT = Path(__file__).resolve().parents[2]
FILES = ["tests/devices/test_kernels.py", "tests/devices/test_devices.py", "tests/core/test_separation.py"]
CHOSEN = "((agree or any_channel_count) and opencl) or one_worker or (separation and opencl)"
# It miscompiles the core in the GPU's shape, which a CPU gets only by --work-group. The self-test then refuses it.
LEFT_OUT = "cores and gpu"


def check(folder):
    if not folder.exists():
        subprocess.run(["micromamba", "create", "-yq", "-p", folder, "-c", "conda-forge", "pocl-cpu=7.1"], check=True)
    environment = os.environ | {"OCL_ICD_VENDORS": str(folder / "lib" / "libpocl.so")}
    listing = "from gpuaslt.devices import opencl; print(opencl.find_devices()[0].driver_version)"
    found = subprocess.run([sys.executable, "-c", listing], env=environment, capture_output=True, text=True)
    assert "PoCL 7.1" in found.stdout, found.stdout + found.stderr
    tests = [sys.executable, "-m", "pytest", "--numprocesses", "2", *FILES, "-k", f"({CHOSEN}) and not ({LEFT_OUT})"]
    subprocess.run(tests, env=environment, cwd=ROOT, check=True)


if __name__ == "__main__":
    check(Path(sys.argv[1]).resolve() / "pocl")
