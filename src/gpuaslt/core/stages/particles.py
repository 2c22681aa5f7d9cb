"""The stages of each source's particle filter."""

import numpy as np

from ..._types import Flags, Floats
from ...geometry.vectors import lengths
from ..constants import FitSet, Fixed, Gcc, PoolState, Total, Tuned
from ..correlation import highest_near
from ..matrix import moments, parabola, phasors
from ..model import Model
from ..region import confined, delays_of, heard_share, moving_weight, steer_pairs
from ..state import State


def turn(model: Model, state: State) -> None:
    """Ego-motion compensation: each known source is carried into the array's new axes (Evers and Naylor, 2018).

    A direction d becomes R d - s / r, made a unit vector, for the array's turn R, its move s, and the source's distance
    r.
    """
    step = state.step[0]
    for entry, slot in enumerate(state.slots[:-1] if model.sizes.posed else []):
        _carry(model, state, slot, step["turn"], step["shifts"][entry])


def _carry(model: Model, state: State, slot: int, matrix: Floats, shift: Floats) -> None:
    def carried(points: Floats) -> Floats:
        return confined(model.region, points @ matrix.T - shift)

    source, steerings, particles = state.sources[slot], state.steerings[slot], state.particles[slot]
    particles[:3], particles[3:] = carried(particles[:3].T).T, matrix @ particles[3:]

    # Within the frame, the source seems to move as it has since the last one.
    predicted, moves = carried(source["predicted"]), moving_weight(source["moving_chance"])
    velocity = moves * matrix @ source["next_velocity"] + (predicted - source["predicted"]) / model.sizes.frame_s
    delays = steerings["delay"].copy()
    steer_pairs(model, steerings, predicted, velocity, moves * matrix @ source["next_covariance"] @ matrix.T)
    steerings["pool_delay"] += steerings["delay"] - delays  # the pool stays steered to its source
    source["predicted"], source["stationary_point"] = predicted, carried(source["stationary_point"])
    for name in "stationary_covariance", "rival_covariance":
        source[name] = matrix @ source[name] @ matrix.T


def advance(model: Model, state: State) -> None:
    """One step of a bootstrap particle filter with Langevin's model of motion (Ward, Lehmann and Williamson, 2003).

    The first particle is the source's stationary mode, and the others are its moving mode. They are resampled, and each
    goes on with v <- a v + sqrt(1 - a^2) u, for a normal u. The frame counts as far as the source was heard in it. That
    follows from its LLR: the sum over the snapshots of its lead over the background and over every rival.
    """
    sizes, region = model.sizes, model.region
    for entry, slot in state.living():
        _set_llrs(state.sources[slot], state.scores[entry], sizes.audio_snapshots)
    newborn = state.sources[state.slots[-1]]
    for entry, slot in state.living():
        source, (points, velocities) = state.sources[slot], state.particles[slot].reshape(2, 3, -1).mT
        heard = heard_share(source["llr"])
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
        # The onsets count as far as they were heard. Those of chance would narrow the std of a newborn, or a hum's.
        # A review's newborn has been heard in its archive, and goes on as a track, which must not lose its place.
        if source["pools"] and not (state.reviews and entry == state.known):
            state.shares[entry, : sizes.audio_snapshots] *= heard_share(source["llr"] - source["steady_llr"])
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


def respond(model: Model, state: State) -> None:
    """Steered response power, SRP-PHAT (DiBiase, 2000), at each particle: P(x) = sum_p R_p(tau_p(x)).

    R_p is pair p's widened GCC, and tau_p(x) is its delay for the point x.
    """
    sizes = model.sizes
    for entry, slot in state.living():
        delays = delays_of(model, state.particles[slot, :3].T) - state.steerings[slot]["delay"]
        places = delays / sizes.lag_m + sizes.lags / 2
        nearest = np.floor(np.clip(places + 0.5, 1, sizes.lags - 2))
        at = nearest.astype(np.intp) + np.arange(sizes.pair_count) * sizes.lags
        before, middle, after = (state.gccs[entry, Gcc.WIDENED_GCC].take(at + shift) for shift in (-1, 0, 1))
        # A parabola, since straight lines would draw a small array's peak to whole lags.
        part = places - nearest
        values = parabola(before, middle, after, part)
        state.responses[entry] = (values * (abs(part) < 1)).sum(axis=1)


