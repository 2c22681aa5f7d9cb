"""The shape of a peak: its axes by the geometry, and its sharpness by a stencil of scores."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ..._types import Floats
from ...geometry.resolution import sensitivity
from ...geometry.space import Volume
from ...geometry.vectors import lengths

STENCIL_RAD = 0.3  # of phase, at the weights' mean wavenumber: well within the peak's parabola
WIDEST_STENCIL_M = 0.12  # beyond this, delays are no longer linear in position
LONGEST_STEP = 4.0  # in stencils
_U, _V, _W = np.eye(3)
_HALF = np.array([_U, _V, _W, _U + _V, _U - _V, _U + _W, _U - _W, _V + _W, _V - _W])
_STENCIL = np.vstack([0 * _U, _HALF, -_HALF])


@dataclass(frozen=True, slots=True)
class Axes:
    """The principal axes of a peak, the sharpest first, and the path difference that a metre along each one makes."""

    directions: Floats  # (3, 3); a zero row for each dimension that is not searched
    gains: Floats
    distance_m: float  # from the anchors, on average
    outward: Floats  # the mean of the unit vectors from the anchors: nearly a unit vector, if they are far away


class Stencils(NamedTuple):
    """Around several peaks."""

    points: Floats  # (peaks, points of a stencil, 3)
    steps_m: Floats  # (peaks, 3): along each of a peak's axes


@dataclass(frozen=True, slots=True)
class MeasuredPeak:
    point: Floats  # it may lie outside the volume
    score: float
    curvature: float  # how fast the score falls, per square metre of path difference
    axes: Axes
    shortfall: Floats  # from the point to the true peak, where a search stopped short of it


def axes_at(anchors: Floats, points: Floats, volume: Volume) -> list[Axes]:
    """Of peaks at (peaks, 3)."""
    basis, outwards = volume.basis, points[:, None] - anchors
    squares, vectors = np.linalg.eigh(basis @ sensitivity(anchors, points) @ basis.T)
    directions, gains = np.zeros((len(points), 3, 3)), np.full((len(points), 3), 1e-7)
    directions[:, : len(basis)] = vectors.mT[:, ::-1] @ basis
    gains[:, : len(basis)] = np.maximum(squares[:, ::-1], 1e-14) ** 0.5
    # The sign of an eigenvector is arbitrary, and must not hang on rounding.
    directions *= np.copysign(1, directions @ (0.53, 0.31, 0.79))[..., None]
    distances = lengths(outwards) + 1e-9
    outward = (1 / distances[:, None] @ outwards)[:, 0] / len(anchors)
    return list(map(Axes, directions, gains, (distances.sum(axis=1) / len(anchors)).tolist(), outward))


def stencils_at(points: Floats, axes: list[Axes], wavenumber: float) -> Stencils:
    steps_m = np.minimum(STENCIL_RAD / wavenumber / np.array([one.gains for one in axes]), WIDEST_STENCIL_M)
    steps = np.array([one.directions for one in axes]) * steps_m[..., None]
    return Stencils(points[:, None] + _STENCIL @ steps, steps_m)


def measured(point: Floats, axes: Axes, steps_m: Floats, scores: Floats) -> MeasuredPeak:
    """From the scores at its stencil's points."""
    step, curvature = _newton(scores, steps_m * axes.gains)
    return MeasuredPeak(
        point, float(scores[0]), curvature, axes, (step * steps_m) @ axes.directions * (abs(step).max() < 1)
    )


def _newton(scores: Floats, paths: Floats) -> tuple[Floats, float]:
    """The step to the top of the quadratic through the stencil. Pivots have a floor, so that it leads uphill."""

    def limited(step: float) -> float:
        return min(max(step, -LONGEST_STEP), LONGEST_STEP)

    bend, slope = (2 * scores[0] - scores[1:10] - scores[10:]).tolist(), ((scores[1:4] - scores[10:13]) / 2).tolist()
    curvature = max(sum(bend[:3]) / float(paths @ paths), 1e-6)
    floors = (0.2 * curvature * paths**2 + 1e-20).tolist()
    a = max(bend[0], floors[0])
    ab, ac = (bend[3] - bend[4]) / 4 / a, (bend[5] - bend[6]) / 4 / a
    b = max(bend[1] - ab * ab * a, floors[1])
    bc = ((bend[7] - bend[8]) / 4 - ab * ac * a) / b
    c, second = max(bend[2] - ac * ac * a - bc * bc * b, floors[2]), slope[1] - ab * slope[0]
    w = limited((slope[2] - ac * slope[0] - bc * second) / c)
    v = limited(second / b - bc * w)
    return np.array([limited(slope[0] / a - ab * v - ac * w), v, w]), curvature
