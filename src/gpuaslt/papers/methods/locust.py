"""Chen's locust swarm, as in Hughes: a swarm devours one optimum, and scouts sent out from it start the next swarm."""

from dataclasses import dataclass

import numpy as np

from ..._types import Estimate, Floats
from ...formats.options import number
from ...geometry.vectors import highest, lengths
from ..response.frontend import SearchSetup
from .swarm import Swarm, SwarmOptions, SwarmSearch

GAP, SPACING = 0.02, 0.3  # of the region: a scout goes at least the first, plus a normal multiple of the second
GREEDY_POINTS, GREEDY_STEPS_M = 24, (0.04, 0.02, 0.01, 0.005)  # a step; from the width of a peak to a tenth of it


class Locust(SwarmSearch):
    @dataclass(frozen=True)
    class Options(SwarmOptions):
        particles: int = number(24, 4, 100_000)
        iterations: int = number(12, 1, 10_000)  # in a phase
        phases: int = number(6, 1, 100)
        scouts: int = number(1500, 4, 1_000_000)
        separation_m: float = number(0.3, 0.0, 100.0)  # around an optimum, where nothing is left to eat

    def __init__(self, setup: SearchSetup, options: Options) -> None:
        super().__init__(setup, options)
        self._options = options

    def propose(self, hints: list[Estimate]) -> tuple[Floats, Floats]:
        optima = np.zeros((0, 3))
        for _ in range(self._options.phases):
            swarm = self._scout(optima, hints)
            for iteration in range(self._options.iterations):
                self.fly(swarm, swarm.best[swarm.champion()], iteration)
            optima = np.vstack([optima, swarm.best[swarm.champion()]])
        return self._climb(optima)

    def _scout(self, optima: Floats, hints: list[Estimate]) -> Swarm:
        """The best scouts become the swarm, still flying away from the last optimum."""
        options, volume = self._options, self.volume
        scouts = volume.sample(self.rng, options.scouts)
        origins = optima[-1] if len(optima) else scouts
        if len(optima):
            steps = self.rng.standard_normal(scouts.shape)
            moved = origins + np.sign(steps) * (GAP + SPACING * abs(steps)) * volume.size
            scouts = np.where((moved >= volume.low) & (moved <= volume.high), moved, scouts)
        if self.height_m is not None:
            scouts[:, 2] = self.rng.normal(self.height_m, options.height_spread_m, len(scouts))
        scouts = self.near_tracks(hints, volume.confine(scouts))
        scores = self.response(scouts)
        scores[(lengths(scouts[:, None] - optima) < options.separation_m).any(axis=1)] = -1
        best = highest(scores, options.particles)
        return Swarm(scouts[best], 0.1 * (scouts - origins)[best], scouts[best], scores[best])

    def _climb(self, optima: Floats) -> tuple[Floats, Floats]:
        """A greedy local search around all the optima at once."""
        rows = np.arange(len(optima))
        for step_m in GREEDY_STEPS_M:
            offsets = self.rng.normal(0, step_m, (len(optima), GREEDY_POINTS, 3))
            offsets[:, 0] = 0
            points = self.volume.confine(optima[:, None] + offsets)
            scores = self.response(points.reshape(-1, 3)).reshape(len(optima), -1)
            optima = points[rows, scores.argmax(axis=1)]
        return optima, scores.max(axis=1)
