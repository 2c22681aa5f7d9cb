"""Hendtlass' waves of swarm particles, as in Hughes: particles that come too close are flung out into the next wave."""

from dataclasses import dataclass

import numpy as np
from scipy.spatial import KDTree

from ..._types import Estimate, Floats
from ...formats.options import number
from ...geometry.vectors import highest, lengths, unit
from ..response.frontend import SearchSetup
from .swarm import SwarmOptions, SwarmSearch


class Wosp(SwarmSearch):
    @dataclass(frozen=True)
    class Options(SwarmOptions):
        particles: int = number(150, 4, 5000)
        iterations: int = number(80, 1, 10_000)
        close_m: float = number(0.02, 1e-4, 10.0)  # at which two particles of a wave repel
        scale_m: float = number(0.4, 0.001, 100.0)  # within which a particle flees the place that it was flung from

    def __init__(self, setup: SearchSetup, options: Options) -> None:
        super().__init__(setup, options)
        self._options = options

    def propose(self, hints: list[Estimate]) -> tuple[Floats, Floats]:
        options, swarm, volume = self._options, self.scatter(hints), self.volume
        waves, origins = np.zeros(options.particles, int), np.full((options.particles, 3), np.inf)
        optima: dict[int, tuple[float, Floats]] = {}
        for iteration in range(options.iterations):
            leaders = swarm.points.copy()
            for wave in np.unique(waves).tolist():
                champion = swarm.champion(np.flatnonzero(waves == wave))
                if swarm.best_scores[champion] > optima.get(wave, (-np.inf,))[0]:
                    optima[wave] = swarm.best_scores[champion], swarm.best[champion].copy()
                if wave in optima:
                    leaders[waves == wave] = optima[wave][1]
            self.fly(swarm, leaders, iteration)
            # Waves lie apart along a fourth axis, so that only particles of one wave meet.
            meeting = KDTree(np.column_stack([swarm.points, 100.0 * waves])).query_pairs(
                options.close_m, output_type="ndarray"
            )
            flung = np.unique(meeting[:, 1])
            waves[flung], origins[flung] = waves[flung] + 1, swarm.points[flung]
            swarm.velocities[flung] = unit(self.rng.standard_normal((len(flung), 3)) * volume.free) * volume.size / 2
            # A particle remembers nothing near its origin, nor near what an earlier wave has found.
            fleeing = lengths(swarm.best - origins) < options.scale_m
            for wave, (_, point) in optima.items():
                fleeing |= (waves > wave) & (lengths(swarm.best - point) < options.scale_m)
            swarm.best_scores[fleeing] = -np.inf
            swarm.best[fleeing] = volume.sample(self.rng, int(fleeing.sum()))
        scores, points = map(np.array, zip(*optima.values()))
        best = highest(scores, 2 * self._most)
        return points[best], scores[best]
