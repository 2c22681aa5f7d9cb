"""The stages that look for a new source in the sound that no known one explains."""

import numpy as np
from scipy import fft

from ..._types import Floats
from ...geometry.vectors import lengths
from ..constants import Fixed, PoolState, Tuned
from ..correlation import shared_cross
from ..matrix import moments, parabola, quadratic, root
from ..model import Model
from ..records import Cloud
from ..region import confined, delay_gradients, delays_of, freedom, hearing_of, nearest_inside, steer_pairs
from ..state import State


def pyramids(model: Model, state: State) -> None:
    """The whole GCC-PHAT of the unexplained sound, by an inverse FFT, and a pyramid of its sliding maxima.

    Entry i of level j is the highest value around lag i 2^j, so that a search with points far apart cannot step over a
    peak. The widening is that of Grondin and Michaud (2019), at every scale. In a review, the sound is a source's
    archive.
    """
    if not state.reviews and not state.unexplained_variance(model):
        return
    grid, lanes, flat = model.grid, model.sizes.lanes, state.pyramids
    cross = state.archives[state.reviewed_slot] if state.reviews else shared_cross(model, state, state.known)
    correlations = fft.irfft(cross / 2, model.lag_count, norm="forward")
    for level, (pairs, lags, places) in enumerate(grid.level_entries):
        if level:
            last = grid.level_reaches[pairs, level - 1] - 1
            below = grid.level_middles[pairs, level - 1] + np.clip(2 * lags, -last, last) * lanes
            flat[places] = np.maximum(np.maximum(flat[below - lanes], flat[below + lanes]), flat[below])
        else:
            flat[places] = correlations[pairs, lags % model.lag_count]

    # The swept level is copied to `coarse`, after its mean, which is read for points that the pair does not hear.
    swept = np.arange(Fixed.LEVELS) == grid.swept_levels[:, None]
    reaches, middles = grid.level_reaches[swept][:, None], grid.level_middles[swept][:, None]
    rows = state.coarse[1:-1]
    lags = np.arange(rows.shape[1] - 1) - reaches
    rows[:, 1:] = flat[middles + np.minimum(lags, reaches) * lanes] * (lags <= reaches)
    rows[:, :1] = rows[:, 1:].sum(axis=1, keepdims=True) / (2 * reaches + 1)


def sweep(model: Model, state: State) -> None:
    """The SRP-PHAT map (DiBiase, 2000) of the unexplained sound on a coarse grid: P(c) = sum_p R_p(tau_p(c)).

    Each R_p is widened to the delays within a cell, as in the volumetric SRP of Cobos, Marti and Lopez (2011).
    """
    if not state.reviews and not state.unexplained_variance(model):
        return
    blocks = state.map.reshape(len(state.map_sums), -1)
    blocks[:] = 0
    for row, lags in zip(state.coarse[1:], model.grid.cell_lags.swapaxes(0, 1)):
        blocks += row.take(lags, mode="wrap")
    in_grid = blocks * (np.arange(blocks.size) < model.sizes.cells).reshape(blocks.shape)
    state.map_sums[:] = np.column_stack([in_grid.sum(axis=1), (in_grid**2).sum(axis=1)])


