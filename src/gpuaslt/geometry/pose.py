"""Placing an array in a room."""

from collections.abc import Sequence
from dataclasses import replace

from numpy.typing import ArrayLike

from .._types import Floats
from .array import MicArray, hardware, with_hardware
from .directivity import Directivity
from .shape import find_symmetry


def placed(array: MicArray, pose: Sequence[float]) -> MicArray:
    """`pose` is x, y, z in metres, then optionally yaw, pitch and roll in degrees: about z, the new y and the new x."""
    from scipy.spatial.transform import Rotation  # slow to import

    return turned_and_moved(
        array, Rotation.from_euler("ZYX", [*pose[3:], 0, 0, 0][:3], degrees=True).as_matrix(), pose[:3]
    )


def turned_and_moved(array: MicArray, turn: Floats, shift: ArrayLike) -> MicArray:
    details = hardware(array)
    front = find_symmetry(array.positions, None, details.front).front

    def turned(cones: Directivity | None) -> Directivity | None:
        return cones and replace(cones, axes=cones.axes @ turn.T)

    return with_hardware(
        MicArray(array.positions @ turn.T + shift, units="m"),
        **vars(details)
        | {
            "front": None if front is None else turn @ front,
            "directivity": turned(details.directivity),
            "steering": details.steering and details.steering.turned(turn),
            "filters": turned(details.filters),
            "covariances": None if details.covariances is None else turn @ details.covariances @ turn.T,
        },
    )
