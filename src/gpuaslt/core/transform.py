"""What every kernel's FFT needs."""

import numpy as np

from .._types import Floats
from ..devices.backend import KernelBackend
from ..devices.launcher import DeviceArray
from ..sizes import power_of_two_from

MOST_LOCAL_POINTS = 4096  # of a transform in local memory
SCRATCH_GROUPS = 128  # of a GPU, that share the transforms where those are too long for local memory


def transform_floats(backend: KernelBackend, points: int) -> int:
    """The room that one work-group's transform of so many complex points takes, with its padding."""
    return 2 * (points + points // 32) * backend.shape.lanes


def local_points(backend: KernelBackend, points: int) -> int:
    """The local memory that a GPU keeps for a transform, the same for every size that fits; 0 if this one does not."""
    room = min(power_of_two_from(backend.local_bytes // 8 + 1) // 2, MOST_LOCAL_POINTS)
    return room if points <= room and backend.shape.lanes == 1 else 0


def twiddles(backend: KernelBackend, circle: int) -> DeviceArray:
    def values() -> Floats:
        return np.exp(-2j * np.pi * np.arange(circle) / circle).astype(np.complex64).view(np.float32)

    return backend.memory.table(("twiddles", circle), values)
