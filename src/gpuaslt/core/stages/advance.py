"""One step of a bootstrap particle filter with Langevin's model of motion (Ward, Lehmann and Williamson, 2003).

The first particle is the source's stationary mode, and the others are its moving mode. They are resampled, and each
goes on with v <- a v + sqrt(1 - a^2) u, for a normal u. The frame counts as far as the source was heard in it. That
follows from its LLR: the sum over the snapshots of its lead over the background and over every rival.
"""

import numpy as np

from ..._types import Flags, Floats
from ...geometry.vectors import lengths
from ..constants import Fixed, PoolState, Tuned
from ..matrix import moments
from ..model import Model
from ..region import confined
from ..state import State


def advance(model: Model, state: State) -> None:
    sizes, region = model.sizes, model.region
    for entry, slot in state.living():
        _set_llrs(state.sources[slot], state.scores[entry], sizes.audio_snapshots)
    newborn = state.sources[state.slots[-1]]
    for entry, slot in state.living():
        source, (points, velocities) = state.sources[slot], state.particles[slot].reshape(2, 3, -1).mT
        heard = source["llr"] ** 2 / (source["llr"] ** 2 + Tuned.SOFT_LLR**2)
        prior, pooled, still = source["moving_prior"], source["pooled"], source["stationary_point"].copy()
        pooled = PoolState.FIRST_FRAME_POOL if pooled and state.step["corrected"][0] else pooled
        # A louder newborn has had no share of this frame yet, so its sound would draw a stationary neighbour toward it.
        if newborn["live"] and prior < 0.5 and newborn["llr"] > source["llr"]:
            heard = 0.0
        weights = (1 - heard) * prior / (sizes.particles - 1) + heard * state.posteriors[entry].astype(float) + 1e-12
        weights[0] = 0
        mean, source["moving_covariance"] = moments(points, weights)
        source["moving_point"] = mean = confined(region, mean)
        source["moving_velocity"] = bool(pooled) * weights @ velocities / weights.sum()
        # A newborn was fitted to this very frame, which therefore says nothing of whether it moves.
        source["moving_chance"] = moving = np.clip(weights.sum(), 1e-3, 1 - 1e-3) if pooled else prior

        # A source that is heard to stop has no use for its pool. A silent, stationary source's particles return to it.
        starting, stopping = (1 - moving) * Tuned.START_CHANCE, moving * Tuned.STOP_CHANCE * heard
        returning = moving * Tuned.RETURN_CHANCE * (1 - heard) * (moving < 0.5)
        source["moving_prior"] = next_moving = moving + starting - stopping - returning
        stayed = (1 - moving) / (1 - moving + stopping)
        leash = Tuned.STRAYING * region.head if pooled and moving < 0.5 else np.inf
        strays = lengths(points - still) > leash
        source["stationary_point"] = confined(region, mean + stayed * (still - mean)) if pooled else source["found"]
        source["pools"] = source["llr"] > 0 or not pooled
        source["presence"] = max(
            source["llr"] + Tuned.HEARD * (source["llr"] > 0), sizes.level_kept * source["presence"]
        )
        # Audio that begins within a sound begins with a click, so the first frame is not kept.
        source["pool_kept"] = (pooled == PoolState.LASTING_POOL) * stayed * sizes.pool_kept
        if source["pools"]:
            state.pooled_weights[slot] = source["pool_kept"] * state.pooled_weights[slot] + state.owned_weights(entry)

        leaving = starting / next_moving if pooled else 1.0
        _resample(model, state, slot, leaving + np.cumsum(weights) * (1 - leaving) / weights.sum(), strays)
        source["next_point"], source["next_covariance"] = moments(points[1:], np.ones(sizes.particles - 1))
        source["next_velocity"] = velocities[1:].mean(axis=0)
        of_first_frame = state.frame == 0 or (pooled == PoolState.FIRST_FRAME_POOL and not source["pools"])
        source["pooled"] = PoolState.FIRST_FRAME_POOL if of_first_frame else PoolState.LASTING_POOL


def _softened(lead: Floats) -> Floats:
    return Tuned.SOFT_LLR * np.log1p(np.maximum(lead, 0) / Tuned.SOFT_LLR)


def _set_llrs(source: Floats, scores: Floats, audio_snapshots: int) -> None:
    llrs = _softened(scores["excess"] - np.maximum(scores["rival"], 0))
    # A faint source may stand out in no snapshot, and yet in their sum.
    onsets = scores[:audio_snapshots]
    excess, rival = onsets["excess"], onsets["rival"]
    deviations = onsets["deviation"] * ((excess > Fixed.ABSENT) & ((rival < 0) | (excess > rival)))
    fit = np.where(rival > 0, excess - rival, excess + onsets["threshold"]) @ deviations
    variance = deviations @ deviations + 1e-20
    more = max(_softened(fit / np.sqrt(variance) - Tuned.FRAME_THRESHOLD) - llrs[:audio_snapshots].sum(), 0)

    source["llr"], source["steady_llr"] = llrs.sum() + more, llrs[audio_snapshots:].sum()
    source["llr_alone"] = _softened(scores["excess"]).sum() + more
    llrs[:audio_snapshots] += more * deviations**2 / variance
    # Where most of a source's sound has no delay, a delay in the rest is only chance.
    undelayed, unclear = scores["undelayed"] @ llrs, (1 - scores["clear"]) @ llrs
    source["undelayed_llr"] = unclear if 2 * undelayed > unclear else undelayed


def _resample(model: Model, state: State, slot: int, cumulative: Floats, strays: Flags) -> None:
    """Systematic resampling, then Langevin's model of motion."""
    sizes, region, count = model.sizes, model.region, model.sizes.particles
    index = np.arange(1, count)
    parents = np.minimum(np.searchsorted(cumulative, (index - 0.5) / (count - 1)), count - 1)
    # A stationary source's particles stay near it, or the next talker's sound would carry it off.
    parents[strays[parents]] = 0
    points, before = state.particles[slot][:, parents].reshape(2, 3, -1).mT
    # Those that start to move draw a new velocity, and so do a few others, for people turn sharply.
    turns = (index % Fixed.TURNING_EVERY == 0)[:, None]
    kept = np.where((parents[:, None] > 0) & ~turns, sizes.velocity_kept, Tuned.TURN_KEPT)
    kicks = model.noise_for(state.frame, 3, count)[1:] * region.speed * np.where(turns, Tuned.TURN_SPEED, 1)
    velocities = kept * before + np.sqrt(1 - kept**2) * kicks
    points = points + ((before + velocities) / 2 if state.sources["pooled"][slot] else velocities) * sizes.frame_s
    jitter = model.noise_for(state.frame, 4, count)[1:] * region.free * Tuned.JITTER * region.head
    points = confined(region, points + jitter)
    velocities -= points * np.vecdot(points, velocities)[:, None] if region.far else velocities * (1 - region.free)
    state.particles[slot, :, 1:] = np.hstack([points, velocities]).T
