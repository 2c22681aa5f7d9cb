"""Track initiation: a new source is made of the contracted cloud, unless a known one is there.

In a review, the highest of the clouds must clearly beat the first, which started from the reviewed source's own place.
The others are rival hypotheses, as in multiple hypothesis tracking (Reid, 1979). Each adds o d d^T to the covariance,
where d is its offset, and o are its odds, which fall steeply with its shortfall from the highest.
"""

import numpy as np

from ..._types import Floats
from ...geometry.vectors import lengths
from ..constants import PoolState, Tuned
from ..matrix import root
from ..model import Model
from ..region import confined, delays_of, freedom, steer_pairs
from ..state import State


def birth(model: Model, state: State) -> None:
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