def refit(model: Model, state: State) -> None:
    """The particle filter's update, with the steered response as a pseudo-likelihood (Ward, Lehmann and Williamson,
    2003).

    A particle's weight is its prior times exp(k P / sigma), for its response P. Each tile is then fitted again at the
    particles' mean, since a moving source is seldom exactly where it was predicted.
    """
    sizes, slacks = model.sizes, model.pairs["slack"]
    trust, diffuse, pair_variance = model.pair_weights.swapaxes(0, 1)
    weight, squared_weight = state.tiles.swapaxes(0, 1)
    for entry, slot in state.living():
        source, steerings, shares = state.sources[slot], state.steerings[slot], state.shares[entry]
        # What diffuse sound would give the response. Steady snapshots are means, and so leave it less unsure.
        parts = shares * squared_weight * model.band_totals[Total.TOTAL_VARIANCE]
        variances = (shares * parts).sum(axis=1)
        variance, of_onsets = variances.sum() + sizes.least_variance, variances[: sizes.audio_snapshots].sum()
        unsure = of_onsets + Tuned.STEADY_SURE * (variances[sizes.audio_snapshots :].sum() + sizes.least_variance)
        # Widening gains much from a narrow band's own neighbouring peaks, and chance can gain only so much.
        widening = steerings["chance"].sum()
        chance = min(widening, np.sqrt(variance * sizes.pair_count))

        responses, moving = state.responses[entry], source["moving_prior"]
        highest = responses.max()
        sharpness = _sharpness(highest, (shares * weight).sum(axis=0) @ model.band_totals[Total.TOTAL_TRUST], unsure)
        priors = np.full(sizes.particles, moving / (sizes.particles - 1))
        priors[0] = 1 - moving
        posteriors = priors * np.exp(sharpness * (responses - highest))
        state.posteriors[entry] = posteriors = posteriors / posteriors.sum()
        source["found"] = found = confined(model.region, state.particles[slot, :3] @ posteriors)
        source["significance"] = (highest + widening - chance) / np.sqrt(variance)

        # Each pair is taken at its own best delay, and each tile gives back its part of what chance gained by that.
        delays = delays_of(model, found) - steerings["delay"]
        best = highest_near(model, state.gccs[entry, Gcc.FRAME_GCC], delays, slacks)
        offsets = np.where(slacks, (best - sizes.lags // 2) * sizes.lag_m, delays)
        turned = state.steered[entry] * phasors(np.outer(offsets, model.band_wavenumbers))[:, None]
        fit, fit_variance, perfect_fit, _ = state.fits[entry, FitSet.FOUND].swapaxes(0, 1)
        fit[:] = (turned.sum(axis=0).real - parts * chance / (variances.sum() + 1e-20)) * (weight > 0)
        fit_variance[:] = steerings["hearing"] @ pair_variance * squared_weight
        perfect_fit[:] = steerings["hearing"] @ (trust * (1 - Tuned.DIFFUSE_SHARE * diffuse**2)) * weight


def _sharpness(highest: float, perfect: float, variance: float) -> float:
    """The log-likelihood that a unit of response is worth. A loud source's reflections move its peak by more than noise
    would, so a high response is trusted less; but one near the highest possible has few reflections."""
    incoherence = min(1 + Fixed.PHASE_FLOOR - np.clip(highest / (perfect + 1e-9), 0, 1) ** 2, 1)
    return Tuned.SHARPNESS / np.sqrt(variance + (highest / Tuned.TRUSTED_SCORE) ** 2) / incoherence
