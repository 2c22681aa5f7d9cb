"""Positions from nodes that give only directions."""

from collections import deque
from dataclasses import dataclass, replace

import numpy as np

from ..._types import Estimate, Floats, Observation
from ...geometry.space import FIXED_COVARIANCE, Volume
from ...geometry.vectors import lengths
from .report import Report

GATE = 12.0  # squared standard deviations
TOGETHER_S = 0.25  # within which two nodes' bearings may be of the same sound
NEAREST_M = 0.2  # to an array: nearer crossings are artefacts of its own position
WORST_M = 0.7  # the error past which a crossing is no position
OUTSIDE_M = 0.3  # by which the error of two bearings may put a talker beyond the walls


@dataclass(frozen=True, eq=False)
class _Ray:
    time: float
    node: str
    origin: Floats
    bearing: Observation

    def range_to(self, point: Floats) -> float:
        return max(float((point - self.origin) @ self.bearing.point), NEAREST_M)

    def at(self, range_m: float, along_m: float) -> Observation:
        """The bearing as a position that is `along_m` uncertain in range."""
        direction = self.bearing.point
        across = np.eye(3) - np.outer(direction, direction)
        covariance = range_m**2 * across @ self.bearing.covariance @ across + along_m**2 * np.outer(
            direction, direction
        )
        return replace(self.bearing, point=self.origin + range_m * direction, covariance=covariance + FIXED_COVARIANCE)


class Triangulator:
    """A bearing on which a track lies corrects that track. Any other is crossed with those of other nodes."""

    def __init__(self, volume: Volume) -> None:
        self._volume, self._unexplained, self._along_m = (
            volume,
            deque[_Ray](maxlen=256),
            3 * float(lengths(volume.size)),
        )

    def positions(self, report: Report, tracks: list[Estimate]) -> list[Observation]:
        others = [
            ray for ray in self._unexplained if ray.node != report.node and abs(ray.time - report.time) < TOGETHER_S
        ]
        found = []
        for bearing in report.bearings:
            ray = _Ray(report.time, report.node, report.centre, bearing)
            fits = [self._on_track(ray, track) for track in tracks if track.id]
            if min((misfit for misfit, _ in fits), default=GATE) >= GATE:
                self._unexplained.append(ray)
                # In a plane, one bearing from above it is enough.
                fits = [self._crossing([ray, other]) for other in others] + [self._crossing([ray])]
            misfit, observation = min(fits, key=lambda fit: fit[0])
            found += [observation] * (misfit < GATE)
        return found

    def _on_track(self, ray: _Ray, track: Estimate) -> tuple[float, Observation]:
        observation = ray.at(ray.range_to(track.point), self._along_m)
        miss = observation.point - track.point
        return float(miss @ np.linalg.solve(observation.covariance + track.covariance, miss)), observation

    def _crossing(self, rays: list[_Ray]) -> tuple[float, Observation]:
        volume = self._volume
        point = (volume.low + volume.high) / 2
        for _ in range(3):
            parts = [ray.at(ray.range_to(point), self._along_m) for ray in rays]
            weights, misses = (
                np.linalg.inv([one.covariance for one in parts]),
                np.array([one.point - point for one in parts]),
            )
            covariance = (
                volume.basis.T @ np.linalg.inv(volume.basis @ weights.sum(axis=0) @ volume.basis.T) @ volume.basis
            )
            step = covariance @ (weights @ misses[..., None]).sum(axis=0)[:, 0]
            point, misses = point + step, misses - step
        usable = (
            covariance.trace() < WORST_M**2
            and volume.contains(point, OUTSIDE_M)
            and all(ray.range_to(point) > NEAREST_M for ray in rays)
        )
        misfit = float(np.vecdot(misses, (weights @ misses[..., None])[..., 0]).sum()) + GATE / 2 * (len(rays) == 1)
        return misfit if usable else np.inf, replace(
            rays[0].bearing,
            point=volume.confine(point),
            covariance=covariance + FIXED_COVARIANCE,
            significance=min(ray.bearing.significance for ray in rays),
        )
