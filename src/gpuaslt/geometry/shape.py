"""What an array's shape lets it resolve, and what it hides: the two sides of a plane, and the turn about a line."""

from dataclasses import dataclass

import numpy as np

from .._types import Floats
from ..errors import InputError
from .array import BOARD_GAP_M, SAME_PLACE_M, spacings
from .vectors import lengths, unit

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


FLATNESS = 0.005  # thinner than this share of its length, an array is taken as flat
NEARLY_FLAT_M, NEARLY_FLAT = 0.1, 0.025  # the spread of heights, and its share of the length, that sound cannot use
TILT = 0.1  # radians, of a board that still lies in the plane
SIDES = {f"{sign}{name}": axis * float(f"{sign}1") for name, axis in zip("xyz", np.eye(3)) for sign in "+-"}


@dataclass(frozen=True, eq=False)
class Symmetry:
    """What an array's shape hides: the two sides of a plane, and the turn about a line.

    `front` is the normal of a plane, or the half-plane of a line, on the side that is searched.
    """

    centre: Floats
    front: Floats | None = None
    line: Floats | None = None

    def fold(self, offsets: Floats) -> Floats:
        """Move offsets from the centre, or directions, to their twins on the searched side."""
        if self.front is None:
            return offsets
        if self.line is None:
            return offsets - 2 * np.minimum(offsets @ self.front, 0)[..., None] * self.front
        along = (offsets @ self.line)[..., None] * self.line
        return along + lengths(offsets - along)[..., None] * self.front

    def describe(self) -> str | None:
        if self.front is None:
            return None
        side = max(SIDES, key=lambda name: float(SIDES[name] @ self.front))  # type: ignore[operator]
        if self.line is None:
            return f"a flat array cannot tell its two sides apart: searching the {side} side (choose with --side)"
        return f"a line cannot tell the turn about its axis: searching the half-plane of {side} (choose with --side)"


def _flat_as_measured(positions: Floats, normal: Floats, length: float) -> bool:
    """Whether what tells the array's sides apart is lost in the error with which it was measured.

    Close microphones are on one board, and are known well: if their board stands up, it tells the sides apart.
    """
    heights, apart = positions @ normal, spacings(positions)
    close = apart < BOARD_GAP_M
    rise = ((heights[:, None] - heights)[close] ** 2).sum()
    return bool(
        heights.std() < min(NEARLY_FLAT_M, NEARLY_FLAT * length) and rise <= TILT**2 * (apart[close] ** 2).sum()
    )


def find_symmetry(positions: Floats, side: str | None = None, preferred: Floats | None = None) -> Symmetry:
    """The user's `side` decides, then the `preferred` vector, then +z, +y, +x for a plane and +y, +x for a line."""
    if side is not None and side not in SIDES:
        raise InputError(f"side must be one of {', '.join(SIDES)}, not {side!r}")
    centre = positions.mean(axis=0)
    axes = np.linalg.eigh(np.cov((positions - centre).T))[1].T
    thickness, width, length = np.ptp(positions @ axes.T, axis=0)
    if thickness > FLATNESS * length and not _flat_as_measured(positions, axes[0], length):
        return Symmetry(centre)
    line = axes[2] if width <= FLATNESS * length else None
    wishes = (
        [SIDES[side]]
        if side
        else [
            *([] if preferred is None else [unit(preferred)]),
            *(SIDES[name] for name in (("+z",) if line is None else ()) + ("+y", "+x")),
        ]
    )
    for wish in wishes:
        front = (wish @ axes[0]) * axes[0] if line is None else wish - (wish @ line) * line
        if lengths(front) > 0.1:
            return Symmetry(centre, unit(front), line)
    raise InputError(f"side {side} lies along the array, so it chooses no side; name an axis across it")
