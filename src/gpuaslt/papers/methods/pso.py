"""Particle swarm optimisation, as Hughes applies it to the steered response. One source."""

from ..._types import Estimate, Floats
from .swarm import SwarmOptions, SwarmSearch


class Pso(SwarmSearch):
    Options = SwarmOptions

    def propose(self, hints: list[Estimate]) -> tuple[Floats, Floats]:
        swarm = self.scatter(hints)
        for iteration in range(self._swarming.iterations):
            self.fly(swarm, swarm.best[swarm.champion()], iteration)
        return swarm.best[[swarm.champion()]], swarm.best_scores[[swarm.champion()]]