def track_before_detect(model: Model, state: State) -> None:
    """Track-before-detect, by dynamic programming (Barniv, 1985): a moving source gathers score as a still one does.

    S(c) <- max(0, kept max(S(c), S(n) - cost) + z(c) - chance), for a cell c, its neighbours n, and the map's score z.
    """
    region, grid, cells = model.region, model.grid, model.sizes.cells
    before, now = state.paths[state.frame % 2, :cells], state.paths[(state.frame + 1) % 2, :cells]
    chance = Tuned.CHANCE_SCORE * model.sizes.search_chance
    variance = 0.0 if state.reviews else state.unexplained_variance(model)
    mean, mean_square = state.map_sums.sum(axis=0) / cells
    spread = np.sqrt(max(Tuned.WIDENED_VARIANCE * variance, Tuned.SIDE_LOBE_VARIANCE * (mean_square - mean**2)))
    scores = (state.map[:cells] - mean) / spread if variance else np.zeros(cells, np.float32)

    # Most cells fall far short of chance, and no path could lift them.
    best_before, hopeful = before.copy(), np.flatnonzero(scores > 0)
    best_before[hopeful] = np.maximum(before[hopeful], before[grid.neighbours[hopeful].T].max(axis=0) - Tuned.STEP_COST)
    now[:] = np.maximum(Tuned.PATH_KEPT * best_before + scores - chance, 0)

    # The last birth has used up the paths around it, and no path leads through a known source.
    alive = np.flatnonzero(now)
    points, (*proposed, squared_radius) = grid.cells[alive], state.last_proposal
    used_up = alive[lengths(points - proposed) ** 2 < squared_radius]
    now[used_up] = np.maximum(scores[used_up] - chance, 0)
    for predicted in state.sources["predicted"][state.slots[:-1]]:
        now[alive[lengths(points - predicted) < max(region.head, Tuned.TAKEN_CELLS * region.cell_size)]] = 0

    blocks = np.pad(now * (scores > chance), (0, len(state.map) - cells)).reshape(len(state.best_cells), -1)
    best, best_cells = blocks.max(axis=1), blocks.argmax(axis=1) + np.arange(0, blocks.size, blocks.shape[1])
    state.best_cells[:] = np.column_stack([best, best_cells * (best > 0)])


def contract(model: Model, state: State) -> None:
    """Stochastic region contraction (Do, Silverman and Yu, 2007), from the best path's cell to its peak.

    Each round scores a cloud of points on the pyramids' level that matches its size. The next cloud has their mean and
    covariance under the weights exp(k z), for standardised scores z. A review contracts from a source's own place, and
    then from the peaks of its archive's map.
    """
    region, cells = model.region, model.grid.cells
    best_path, cell = state.best_cells[state.best_cells[:, 0].argmax()]
    start = state.sources["stationary_point"][state.reviewed_slot] if state.reviews else cells[int(cell)]
    proposes = best_path > Tuned.BIRTH_SCORE * model.sizes.search_chance
    state.last_proposal[:] = *start, proposes * (Tuned.USED_CELLS * region.cell_size) ** 2
    if not state.reviews:
        unsearched = Cloud(start, np.zeros((3, 3)), 0.0)
        state.clouds[0] = (
            _contracted(model, state, start, Tuned.CELL_CLOUD * region.cell_size) if proposes else unsearched
        )
        return
    state.clouds[0] = _contracted(model, state, start, Tuned.SOURCE_CLOUD * region.head)
    heights = state.map[: len(cells)].copy()
    for attempt in range(1, Fixed.REVIEW_STARTS):
        start = cells[heights.argmax()]
        heights[lengths(cells - start) <= Tuned.USED_CELLS * region.cell_size] = -np.inf
        state.clouds[attempt] = _contracted(model, state, start, Tuned.CELL_CLOUD * region.cell_size)


def _contracted(model: Model, state: State, start: Floats, size: float) -> Cloud:
    cloud = Cloud(start, freedom(model.region, start) * size**2, 0.0)
    for count in range(model.sizes.rounds + Fixed.REVIEW_ROUNDS * state.reviews):
        offsets = (
            model.noise_for(state.frame, 0, Fixed.ROUND_POINTS, count * Fixed.ROUND_POINTS) @ root(cloud.covariance).T
        )
        offsets[0] = 0
        points = nearest_inside(model.region, cloud.centre + offsets).astype(np.float32)
        scores = _scores(model, state, cloud, points)
        weights = np.exp(Tuned.SELECTION * (scores - scores.mean()) / np.sqrt(scores.var() + 1e-30))
        centre, covariance = moments(points, weights)
        covariance = Tuned.CLOUD_KEPT * cloud.covariance + (1 - Tuned.CLOUD_KEPT) * covariance
        cloud = Cloud(nearest_inside(model.region, centre), covariance, scores.max())
    return cloud


