"""A particle swarm on the response. The whole swarm is scored in one call."""

from dataclasses import dataclass

import numpy as np
from scipy.spatial import KDTree

from ..._types import Estimate, Floats, Ints
from ...geometry.vectors import highest, lengths, unit
from ...io.read.options import choice, number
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


class Pso(SwarmSearch):
    """Particle swarm optimisation, as Hughes applies it to the steered response. One source."""

    Options = SwarmOptions

    def propose(self, hints: list[Estimate]) -> tuple[Floats, Floats]:
        swarm = self.scatter(hints)
        for iteration in range(self._swarming.iterations):
            self.fly(swarm, swarm.best[swarm.champion()], iteration)
        return swarm.best[[swarm.champion()]], swarm.best_scores[[swarm.champion()]]


GAP, SPACING = 0.02, 0.3  # of the region: a scout goes at least the first, plus a normal multiple of the second
GREEDY_POINTS, GREEDY_STEPS_M = 24, (0.04, 0.02, 0.01, 0.005)  # a step; from the width of a peak to a tenth of it


class Locust(SwarmSearch):
    """Chen's locust swarm, as in Hughes: a swarm devours one optimum, and scouts sent out from it start the next."""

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


SETTLED_STEPS = 3  # without a better score
ALONE = -1


class NichePso(SwarmSearch):
    """NichePSO (Brits and others), as in Hughes: particles search alone, and a sub-swarm forms wherever one settles."""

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


class Wosp(SwarmSearch):
    """Hendtlass' waves of swarm particles, as in Hughes: particles that come too close are flung out into the next
    wave.
    """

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
