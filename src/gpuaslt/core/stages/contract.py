"""Region contraction from the best path's cell to its peak, where a new source is then born.

Each round scores a cloud of points on the pyramids' level that matches its size, and draws the next cloud around the
best of them. A review contracts from a source's own seat, and then from the peaks of its archive's map.
"""

from typing import NamedTuple

import numpy as np

from ..._types import Floats
from ...geometry.vectors import lengths
from ..grid import LEVELS
from ..matrix import moments, quadratic, root
from ..model import Model
from ..region import aim_pairs, confined, delay_gradients, delays_of, freedom, hearing_of, nearest_inside
from ..state import State

BIRTH_SCORE = 2.0  # of a path, from which a source is born
SELECTION = 2.5  # the log of a point's weight in the next cloud, for each standard deviation of its score
CLOUD_KEPT = 0.2  # of a cloud's covariance, so that it cannot collapse in one round
USED_CELLS = 1.8  # the radius that one contraction covers
REVIEW_LEAD = 1.02  # times the height at a source's seat, which another peak must reach to replace it
SEAT_CLOUD = 0.125  # of a head: the size of the cloud at a seat
FIRST_WALKING, FIRST_COHERENCE = 0.4, 0.7  # what is believed of a newborn

# Sizes.
ROUND_POINTS = 64
REVIEW_STARTS = 6


class _Cloud(NamedTuple):
    centre: Floats
    covariance: Floats
    height: float = 0.0


def contract(model: Model, state: State) -> None:
    region = model.region
    best_path, cell = state.best_cells[state.best_cells[:, 0].argmax()]
    start = state.sources["seat"][state.reviewed_slot] if state.reviews else model.grid.cells[int(cell)]
    live = best_path > BIRTH_SCORE
    state.last_proposal[:] = *start, live * (USED_CELLS * region.cell_size) ** 2
    best = _Cloud(start, np.zeros((3, 3)))
    if state.reviews:
        best, live = _review(model, state, start)
    elif live:
        best = _contracted(model, state, start, 0.7 * region.cell_size)

    centre, source = confined(region, best.centre), state.sources[state.slots[-1]]
    live &= (lengths(state.sources["aim"][state.slots[:-1]] - centre) >= region.head / 2).all()
    source["live"], source["pooled"], source["aim"], source["seat"] = live, 0, centre, centre
    source["walking_prior"], source["coherence"] = FIRST_WALKING, FIRST_COHERENCE
    if live:
        _give_birth(model, state, centre, best.covariance)


def _review(model: Model, state: State, seat: Floats) -> tuple[_Cloud, bool]:
    """The highest peak, and whether it clearly beats the seat's."""
    region, cells = model.region, model.grid.cells
    own = _contracted(model, state, seat, SEAT_CLOUD * region.head)
    clouds, heights = [own._replace(height=REVIEW_LEAD * own.height)], state.map[: len(cells)].copy()
    for _ in range(REVIEW_STARTS - 1):
        start = cells[heights.argmax()]
        heights[lengths(cells - start) <= USED_CELLS * region.cell_size] = -np.inf
        clouds.append(_contracted(model, state, start, 0.7 * region.cell_size))
    best = max(clouds, key=lambda cloud: cloud.height)
    return best, best is not clouds[0]


def _contracted(model: Model, state: State, start: Floats, size: float) -> _Cloud:
    cloud = _Cloud(start, freedom(model.region, start) * size**2)
    for count in range(model.sizes.rounds + 2 * state.reviews):
        offsets = model.noise_for(state.frame, 0, ROUND_POINTS, count * ROUND_POINTS) @ root(cloud.covariance).T
        offsets[0] = 0
        points = nearest_inside(model.region, cloud.centre + offsets).astype(np.float32)
        scores = _scores(model, state, cloud, points)
        weights = np.exp(SELECTION * (scores - scores.mean()) / np.sqrt(scores.var() + 1e-30))
        centre, covariance = moments(points, weights)
        covariance = CLOUD_KEPT * cloud.covariance + (1 - CLOUD_KEPT) * covariance
        cloud = _Cloud(nearest_inside(model.region, centre), covariance, scores.max())
    return cloud


def _scores(model: Model, state: State, cloud: _Cloud, points: Floats) -> Floats:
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


def _give_birth(model: Model, state: State, centre: Floats, covariance: Floats) -> None:
    region, count, slot = model.region, model.sizes.particles, state.slots[-1]
    aim_pairs(model, state.steerings[slot], centre, np.zeros(3), np.zeros((3, 3)))
    state.steerings[slot]["offset"] = 0
    free = freedom(region, centre)
    offsets = model.noise_for(state.frame, 1, count) @ root(covariance + free * (SEAT_CLOUD * region.head) ** 2).T
    velocities = model.noise_for(state.frame, 2, count) * region.speed @ free
    offsets[0] = velocities[0] = 0  # the first particle stands at the seat
    state.particles[slot] = np.hstack([confined(region, centre + offsets), velocities]).T
