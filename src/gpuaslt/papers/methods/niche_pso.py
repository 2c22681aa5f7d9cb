"""NichePSO (Brits and others), as in Hughes: particles search alone, and a sub-swarm forms wherever one settles."""

from dataclasses import dataclass

import numpy as np

from ..._types import Estimate, Floats, Ints
from ...formats.options import number
from ...geometry.vectors import highest, lengths
from ..response.frontend import SearchSetup
from .swarm import Swarm, SwarmOptions, SwarmSearch

SETTLED_STEPS = 3  # without a better score
ALONE = -1


class NichePso(SwarmSearch):
    @dataclass(frozen=True)
    class Options(SwarmOptions):
        particles: int = number(400, 4, 5000)
        radius_m: float = number(0.4, 0.001, 100.0)  # the most that a niche reaches: unbounded, one swallows the rest

    def __init__(self, setup: SearchSetup, options: Options) -> None:
        super().__init__(setup, options)
        self._radius_m = options.radius_m

    def propose(self, hints: list[Estimate]) -> tuple[Floats, Floats]:
        swarm = self.scatter(hints)
        leaders, stalled = np.full(len(swarm.points), ALONE), np.zeros(len(swarm.points), int)
        for iteration in range(self._swarming.iterations):
            before = swarm.best_scores.copy()
            self.fly(swarm, np.where(leaders[:, None] == ALONE, swarm.points, swarm.best[leaders]), iteration)
            stalled = np.where(swarm.best_scores > before, 0, stalled + 1)
            leaders = self._regroup(swarm, (leaders != ALONE) | (stalled >= SETTLED_STEPS))
        found = np.union1d(leaders[leaders != ALONE], [swarm.champion()])
        found = found[highest(swarm.best_scores[found], 2 * self._most)]
        return swarm.best[found], swarm.best_scores[found]

    def _regroup(self, swarm: Swarm, settled: Floats) -> Ints:
        """Each particle's leader. The better of two niches that meet takes the other, and any particle that enters."""
        leaders, settled = np.full(len(settled), ALONE), np.flatnonzero(settled)
        for leader in settled[np.argsort(-swarm.best_scores[settled], kind="stable")]:
            if leaders[leader] == ALONE:
                leaders[(leaders == ALONE) & (lengths(swarm.best - swarm.best[leader]) < self._radius_m)] = leader
        return leaders
