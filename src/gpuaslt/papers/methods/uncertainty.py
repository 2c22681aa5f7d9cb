"""How far off a peak may be, from its height, its sharpness and the geometry."""

import math

import numpy as np

from ..._types import Floats, Observation, Response
from ...geometry.space import FIXED_COVARIANCE, Volume
from ...geometry.vectors import lengths
from ..response.chance import ChanceLevel
from .peak import MeasuredPeak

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
