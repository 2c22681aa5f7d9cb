"""The OpenCL driver that the extra `cpu` brings. pip installs it, but cannot tell the OpenCL loader about it."""

import os
import sys
import sysconfig
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

SYSTEM_VENDORS = Path("/etc/OpenCL/vendors")


@contextmanager
def packaged_driver_listed() -> Iterator[None]:
    """For the loader's first call, at which it reads a folder of drivers. A user's own choice of that folder holds."""
    library = Path(sysconfig.get_path("data")) / "lib" / "libintelocl.so"
    if sys.platform != "linux" or "OCL_ICD_VENDORS" in os.environ or not library.exists():
        yield
        return
    with tempfile.TemporaryDirectory(prefix="gpuaslt-opencl-") as folder:
        for vendor in SYSTEM_VENDORS.glob("*.icd"):
            Path(folder, vendor.name).symlink_to(vendor)
        Path(folder, "gpuaslt-cpu.icd").write_text(f"{library}\n")
        os.environ["OCL_ICD_VENDORS"] = folder
        try:
            yield
        finally:
            os.environ.pop("OCL_ICD_VENDORS", None)
