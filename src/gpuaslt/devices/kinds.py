"""The kinds of device, by the names that --backend takes."""

import os
from collections.abc import Callable
from typing import NamedTuple

from . import cuda, opencl
from .launcher import Device, Driver
from .native import driver as native

FORKED = "its driver does not survive a fork, and the parent process had used CUDA or OpenCL"
FORK_CURE = 'use the backend native, or start the process with multiprocessing.get_context("spawn")'


class Kind(NamedTuple):
    find_devices: Callable[[], list[Device]]
    open_device: Callable[[Device], Driver]
    cure: str  # for having no device
    has_driver: bool = True  # somebody else's, which compiles, has work-groups, and may abort


KINDS = {
    "cuda": Kind(cuda.find_devices, cuda.CudaDriver, cuda.CURE),
    "native": Kind(native.find_devices, native.NativeDriver, native.CURE, has_driver=False),
    "opencl": Kind(opencl.find_devices, opencl.OpenClDriver, opencl.CURE),
}

_loaded_in: dict[str, int] = {}  # the process in which each kind's driver was loaded


class ForkedError(RuntimeError):
    """The driver's threads were left behind in the parent, so that any call might hang."""


def devices_of(kind: str) -> list[Device]:
    if is_inherited(kind):
        raise ForkedError(FORKED)
    devices = KINDS[kind].find_devices()
    if devices and KINDS[kind].has_driver:
        _loaded_in[kind] = os.getpid()
    return devices


def is_inherited(kind: str) -> bool:
    """Whether this process is a forked child of the one that loaded a driver, and this kind needs one.

    Either kind spoils the other, since NVIDIA's OpenCL is built on its CUDA.
    """
    return bool(_loaded_in) and kind in KINDS and KINDS[kind].has_driver and set(_loaded_in.values()) != {os.getpid()}
