"""One step of a source's particle filter. The frame counts as far as the source was heard in it.

The first particle stands at the seat, and the others walk. They are resampled, and moved on to the next frame.
"""

import numpy as np

from ..._types import Flags, Floats
from ...geometry.vectors import lengths
from ..matrix import moments
from ..model import Model
from ..records import FIRST_FRAME_POOL, LASTING_POOL
from ..region import confined
from ..state import State
from .share import ABSENT

SOFT_GAIN = 3.0  # beyond this, a gain grows only by its logarithm, for errors have heavy tails
FRAME_THRESHOLD = 3.3  # the score of a whole frame from which a source gains
START_CHANCE, STOP_CHANCE = 0.03, 0.05  # in a frame, that a talker starts to walk, or stops
RETURN_CHANCE = 0.15  # in a silent frame, that a walker of a standing source returns to its seat
STRAYING = 2.5  # heads from its seat, beyond which such a walker returns at once
TURNING_EVERY, TURN_KEPT, TURN_SPEED = 8, 0.5, 1.5  # of the particles, one turns: what it keeps, and how fast it goes
JITTER = 0.05  # of a head, by which a particle moves in a frame beside its velocity


def advance(model: Model, state: State) -> None:
    sizes, region = model.sizes, model.region
    for entry, slot in state.living():
        source, (points, velocities) = state.sources[slot], state.particles[slot].reshape(2, 3, -1).mT
        source["gain"], source["gain_alone"], source["steady_gain"] = _gains(model, state.scores[entry])
        # Steady sound is a mean over seconds, so it says nothing of motion.
        onset_gain = source["gain"] - source["steady_gain"]
        heard = onset_gain**2 / (onset_gain**2 + SOFT_GAIN**2)
        prior, pooled = source["walking_prior"], source["pooled"]
        weights = (1 - heard) * prior / (sizes.particles - 1) + heard * state.posteriors[entry].astype(float) + 1e-12
        weights[0] = 0
        walker, source["walker_covariance"] = moments(points, weights)
        source["walker"] = walker = confined(region, walker)
        source["walker_velocity"] = bool(pooled) * weights @ velocities / weights.sum()
        # A newborn's seat was fitted to this very frame, which therefore says nothing of whether it walks.
        source["walking"] = walking = np.clip(weights.sum(), 1e-3, 1 - 1e-3) if pooled else prior

        # A walker who is heard to stop has no use for its pool. A silent, standing source's walkers return to its seat.
        starting, stopping = (1 - walking) * START_CHANCE, walking * STOP_CHANCE * heard
        returning = walking * RETURN_CHANCE * (1 - heard) * (walking < 0.5)
        source["walking_prior"] = next_walking = walking + starting - stopping - returning
        stayed = (1 - walking) / (1 - walking + stopping)
        leash = STRAYING * region.head if pooled and walking < 0.5 else np.inf
        strays = lengths(points - source["seat"]) > leash
        source["seat"] = confined(region, walker + stayed * (source["seat"] - walker)) if pooled else source["found"]
        source["pools"] = source["gain"] > 0 or not pooled
        # Audio that begins within a sound begins with a click, so the first frame is not kept.
        source["pool_kept"] = (pooled == LASTING_POOL) * stayed * sizes.pool_kept
        if source["pools"]:
            state.pooled_weights[slot] = source["pool_kept"] * state.pooled_weights[slot] + state.owned_weights(entry)

        from_seat = starting / next_walking if pooled else 1.0
        _resample(model, state, slot, from_seat + np.cumsum(weights) * (1 - from_seat) / weights.sum(), strays)
        source["next_walker"], source["next_covariance"] = moments(points[1:], np.ones(sizes.particles - 1))
        source["next_velocity"] = velocities[1:].mean(axis=0)
        of_first_frame = state.frame == 0 or (pooled == FIRST_FRAME_POOL and not source["pools"])
        source["pooled"] = FIRST_FRAME_POOL if of_first_frame else LASTING_POOL


def _softened(lead: Floats) -> Floats:
    return SOFT_GAIN * np.log1p(np.maximum(lead, 0) / SOFT_GAIN)


def _gains(model: Model, scores: Floats) -> tuple[float, float, float]:
    """What a source explains better than the background and any rival; what it would alone; and the steady part."""
    excess, rival, count = scores["excess"], scores["rival"], model.sizes.audio_snapshots
    gains, alone = _softened(excess - np.maximum(rival, 0)), _softened(excess).sum()
    # A faint source may stand out in no snapshot, and yet in their sum.
    deviations = (scores["deviation"] * ((excess > ABSENT) & ((rival < 0) | (excess > rival))))[:count]
    fit = np.where(rival > 0, excess - rival, excess + scores["threshold"])[:count] @ deviations
    together = _softened(fit / np.sqrt(deviations @ deviations + 1e-20) - FRAME_THRESHOLD)
    more = max(together - gains[:count].sum(), 0)
    return gains.sum() + more, alone + more, gains[count:].sum()


def _resample(model: Model, state: State, slot: int, cumulative: Floats, strays: Flags) -> None:
    """Systematic resampling, then Langevin's model of motion."""
    sizes, region, count = model.sizes, model.region, model.sizes.particles
    index = np.arange(1, count)
    parents = np.minimum(np.searchsorted(cumulative, (index - 0.5) / (count - 1)), count - 1)
    # The walkers of a standing source stay near its seat, or the next talker's sound would carry it off.
    parents[strays[parents]] = 0
    points, before = state.particles[slot][:, parents].reshape(2, 3, -1).mT
    # Those that leave the seat draw a new velocity, and so do a few others, for people turn sharply.
    turns = (index % TURNING_EVERY == 0)[:, None]
    kept = np.where((parents[:, None] > 0) & ~turns, sizes.velocity_kept, TURN_KEPT)
    kicks = model.noise_for(state.frame, 3, count)[1:] * region.speed * np.where(turns, TURN_SPEED, 1)
    velocities = kept * before + np.sqrt(1 - kept**2) * kicks
    points = points + ((before + velocities) / 2 if state.sources["pooled"][slot] else velocities) * sizes.frame_s
    jitter = model.noise_for(state.frame, 4, count)[1:] * region.free * JITTER * region.head
    points = confined(region, points + jitter)
    velocities -= points * np.vecdot(points, velocities)[:, None] if region.far else velocities * (1 - region.free)
    state.particles[slot, :, 1:] = np.hstack([points, velocities]).T
