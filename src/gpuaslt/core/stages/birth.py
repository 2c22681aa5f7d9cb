"""Makes a new source of the contracted cloud, unless a known one is there.

In a review, the highest of the clouds must clearly beat the first, which started from the reviewed source's own seat.
"""

import numpy as np

from ..._types import Floats
from ...geometry.vectors import lengths
from ..matrix import root
from ..model import Model
from ..region import aim_pairs, confined, freedom
from ..state import State
from .contract import SEAT_CLOUD

REVIEW_LEAD = 1.02  # times the height at a source's seat, which another peak must reach to replace it
FIRST_WALKING, FIRST_COHERENCE = 0.4, 0.7  # what is believed of a newborn


def birth(model: Model, state: State) -> None:
    region, heights = model.region, state.clouds["height"]
    best = int(np.argmax([REVIEW_LEAD * heights[0], *heights[1:]])) if state.reviews else 0
    live = best > 0 if state.reviews else state.last_proposal[3] > 0

    centre, source = confined(region, state.clouds["centre"][best]), state.sources[state.slots[-1]]
    live &= (lengths(state.sources["aim"][state.slots[:-1]] - centre) >= region.head / 2).all()
    source["live"], source["pooled"], source["aim"], source["seat"] = live, 0, centre, centre
    source["walking_prior"], source["coherence"] = FIRST_WALKING, FIRST_COHERENCE
    if live:
        _scatter_particles(model, state, centre, state.clouds["covariance"][best])


def _scatter_particles(model: Model, state: State, centre: Floats, covariance: Floats) -> None:
    region, count, slot = model.region, model.sizes.particles, state.slots[-1]
    aim_pairs(model, state.steerings[slot], centre, np.zeros(3), np.zeros((3, 3)))
    state.steerings[slot]["offset"] = 0
    free = freedom(region, centre)
    offsets = model.noise_for(state.frame, 1, count) @ root(covariance + free * (SEAT_CLOUD * region.head) ** 2).T
    velocities = model.noise_for(state.frame, 2, count) * region.speed @ free
    offsets[0] = velocities[0] = 0  # the first particle stands at the seat
    state.particles[slot] = np.hstack([confined(region, centre + offsets), velocities]).T
