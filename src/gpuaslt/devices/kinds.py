"""The kinds of device, by the names that --backend takes."""

from collections.abc import Callable
from typing import NamedTuple

from . import cuda, opencl
from .launcher import Device, Driver


class Kind(NamedTuple):
    find_devices: Callable[[], list[Device]]
    open_device: Callable[[Device], Driver]
    cure: str  # for having no device


KINDS = {
    "cuda": Kind(cuda.find_devices, cuda.CudaDriver, cuda.CURE),
    "opencl": Kind(opencl.find_devices, opencl.OpenClDriver, opencl.CURE),
}
