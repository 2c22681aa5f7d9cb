"""What an array's shape lets it resolve."""

import numpy as np

from .._types import Floats
from .array import SAME_PLACE_M, spacings
from .space import Volume
from .vectors import unit

# A delay can be measured to about this much path, in a room with some reverberation, from a second of speech.
PATH_ERROR_M = 2e-4


def aperture_m(positions: Floats) -> float:
    return float(spacings(positions).max())


def neighbour_spacing_m(positions: Floats) -> float:
    """The median distance from a microphone to its nearest neighbour."""
    distances = spacings(positions)
    return float(np.median(np.where(distances > SAME_PLACE_M, distances, distances.max()).min(axis=1)))


def sensitivity(anchors: Floats, points: Floats) -> Floats:
    """(..., 3, 3) matrices S: moving a source by d changes the pairs' path differences by a mean square of d S d."""
    towards = unit(points[..., None, :] - anchors)
    towards -= towards.sum(axis=-2, keepdims=True) / len(anchors)
    return towards.mT @ towards * (2 / (len(anchors) - 1))


def range_errors_m(positions: Floats, volume: Volume) -> Floats:
    """The error to expect along the worst axis, at points spread over the volume."""
    matrices = sensitivity(positions, volume.grid(volume.spacing_for(200)))[:, volume.free][:, :, volume.free]
    return PATH_ERROR_M / np.sqrt(np.maximum(np.linalg.eigvalsh(matrices)[:, 0], 1e-18))


def resolves_range(positions: Floats, volume: Volume) -> bool:
    return bool(np.median(range_errors_m(positions, volume)) < volume.size.max() / 8)
