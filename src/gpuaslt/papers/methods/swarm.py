"""A particle swarm on the response. The whole swarm is scored in one call."""

from dataclasses import dataclass

import numpy as np

from ..._types import Estimate, Floats, Ints
from ...formats.options import choice, number
from ..response.frontend import SearchSetup
from .search import Search, SearchOptions

# The share of its velocity that a particle keeps, and the pull of its own best and of its leader's.
FORMS = {"trelea-1": (0.6, 1.7), "trelea-2": (0.729, 1.494), "clerc": (0.7298, 0.7298 * 2.05), "inertia": (0.9, 2.0)}
LAST_INERTIA = 0.4  # the share of its velocity that a particle keeps at the end, in the inertia form
FASTEST = 0.5  # of the region, in a step


@dataclass(frozen=True)
class SwarmOptions(SearchOptions):
    particles: int = number(300, 4, 100_000)
    iterations: int = number(24, 1, 10_000)
    form: str = choice(*FORMS)
    boundary: str = choice("reflect", "absorb", "wrap", "invisible")
    height_m: float | None = number(None, -1e4, 1e4)  # start around this height, not all over the region
    height_spread_m: float = number(0.25, 0.0, 100.0)


@dataclass(eq=False)
class Swarm:
    points: Floats
    velocities: Floats
    best: Floats
    best_scores: Floats

    def champion(self, members: Ints | None = None) -> int:
        return int(self.best_scores.argmax() if members is None else members[self.best_scores[members].argmax()])


class SwarmSearch(Search):
    def __init__(self, setup: SearchSetup, options: SwarmOptions) -> None:
        super().__init__(setup, options)
        self._swarming, self._most = options, setup.max_sources
        self.height_m = None if options.height_m is None else options.height_m - setup.origin[2]

    def scatter(self, hints: list[Estimate]) -> Swarm:
        options, volume = self._swarming, self.volume
        points = volume.sample(self.rng, options.particles)
        if self.height_m is not None:
            points[:, 2] = self.rng.normal(self.height_m, options.height_spread_m, len(points))
        velocities = self.rng.uniform(-0.1, 0.1, points.shape) * volume.size
        return self.release(self.near_tracks(hints, volume.confine(points)), velocities)

    def release(self, points: Floats, velocities: Floats) -> Swarm:
        return Swarm(points, velocities, points.copy(), self.response(points))

    def fly(self, swarm: Swarm, leaders: Floats, iteration: int) -> None:
        """One step, toward each particle's own best and its row of `leaders`."""
        options, (kept, pull) = self._swarming, FORMS[self._swarming.form]
        if options.form == "inertia":
            kept += (LAST_INERTIA - kept) * iteration / options.iterations
        own, social = pull * self.rng.random((2, *swarm.points.shape))
        velocities = kept * swarm.velocities + own * (swarm.best - swarm.points) + social * (leaders - swarm.points)
        swarm.velocities = np.clip(velocities, -FASTEST * self.volume.size, FASTEST * self.volume.size)
        swarm.points = swarm.points + swarm.velocities
        self._bound(swarm)
        inside = np.flatnonzero(self.volume.contains(swarm.points))
        if len(inside):
            scores = self.response(swarm.points[inside])
            better = scores > swarm.best_scores[inside]
            swarm.best[inside[better]], swarm.best_scores[inside[better]] = swarm.points[inside[better]], scores[better]

    def _bound(self, swarm: Swarm) -> None:
        """Past an invisible wall a particle flies on, unscored, until it is pulled back."""
        volume, rule = self.volume, self._swarming.boundary
        confined = volume.confine(swarm.points)
        if rule == "wrap":
            swarm.points = volume.low + (swarm.points - volume.low) % np.maximum(volume.size, 1e-12) * volume.free
        elif rule != "invisible":
            swarm.velocities[confined != swarm.points] *= -1 if rule == "reflect" else 0
            swarm.points = 2 * confined - swarm.points if rule == "reflect" else confined
