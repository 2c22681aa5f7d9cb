"""What every kernel's FFT needs."""

import numpy as np

from .._types import Floats, Ints
from ..devices.backend import KernelBackend
from ..devices.launcher import DeviceArray
from .sizes import power_of_two_from

MOST_LOCAL_POINTS = 4096  # of a work-group's transforms in local memory
POINT_BYTES = 11  # of local memory: a complex value, with its part of the padding and of the group's sums
SCRATCH_GROUPS = 128  # of a GPU, that share the transforms where those are too long for local memory


def transform_floats(backend: KernelBackend, points: int) -> int:
    """The room that one work-group's transform of so many complex points takes, with a GPU's padding."""
    return 2 * (points + points // 16 + points // 256) * backend.shape.lanes


def local_room(backend: KernelBackend) -> int:
    """The most complex values that a work-group transforms in local memory. A CPU uses its scratch."""
    room = min(power_of_two_from(backend.all_local_bytes // POINT_BYTES + 1) // 2, MOST_LOCAL_POINTS)
    return room if backend.shape.lanes == 1 else 0


def local_points(backend: KernelBackend, points: int) -> int:
    """For the macro LOCAL_POINTS: 0 if so many do not fit."""
    return points if points <= local_room(backend) else 0


def transform_groups(backend: KernelBackend, points: int, streams: int, wanted: Ints) -> Ints:
    """Each stream's work-groups. Where each needs a part of a GPU's scratch, there are fewer, and they take turns."""
    if backend.fuses or local_points(backend, points):
        return wanted
    return wanted.clip(max=-(-SCRATCH_GROUPS // streams))


def twiddles(backend: KernelBackend, circle: int) -> DeviceArray:
    def values() -> Floats:
        return np.exp(-2j * np.pi * np.arange(circle) / circle).astype(np.complex64).view(np.float32)

    return backend.memory.table(("twiddles", circle), values)
