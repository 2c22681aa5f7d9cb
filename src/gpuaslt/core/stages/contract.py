"""Stochastic region contraction (Do, Silverman and Yu, 2007), from the best path's cell to its peak.

Each round scores a cloud of points on the pyramids' level that matches its size. The next cloud has their mean and
covariance under the weights exp(k z), for standardised scores z. A review contracts from a source's own place, and then
from the peaks of its archive's map.
"""

import numpy as np

from ..._types import Floats
from ...geometry.vectors import lengths
from ..constants import Fixed, Tuned
from ..matrix import moments, parabola, quadratic, root
from ..model import Model
from ..records import Cloud
from ..region import delay_gradients, delays_of, freedom, hearing_of, nearest_inside
from ..state import State


def contract(model: Model, state: State) -> None:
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
