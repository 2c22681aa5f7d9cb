"""Region contraction from the best path's cell to its peak.

Each round scores a cloud of points on the pyramids' level that matches its size, and draws the next cloud around the
best of them. A review contracts from a source's own seat, and then from the peaks of its archive's map.
"""

import numpy as np

from ..._types import Floats
from ...geometry.vectors import lengths
from ..grid import LEVELS
from ..matrix import moments, quadratic, root
from ..model import Model
from ..records import Cloud
from ..region import delay_gradients, delays_of, freedom, hearing_of, nearest_inside
from ..state import REVIEW_STARTS, State

BIRTH_SCORE = 2.0  # of a path, from which a source is born
SELECTION = 2.5  # the log of a point's weight in the next cloud, for each standard deviation of its score
CLOUD_KEPT = 0.2  # of a cloud's covariance, so that it cannot collapse in one round
USED_CELLS = 1.8  # the radius that one contraction covers
SEAT_CLOUD = 0.125  # of a head: the size of the cloud at a seat

# Sizes.
ROUND_POINTS = 64


def contract(model: Model, state: State) -> None:
    region, cells = model.region, model.grid.cells
    best_path, cell = state.best_cells[state.best_cells[:, 0].argmax()]
    start = state.sources["seat"][state.reviewed_slot] if state.reviews else cells[int(cell)]
    proposes = best_path > BIRTH_SCORE
    state.last_proposal[:] = *start, proposes * (USED_CELLS * region.cell_size) ** 2
    if not state.reviews:
        unsearched = Cloud(start, np.zeros((3, 3)), 0.0)
        state.clouds[0] = _contracted(model, state, start, 0.7 * region.cell_size) if proposes else unsearched
        return
    state.clouds[0] = _contracted(model, state, start, SEAT_CLOUD * region.head)
    heights = state.map[: len(cells)].copy()
    for attempt in range(1, REVIEW_STARTS):
        start = cells[heights.argmax()]
        heights[lengths(cells - start) <= USED_CELLS * region.cell_size] = -np.inf
        state.clouds[attempt] = _contracted(model, state, start, 0.7 * region.cell_size)


def _contracted(model: Model, state: State, start: Floats, size: float) -> Cloud:
    cloud = Cloud(start, freedom(model.region, start) * size**2, 0.0)
    for count in range(model.sizes.rounds + 2 * state.reviews):
        offsets = model.noise_for(state.frame, 0, ROUND_POINTS, count * ROUND_POINTS) @ root(cloud.covariance).T
        offsets[0] = 0
        points = nearest_inside(model.region, cloud.centre + offsets).astype(np.float32)
        scores = _scores(model, state, cloud, points)
        weights = np.exp(SELECTION * (scores - scores.mean()) / np.sqrt(scores.var() + 1e-30))
        centre, covariance = moments(points, weights)
        covariance = CLOUD_KEPT * cloud.covariance + (1 - CLOUD_KEPT) * covariance
        cloud = Cloud(nearest_inside(model.region, centre), covariance, scores.max())
    return cloud


def _scores(model: Model, state: State, cloud: Cloud, points: Floats) -> Floats:
    """Each pair reads the level whose entries lie as far apart as its delays spread over the cloud."""
    sizes, grid, pairs = model.sizes, model.grid, np.arange(model.sizes.pair_count)
    variances = quadratic(cloud.covariance, delay_gradients(model, cloud.centre)) / sizes.lag_m**2
    levels = np.maximum(np.searchsorted(4.0 ** np.arange(1, LEVELS), variances), grid.finest_levels)
    reaches, middles = grid.level_reaches[pairs, levels], grid.level_middles[pairs, levels]
    places = np.clip(delays_of(model, points) / (sizes.lag_m * 2.0**levels), -reaches, reaches - 1)
    whole = np.floor(places)
    at = middles + whole.astype(int) * sizes.lanes
    before, after = state.pyramids[at], state.pyramids[at + sizes.lanes]
    return (before + (after - before) * (places - whole)) @ hearing_of(model, cloud.centre)
