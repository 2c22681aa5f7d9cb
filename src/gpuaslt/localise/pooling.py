"""From the peaks of a frame's snapshots to directions with an uncertainty."""

from dataclasses import dataclass

import numpy as np

from ..arrays import Floats, lengths, unit
from ..geometry.space import RADIAL_VARIANCE
from ..observation import Observation
from ..response.chance import Odds
from ..response.frontend import Setup, Sound
from .method import sphere_of
from .uncertainty import path_error_m

FAINTEST = 0.55  # of the threshold: a peak below this is not pooled
SAME_SOURCE_RAD = 1.0  # of phase, at the weights' mean wavenumber
BEAM_RAD = 2.5  # of phase, within which two sources are not told apart
WIDEST_POOL_RAD = 0.26
LEAST_ERROR_RAD = 0.012
COMMON_RAD, STEADY_RISE = 0.25, 3.5


@dataclass(frozen=True, slots=True)
class Peaks:
    directions: Floats  # (snapshots, peaks, 3)
    scores: Floats  # (snapshots, peaks)
    significance: Floats
    curvatures: Floats  # how fast the score falls, per square metre of path difference


class PeakPool:
    def __init__(self, setup: Setup, threshold: float) -> None:
        self._sphere, self._threshold = sphere_of(setup), threshold
        # A change d of direction changes the pairs' path differences by a mean square of d S d.
        self._sensitivity = 2 * np.cov(setup.array.positions.T)

    def observations(self, peaks: Peaks, odds: Odds, sound: Sound) -> list[Observation]:
        faintest = FAINTEST * self._threshold
        metric = self._sensitivity * float(np.mean(odds.wavenumber)) ** 2
        rows, columns = np.nonzero((peaks.significance > faintest) & ~self._common(peaks, metric, sound))
        order = np.argsort(-peaks.significance[rows, columns], kind="stable")
        rows, columns = rows[order], columns[order]
        directions = self._sphere.fold(peaks.directions[rows, columns])
        scores, significance = np.minimum(peaks.scores[rows, columns], 1), peaks.significance[rows, columns]
        precisions = path_error_m(scores, peaks.curvatures[rows, columns], odds.std[rows], odds.wavenumber[rows]) ** -2
        apart = directions[:, None] - directions
        near = (np.vecdot(apart @ metric, apart) < SAME_SOURCE_RAD**2) & (lengths(apart) < WIDEST_POOL_RAD)
        blur = min(BEAM_RAD / float(np.sqrt(metric.trace() / 2)), WIDEST_POOL_RAD)
        left, found = np.ones(len(rows), bool), []
        for strongest in range(len(rows)):
            if not left[strongest]:
                continue
            members = near[strongest] & left
            left &= ~members
            evidence, precision = significance[members] ** 2 - faintest**2, precisions[members]
            # Snapshots overlap by half, so each further one adds half of what it knows.
            pooled = float(np.sqrt(faintest**2 + (evidence.sum() + evidence[0]) / 2))
            direction = unit(precision @ directions[members])
            if pooled >= self._threshold and self._sphere.contains(direction):
                covariance = self._covariance(direction, (precision.sum() + precision.max()) / 2)
                found.append(Observation(direction, covariance, float(scores[members].max()), pooled, blur=blur))
        return found

    def _common(self, peaks: Peaks, metric: Floats, sound: Sound) -> Floats:
        """A flat array sees noise common to all channels as a source dead ahead. A real one there must come and go."""
        undelayed = np.vecdot(peaks.directions @ metric, peaks.directions) < COMMON_RAD**2
        if not undelayed.any():
            return undelayed
        return undelayed & (sound.rise() < STEADY_RISE)[:, None]

    def _covariance(self, direction: Floats, precision: float) -> Floats:
        across = np.eye(3) - np.outer(direction, direction)
        information = across @ self._sensitivity @ across * precision
        # Near its own plane a flat array's error stops growing, at about the root of the error it has elsewhere.
        information += np.sqrt(information.trace()) / 2 * across + np.eye(3)
        return across @ (np.linalg.inv(information) + LEAST_ERROR_RAD**2 * np.eye(3)) @ across + (
            RADIAL_VARIANCE * np.outer(direction, direction))
