"""From the peaks of a frame's snapshots to directions with an uncertainty."""

import math
from dataclasses import dataclass

import numpy as np

from ..._types import Floats, Observation
from ...geometry.space import RADIAL_VARIANCE
from ...geometry.vectors import unit
from ..response.frontend import FrameSpectra, SearchSetup
from ..response.pairs import ChanceLevel
from .method import sphere_of
from .peak import path_error_m

FAINTEST = 0.55  # of the threshold: a peak below this is not pooled
SAME_SOURCE_RAD = 1.0  # of phase, at the weights' mean wavenumber
BEAM_RAD = 2.5  # of phase, within which two sources are not told apart
WIDEST_POOL_RAD = 0.26  # 15 degrees: peaks further apart are two, however broad the beam
LEAST_ERROR_RAD = 0.012  # the bias of reflections, which no number of snapshots removes
COMMON_RAD, STEADY_RISE = 0.25, 3.5  # of phase, that is no delay; times the floor, that noise stays under
_IDENTITY = np.eye(3)


@dataclass(frozen=True, slots=True)
class Peak:
    snapshot: int
    direction: list[float]
    score: float
    significance: float
    curvature: float  # how fast the score falls, per square metre of path difference


class PeakPool:
    """A frame has a few dozen peaks at most, for which plain floats are quicker than arrays."""

    def __init__(self, setup: SearchSetup, threshold: float) -> None:
        self._sphere, self._threshold, self.faintest = sphere_of(setup), threshold, FAINTEST * threshold
        # A change d of direction changes the pairs' path differences by a mean square of d S d, or |d root|^2.
        self._sensitivity = 2 * np.cov(setup.array.positions.T)
        squares, axes = np.linalg.eigh(self._sensitivity)
        self._root, self._width_m = axes * np.sqrt(abs(squares)), math.sqrt(squares.sum() / 2)

    def observations(
        self, peaks: list[Peak], chance_level: list[ChanceLevel], frame: FrameSpectra
    ) -> list[Observation]:
        peaks = sorted(
            (peak for peak in peaks if peak.significance > self.faintest), key=lambda peak: -peak.significance
        )
        if not peaks:
            return []
        wavenumber = sum(one.wavenumber for one in chance_level) / len(chance_level)
        directions = self._sphere.fold(np.array([peak.direction for peak in peaks]))
        points, phases = directions.tolist(), (directions @ self._root * wavenumber).tolist()
        left, pools = list(range(len(peaks))), []
        # A flat array sees noise common to all channels as a source dead ahead. A real one there must come and go.
        if undelayed := [at for at in left if math.hypot(*phases[at]) < COMMON_RAD]:
            rise = frame.rise()
            left = [at for at in left if at not in undelayed or rise[peaks[at].snapshot] > STEADY_RISE]
        while left:
            members = [
                at
                for at in left
                if math.dist(phases[at], phases[left[0]]) < SAME_SOURCE_RAD
                and math.dist(points[at], points[left[0]]) < WIDEST_POOL_RAD
            ]
            left, evidence = (
                [at for at in left if at not in members],
                [peaks[at].significance ** 2 - self.faintest**2 for at in members],
            )
            # Snapshots overlap by half, so each further one adds half of what it knows.
            if (significance := math.sqrt(self.faintest**2 + (sum(evidence) + evidence[0]) / 2)) >= self._threshold:
                pools.append((members, significance))
        return self._observe(
            peaks, directions, pools, chance_level, min(BEAM_RAD / self._width_m / wavenumber, WIDEST_POOL_RAD)
        )

    def _observe(
        self,
        peaks: list[Peak],
        directions: Floats,
        pools: list[tuple[list[int], float]],
        chance_level: list[ChanceLevel],
        blur: float,
    ) -> list[Observation]:
        if not pools:
            return []
        precisions = [
            [
                path_error_m(min(peak.score, 1), peak.curvature, chance_level[peak.snapshot]) ** -2
                if at in members
                else 0.0
                for at, peak in enumerate(peaks)
            ]
            for members, _ in pools
        ]
        pooled = unit(np.array(precisions) @ directions)
        covariances = self._covariances(pooled, np.array([(sum(row) + max(row)) / 2 for row in precisions]))
        return [
            Observation(direction, covariance, min(max(peaks[at].score for at in members), 1), significance, blur=blur)
            for direction, covariance, (members, significance) in zip(pooled, covariances, pools)
            if self._sphere.filters is None or self._sphere.contains(direction)
        ]

    def _covariances(self, directions: Floats, precisions: Floats) -> Floats:
        radial = directions[:, :, None] * directions[:, None]
        across = _IDENTITY - radial
        information = across @ self._sensitivity @ across * precisions[:, None, None]
        # Near its own plane a flat array's error stops growing, at about the root of the error it has elsewhere.
        information += np.sqrt(information.trace(axis1=1, axis2=2) / 4)[:, None, None] * across + _IDENTITY
        return np.linalg.inv(information) + LEAST_ERROR_RAD**2 * across + (RADIAL_VARIANCE - 1) * radial
