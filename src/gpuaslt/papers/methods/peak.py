"""The shape of a peak, and how far off it may be."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ..._types import Floats, Observation, Response
from ...geometry.shape import sensitivity
from ...geometry.space import FIXED_COVARIANCE, Volume
from ...geometry.vectors import lengths
from ..response.pairs import ChanceLevel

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


# Noise at a peak, as a multiple of chance, and as a share of the peak: early reflections grow with their source.
CHANCE_NOISE = 2.3
ECHO_NOISE = 0.06
# Microphones far apart each have their own wall behind them, which shifts their delays by a millimetre or so.
WALL_ERROR_M, FAR_APART_M = 1.5e-3, 3.0
FLATTEST = 0.05  # of the curvature that a source in every weighted bin would give
HEAD_M, HEAD_RAD = 0.1, 0.06  # two peaks nearer than both are of one source
OUTSIDE, OUTSIDE_M = 2.5, 0.1  # standard deviations and metres beyond the region, at which a peak is no source in it


def path_error_m(score: float, curvature: float, chance_level: ChanceLevel) -> float:
    """The slope that noise has at a peak, over the peak's curvature."""
    noise = math.hypot(CHANCE_NOISE * chance_level.std, ECHO_NOISE * score) * max((1 - score) ** 2, 0.05)
    return noise * chance_level.wavenumber / (max(curvature, FLATTEST * score * chance_level.wavenumber**2) + 1e-9)


def observe(
    peak: MeasuredPeak, significance: float, chance_level: ChanceLevel, volume: Volume, response: Response
) -> Observation | None:
    """None for a peak that lies clearly outside the volume."""
    score, axes = min(peak.score, 1.0), peak.axes
    curvature = max(peak.curvature, FLATTEST * score * chance_level.wavenumber**2) + 1e-9
    path_m = math.hypot(
        path_error_m(score, curvature, chance_level), WALL_ERROR_M * min(chance_level.baseline_m / FAR_APART_M, 1) ** 2
    )
    path_m *= min(
        max(chance_level.significance(score) / max(significance, 1e-3) / 1.5, 1), 6
    )  # a ridge places it poorly
    errors = np.minimum(path_m / axes.gains, volume.longest_m / 2)
    covariance = axes.directions.T * (errors * errors) @ axes.directions + FIXED_COVARIANCE
    point, beyond = peak.point, 0.0
    if not volume.holds(point):
        point = volume.pull_in(point, covariance)
        # A reflection comes from beyond the walls.
        if lengths(point - peak.point) > OUTSIDE_M:
            beyond = float(lengths(axes.directions @ (point - peak.point) / errors))
        if beyond > OUTSIDE:
            return None
    weakest = len(volume.basis) - 1
    if errors[weakest] > 0.05 * axes.distance_m and abs(along := axes.directions[weakest] @ axes.outward) > 0.8:
        ray = axes.directions[weakest] * np.sign(along)
        point, error = _skewed(
            point,
            ray,
            axes.distance_m + (point - peak.point) @ ray,
            path_m / axes.gains[weakest] / axes.distance_m**2,
            volume,
        )
        covariance += (error**2 - errors[weakest] ** 2) * np.outer(ray, ray)
    covariance += np.outer(peak.shortfall, peak.shortfall)
    return Observation(
        point,
        covariance,
        score,
        float(significance / (1 + 1.5 * beyond**2)),
        response,
        1 / (curvature * path_m**2),
        float(axes.outward @ axes.outward) ** 2,
        min(HEAD_M, HEAD_RAD * axes.distance_m),
    )


def _skewed(point: Floats, ray: Floats, range_m: float, inverse_error: float, volume: Volume) -> tuple[Floats, float]:
    """From one side, what is measured is one over the range: a source may be much farther than it seems, but not much
    nearer. Give a point toward the middle of the likely stretch of the ray, and the error along it.
    """
    range_m = max(range_m, 1e-3)
    to_walls = (np.where(ray > 0, volume.high, volume.low) - point) / np.where(ray, ray, 1e-12)
    near = 1 / (1 / range_m + 2 * inverse_error)
    far = min(1 / max(1 / range_m - 2 * inverse_error, 1e-3), range_m + abs(to_walls[ray != 0]).min())
    middle = (near + far + 2 * range_m) / 4 if far > 2 * range_m - near else range_m
    return volume.confine(point + (middle - range_m) * ray), min(max(middle - near, far - middle) / 2, 0.4 * middle)
