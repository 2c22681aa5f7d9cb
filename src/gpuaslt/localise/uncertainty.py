"""How far off a peak may be, from its height, its sharpness and the geometry."""

import numpy as np

from ..arrays import Floats
from ..geometry.space import FIXED_VARIANCE, Volume
from ..observation import Observation, Response
from ..response.chance import Odds
from .contraction import Summit

# Noise at a peak, as a multiple of chance, and as a share of the peak: early reflections grow with their source.
CHANCE_NOISE = 1.3
ECHO_NOISE = 0.04
# Microphones far apart each have their own wall behind them, which shifts their delays by a few millimetres.
WALL_ERROR_M, FAR_APART_M = 2.5e-3, 3.0
FLATTEST = 0.05  # of the curvature that a source in every weighted bin would give
OUTSIDE = 4.0  # standard deviations beyond the region, at which a peak is no source in it
OUTSIDE_M = 0.1


def path_error_m(score: Floats | float, curvature: Floats | float, chance_std: Floats, wavenumber: Floats) -> Floats:
    """The slope that noise has at a peak, over the peak's curvature."""
    noise = np.hypot(CHANCE_NOISE * chance_std, ECHO_NOISE * score) * np.maximum(1 - score, 0.05)
    return noise * wavenumber / (np.maximum(curvature, FLATTEST * score * wavenumber**2) + 1e-9)


def observe(summit: Summit, odds: Odds, volume: Volume, response: Response | None = None,
            share: float = 1.0) -> Observation | None:
    """None for a peak that lies clearly outside the volume."""
    score = min(summit.score, 1.0)
    curvature = max(summit.curvature, FLATTEST * score * float(odds.wavenumber) ** 2) + 1e-9
    path_m = float(np.hypot(path_error_m(score, curvature, odds.std / share**0.5, odds.wavenumber),
                            WALL_ERROR_M * min(odds.baseline_m / FAR_APART_M, 1) ** 2))
    covariance = covariance_of(summit.axes.directions, summit.axes.gains / path_m, volume)
    if summit.shortfall is not None:
        covariance += np.outer(summit.shortfall, summit.shortfall)
    point = volume.fold(summit.point)
    inside = volume.pull_in(point, covariance)
    moved = inside - point
    if moved @ moved > OUTSIDE_M**2 and moved @ np.linalg.solve(covariance, moved) > OUTSIDE**2:
        return None
    gain = 1 / (curvature * path_m**2)
    return Observation(inside, covariance, score, float(odds.significance(score)) * share**0.5,
                       None if response is None else lambda points: gain * response(points))


def covariance_of(directions: Floats, precisions: Floats, volume: Volume) -> Floats:
    variances = 1 / (precisions**2 + (2 / volume.size.max()) ** 2)
    return directions.T * variances @ directions + FIXED_VARIANCE * np.eye(3)
