"""What a report says of the machine: its hardware and software, and no name of it or of its user."""

import platform
from contextlib import suppress
from importlib import metadata
from pathlib import Path
from typing import Any

from ... import __version__
from ...devices.choose import probe
from ...devices.host import usable_cores
from ...devices.kinds import KINDS, devices_of
from ...registry import SUITES

PACKAGES = ("numpy", "scipy", "pyopencl", "cupy-cuda12x", "cupy-cuda13x")


def describe_machine() -> dict[str, Any]:
    versions = {"python": platform.python_version()}
    for package in PACKAGES:
        with suppress(metadata.PackageNotFoundError):
            versions[package] = metadata.version(package)
    return {
        "version": __version__,
        "machine": platform.machine(),
        "cores": usable_cores(),
        "processor": _processor(),
        "system": f"{platform.system()} {platform.release()}",
        "packages": versions,
        "devices": [device for kind in KINDS for device in _devices(kind)],
    }


def _processor() -> str:
    with suppress(OSError, IndexError):
        return Path("/proc/cpuinfo").read_text().split("model name")[1].splitlines()[0].strip("\t :")
    return platform.processor()


def _devices(kind: str) -> list[dict[str, str]]:
    verdicts = {found.name: found.problem or "passed" for found in probe(kind, suites=SUITES)}
    if kind in verdicts:
        return [{"name": kind, "problem": verdicts[kind]}]
    return [
        {
            "name": (name := f"{kind}:{index}"),
            "device": one.label,
            "driver": one.driver_version,
            "self_test": verdicts[name],
        }
        for index, one in enumerate(devices_of(kind))
    ]