def _scores(model: Model, state: State, cloud: Cloud, points: Floats) -> Floats:
    """Each pair reads the level whose entries lie as far apart as its delays spread over the cloud."""
    sizes, grid, pairs = model.sizes, model.grid, np.arange(model.sizes.pair_count)
    variances = quadratic(cloud.covariance, delay_gradients(model, cloud.centre)) / sizes.lag_m**2
    levels = np.maximum(np.searchsorted(4.0 ** np.arange(1, Fixed.LEVELS), variances), grid.finest_levels)
    reaches, middles = grid.level_reaches[pairs, levels], grid.level_middles[pairs, levels]
    from_start = np.clip(delays_of(model, points) / (sizes.lag_m * 2.0**levels) + reaches, 1, 2 * reaches - 1)
    nearest = np.floor(from_start + 0.5)
    at = middles + (nearest.astype(int) - reaches) * sizes.lanes
    before, middle, after = (state.pyramids[at + shift * sizes.lanes] for shift in (-1, 0, 1))
    return parabola(before, middle, after, from_start - nearest) @ hearing_of(model, cloud.centre)


def birth(model: Model, state: State) -> None:
    """Track initiation: a new source is made of the contracted cloud, unless a known one is there.

    In a review, the highest of the clouds must clearly beat the first, which started from the reviewed source's own
    place. The others are rival hypotheses, as in multiple hypothesis tracking (Reid, 1979). Each adds o d d^T to the
    covariance, where d is its offset, and o are its odds, which fall steeply with its shortfall from the highest.
    """
    region, heights = model.region, state.clouds["height"]
    contest = np.array([(1 + Tuned.REVIEW_MARGIN) * heights[0], *heights[1:]])
    best = int(contest.argmax()) if state.reviews else 0
    live = best > 0 if state.reviews else state.last_proposal[3] > 0

    centre, source = confined(region, state.clouds["centre"][best]), state.sources[state.slots[-1]]
    live &= (lengths(state.sources["predicted"][state.slots[:-1]] - centre) >= Tuned.BIRTH_HEADS * region.head).all()
    source["live"], source["pooled"], source["rival_covariance"] = live, PoolState.NO_POOL, 0
    source["predicted"] = source["stationary_point"] = centre
    if state.reviews:
        peaks = confined(region, state.clouds["centre"])
        rivals = _rival_covariance(model, peaks, centre if live else peaks[0], heights, contest.max())
        source["rival_covariance"] = state.sources["rival_covariance"][state.reviewed_slot] = rivals
    for field in "presence", "power", "power_weight":
        source[field] = state.sources[field][state.reviewed_slot] if state.reviews else 0
    source["moving_prior"], source["coherence"] = Tuned.FIRST_MOVING, Tuned.FIRST_COHERENCE
    if live:
        _scatter_particles(model, state, centre, state.clouds["covariance"][best])


def _rival_covariance(model: Model, peaks: Floats, kept: Floats, heights: Floats, highest: float) -> Floats:
    shortfalls = (highest - heights) / (Tuned.RIVAL_SHORTFALL * abs(highest) + 1e-9)
    odds = np.exp(-(np.minimum(shortfalls, 2.5) ** 4))
    # A point whose delays differ by far less than half a wavelength lies on the same lobe, which the fit covers.
    slips = (
        np.mean((delays_of(model, peaks) - delays_of(model, kept)) ** 2, axis=1) / (model.region.wavelength / 2) ** 2
    )
    offsets = peaks - kept
    return offsets.T * (odds * slips**2 / (1 + slips**2)) @ offsets / (odds.max() + 1)


def _scatter_particles(model: Model, state: State, centre: Floats, covariance: Floats) -> None:
    region, count, slot = model.region, model.sizes.particles, state.slots[-1]
    steer_pairs(model, state.steerings[slot], centre, np.zeros(3), np.zeros((3, 3)))
    state.steerings[slot]["offset"] = 0
    free = freedom(region, centre)
    offsets = (
        model.noise_for(state.frame, 1, count) @ root(covariance + free * (Tuned.SOURCE_CLOUD * region.head) ** 2).T
    )
    velocities = model.noise_for(state.frame, 2, count) * region.speed @ free
    offsets[0] = velocities[0] = 0  # the first particle is the stationary mode
    state.particles[slot] = np.hstack([confined(region, centre + offsets), velocities]).T
