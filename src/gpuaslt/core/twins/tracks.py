"""Twins of gather.cl, locate.cl and advance.cl."""

import math

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy.special import expit

from ..._types import Floats, Ints
from ...backends.numpy_backend import folded
from .. import constants as c
from ..layout import AT
from ..plan import window_reach
from .common import (
    EYE,
    Values,
    apply,
    confined,
    crossed,
    delays,
    drawn,
    entries,
    freedom,
    gradients,
    hears,
    interpolated,
    inverse,
    matrix,
    outer,
    phasors,
    quadratic,
    root,
    signals_of,
    vector,
)

HALF = c.WINDOW // 2


def _sources(v: Values) -> tuple[Ints, Ints]:
    """The entries and the slots that hold a source: live ones, but no scout."""
    slots = entries(v)[0]
    held = np.flatnonzero((v.slots[slots, AT.LIVE] > 0) & (v.slots[slots, AT.SCOUTS_FOR] == 0))
    return held, slots[held]


def _lag_tables(v: Values) -> tuple[Floats, Floats, Ints, Floats]:
    """The transform from bins to the lags in reach; each link's own reach; the links with slack; their parabolas."""
    if "lags" not in v.tables:
        slack = v.link_errors[:, 0] * np.float32(v.lags_per_m)
        width, reach = window_reach(slack)
        lags, shifts = np.arange(-reach.max(), reach.max()), np.arange(-width.max(), width.max() + 1)
        bins, loose = np.arange(v.bins).reshape(-1, v.FOLD).mean(axis=1), np.flatnonzero(width)
        angle = np.outer(bins, lags) * (2 * np.pi * v.turns_per_m / v.lags_per_m)
        v.tables["lags"] = (
            np.stack([np.cos(angle), -np.sin(angle)], 1).reshape(-1, len(lags)).astype(np.float32),
            (abs(lags) < reach[:, None]).astype(np.float32),
            loose,
            np.where(abs(shifts) <= width[loose, None], (shifts / slack[loose, None]) ** 2, 1e9).astype(np.float32),
        )
    return v.tables["lags"]


def gather(v: Values) -> None:
    for entry, index in zip(*_sources(v)):
        _gather(v, entry, index, *_lag_tables(v))


def _gather(v: Values, entry: int, index: int, waves: Floats, in_reach: Floats, loose: Ints, parabolas: Floats) -> None:
    reach, width = waves.shape[1] // 2, parabolas.shape[1] // 2
    slot, owned, pool, windows = v.slots[index], v.owned[entry], v.pools[index], v.windows[entry]
    aim, frame = vector(slot, AT.AIM), crossed(signals_of(v, entry), v.links, owned)
    frame.real -= v.link_diffuse * ((1 - slot[AT.POOLED_COHERENCE]) * owned.sum(axis=0, where=owned <= 1))
    frame *= v.link_trust * hears(v, v.anchors, v.links, aim)[:, None]
    pool *= slot[AT.KEPT]
    pool += frame
    factors = phasors(delays(v, v.anchors, v.links, aim) * v.turns_per_m, v.bins)
    windows[:, :, 0] = 0
    for kind, spectrum in enumerate([frame, pool]):
        # A few links at a time: for a larger product, BLAS would wake its threads, which then spin.
        turned = folded(spectrum * factors, v.FOLD).view(np.float32).reshape(-1, math.gcd(len(pool), 4), len(waves))
        windows[:, kind, 0, HALF - reach : HALF + reach] = (turned @ waves).reshape(len(pool), -1) * in_reach
    windows[:, :, 1], windows[:, :, 2] = windows[:, :, 0], np.arange(c.WINDOW)
    if len(loose):
        values = np.zeros((len(loose), 2, c.WINDOW + 2 * width), np.float32)
        values[..., width:-width] = windows[loose, :, 0]
        costs = np.maximum(values.max(axis=2), 1e-30) * parabolas.T[..., None]
        # (shifts, links, frame or pool, lags)
        rivals = np.moveaxis(sliding_window_view(values, c.WINDOW, axis=2), 2, 0) - costs[..., None]
        windows[loose, :, 1] = best = rivals.max(axis=0)
        shifts = np.arange(2 * width + 1, dtype=np.uint8)[:, None, None, None]
        windows[loose, :, 2] += ((rivals == best) * shifts).max(axis=0) - np.float32(width)


def locate(v: Values) -> None:
    held, indices = _sources(v)
    if not len(held):
        return
    slots, wavenumbers2 = v.slots[indices], (np.arange(v.bins) * 2 * np.pi * v.turns_per_m) ** 2
    parts = v.owned[held] * v.mean_trust
    frame = parts.sum(axis=1)
    v.masses[indices] = frame + slots[:, AT.KEPT, None] * v.masses[indices]
    # From here on, the first two axes are the slot, and its frame or its pool.
    weights = np.stack([frame, v.masses[indices]], 1).astype(float)
    mass, moment = weights.sum(axis=2) + 1e-6, weights @ wavenumbers2 + 1e-6
    breadth, wavenumber2 = moment**2 / (weights**2 @ wavenumbers2**2 + 1e-6), moment / mass
    breadth = np.minimum(breadth, mass**2 / (np.vecdot(weights, weights) + 1e-6)) / c.HANN_SPREAD
    lateness = (parts @ wavenumbers2 @ (np.arange(v.SNAPSHOTS) - (v.SNAPSHOTS - 1) / 2))[:, None] / moment
    aims = vector(slots, AT.AIM)[:, None]
    aimed_m, heard = delays(v, v.anchors, v.links, aims), hears(v, v.anchors, v.links, aims)
    starts = ((held[:, None, None] * v.link_count + np.arange(v.link_count)) * 2 + [[0], [1]]) * 3 * c.WINDOW
    points = _best_particles(v, held, slots, starts, aimed_m, wavenumber2)

    table, (slack, plan_variance) = v.windows.ravel(), v.link_errors.T.astype(float)
    vague, middle = EYE / v.space[AT.EXTENT] ** 2, (v.space[AT.LOW + 2] + v.space[AT.HIGH + 2]) / 2
    prior = np.array([0, v.space[AT.HEIGHT_PRECISION]])
    echo_variance = (c.ECHO_PHASE**2 * v.redundancy / (breadth * wavenumber2 + 1e-6))[..., None] + plan_variance
    for _ in range(c.STEPS):
        delays_m = delays(v, v.anchors, v.links, points)
        lags = (delays_m - aimed_m) * v.lags_per_m
        at = table.take(starts + 2 * c.WINDOW + _nearest(lags)).astype(int).clip(1, c.WINDOW - 2)
        before, heights, after = (table.take(starts + at + step).astype(float) for step in (-1, 0, 1))
        bends, height = 2 * heights - before - after, np.maximum(heights.mean(axis=2), 1e-9)
        bend = np.maximum(bends.mean(axis=2), 0.2 * height * wavenumber2 / v.lags_per_m**2)[..., None]
        coherence, height = np.minimum(height / mass, 1)[..., None], height[..., None]
        nats = coherence / (1 + c.PHASE_FLOOR - coherence**2) / v.redundancy
        curvature, farthest = np.maximum(bends, bend / 2), np.sqrt(height / bend) + 0.5
        miss = (at - HALF - lags + np.clip((after - before) / 2 / curvature, -farthest, farthest)) / v.lags_per_m
        noise = 1 / (nats * curvature * v.lags_per_m**2 + 1e-9)
        robust = (1.5 * heights / height).clip(0, 1) / (1 + c.ROBUST * miss**2 / (slack**2 + 1e-30))
        trust = heard * np.where(slack > 0, robust, 1)
        weight, free = trust / (noise + echo_variance), freedom(v, points)
        slopes = gradients(v, v.anchors, v.links, points) @ free
        weighted = (slopes * weight[..., None]).mT
        shrunk = delays_m * np.where(slack > 0, c.SPEED_ERROR, c.SHRINK * (1 - coherence))
        coupling, stiffness = apply(weighted, shrunk), 1 + (weight * shrunk**2).sum(axis=2, keepdims=True)
        information = weighted @ slopes + vague - outer(coupling, coupling / stiffness)
        pull = apply(weighted, miss) - coupling * (weight * shrunk * miss).sum(axis=2, keepdims=True) / stiffness
        information[..., 2, 2] += prior
        pull[..., 2] += prior * (middle - points[..., 2])
        points = confined(v, points + apply(inverse(information + c.DAMPING * vague), pull))
    v.offsets_m[indices] = (miss * trust)[:, 1] * (slack > 0)
    weight = trust / (noise + c.JITTER * (1 - coherence) * echo_variance)
    spreads = free @ inverse(np.array([information, (slopes * weight[..., None]).mT @ slopes + vague])) @ free
    figures = np.stack([coherence[..., 0], lateness, mass], -1)
    v.fixes[held] = np.concatenate([points, *spreads.reshape(2, -1, 2, 9), figures], axis=2)


def _nearest(lags: Floats) -> Ints:
    return (lags + (HALF + 0.5)).clip(0, c.WINDOW - 1).astype(int)


def _best_particles(v: Values, held: Ints, slots: Floats, starts: Ints, aimed_m: Floats, wavenumber2: Floats) -> Floats:
    table, dilated = v.windows.ravel(), starts + c.WINDOW

    def height(points: Floats) -> Floats:
        return table.take(dilated + _nearest((delays(v, v.anchors, v.links, points) - aimed_m) * v.lags_per_m)).sum(2)

    centres = np.stack([vector(slots, AT.WALKER), vector(slots, AT.STILL)], 1)
    free = freedom(v, centres)
    slopes = gradients(v, v.anchors, v.links, centres) @ free
    sharpness = 1 / (v.link_count * ((v.link_errors[:, 0] / 3) ** 2 + 1 / wavenumber2[..., None]))
    lobes = free @ inverse((slopes * sharpness[..., None]).mT @ slopes + 16 * EYE / v.space[AT.EXTENT] ** 2) @ free
    lobes[:, 0] = matrix(slots, AT.WALKER_PP) + 0.1 * lobes[:, 0]
    cloud = drawn(v, int(v.decisions[AT.FRAME]) * c.MOST_PARTICLES, v.particles, centres, root(lobes))
    lags = delays(v, v.anchors, v.links, cloud.astype(np.float32)) - aimed_m[:, :, None].astype(np.float32)
    scores = interpolated(table, dilated[:, :, None], c.WINDOW, lags * np.float32(v.lags_per_m) + HALF).sum(axis=3)
    scores, cloud = np.dstack([height(centres), scores]), np.concatenate([centres[:, :, None], cloud], axis=2)
    points = np.take_along_axis(cloud, scores.argmax(axis=2)[..., None, None], 2)[:, :, 0]
    scout = v.slots[entries(v)[0][-1]]
    if scout[AT.SCOUTS_FOR]:
        aim = vector(scout, AT.AIM)
        points[(held[:, None] + 1 == scout[AT.SCOUTS_FOR]) & (height(aim) > scores.max(axis=2))] = aim
    return points


def _softened(lead: Floats) -> Floats:
    return c.TILE_GAIN * np.log1p(np.maximum(lead, 0) / c.TILE_GAIN)


def advance(v: Values) -> None:
    held, indices = _sources(v)
    if not len(held):
        return
    slots, frame, pool = v.slots[indices], v.fixes[held, 0], v.fixes[held, 1]

    def put(at: int, values: Floats) -> None:
        values = values.reshape(len(held), -1)
        slots[:, at : at + values.shape[1]] = values

    score, rival, background = v.tiles[held].astype(float).transpose(2, 0, 1)
    worth, margin = np.r_[np.ones(v.SNAPSHOTS), c.STEADY_TILES], c.MARGIN * background
    parts = _softened(score - np.maximum(margin, rival + c.LEAD)) * worth
    put(AT.GAIN, gain := parts.sum(axis=1))
    put(AT.STEADY_GAIN, parts[:, -1])
    put(AT.SOLO, _softened(score - margin) @ worth)
    put(AT.SIGNIFICANCE, np.sqrt(((score + background) ** 2 * (score > np.maximum(rival, 0))).sum(axis=1)))

    found, jitter, still = vector(frame, AT.FIX_POINT), matrix(frame, AT.FIX_NOISE), vector(slots, AT.STILL)
    walker, velocity = vector(slots, AT.WALKER), vector(slots, AT.WALKER_V)
    pp, pv, vv = (matrix(slots, at) for at in (AT.WALKER_PP, AT.WALKER_PV, AT.WALKER_VV))
    fixed, late_s = EYE - freedom(v, walker), frame[:, AT.FIX_LATENESS, None].astype(float) * v.hop_s
    heard = np.minimum(gain / c.TILE_GAIN, 1)
    total = pp + jitter / np.where(heard > 0, heard, 1)[:, None, None] + vv * late_s[..., None] ** 2
    miss, metric = found - walker - velocity * late_s, inverse(jitter + fixed)
    stray, surprise = quadratic(metric, found - still), quadratic(inverse(total + fixed), miss)
    widening = np.log((root(total + fixed).diagonal(0, 1, 2) / root(jitter + fixed).diagonal(0, 1, 2)).prod(axis=1))
    odds = (c.TAILS + 3) / 2 * np.log((c.TAILS + stray) / (c.TAILS + surprise)) - widening
    lean = c.SURPRISE * odds.clip(-c.MOST_SURPRISE, c.MOST_SURPRISE) - c.STILL_BIAS
    moving = (slots[:, AT.MOVING] + heard * lean * (held < v.decisions[AT.SETTLED])).clip(-c.SURE_STILL, c.SURE_MOVING)
    doubt = np.maximum((c.TAILS + surprise) / (c.TAILS + 3), 1)[:, None, None]
    precision = inverse(total * doubt + fixed) * (heard > 0)[:, None, None]
    to_point, to_velocity = pp @ precision, pv.mT @ precision
    walker, velocity = confined(v, walker + apply(to_point, miss)), velocity + apply(to_velocity, miss)
    pp, pv, vv = pp - to_point @ pp, pv - to_point @ pv, vv - to_velocity @ pv

    still = np.where(pool[:, AT.FIX_MASS, None] > 1e-3, vector(pool, AT.FIX_POINT), still)
    walks, apart, least = expit(2 * moving)[:, None], walker - still, 1e-4 if v.FAR else 1e-10
    covariance = matrix(pool, AT.FIX_COVARIANCE) + (pp + outer(apart, apart * (1 - walks))) * walks[..., None]
    put(AT.POINT, confined(v, still + apart * walks))
    put(AT.VELOCITY, velocity * walks)
    put(AT.COVARIANCE, covariance + least * (EYE - freedom(v, still)))
    put(AT.FOUND, found)
    put(AT.FOUND_COVARIANCE, matrix(frame, AT.FIX_COVARIANCE) + least * (EYE - freedom(v, found)))
    put(AT.COHERENCE, frame[:, AT.FIX_COHERENCE])
    put(AT.MOVING, moving)
    put(AT.POOLED_COHERENCE, pool[:, AT.FIX_COHERENCE])
    put(AT.KEPT, v.pool_kept * (1 - c.WALKER_FORGETS * walks[:, 0] * heard))

    step_s, kept, hold = v.hop_s * v.SNAPSHOTS, v.velocity_kept, 1 - c.TETHER * (1 - walks)
    travel_s, squared = (1 + kept) * step_s / 2, hold[..., None] ** 2
    walker = still + (apart + velocity * travel_s) * hold
    inside = confined(v, walker)
    velocity = velocity if v.FAR else velocity + (inside - walker) / step_s
    free, kick = freedom(v, inside), EYE * vector(v.space, AT.SPEED_VARIANCE) * (1 - kept**2)
    carried = pv + vv * travel_s
    pp = pp + (carried + pv.mT) * travel_s
    put(AT.STILL, still)
    put(AT.WALKER, inside)
    put(AT.WALKER_V, apply(free, velocity * hold * kept))
    put(AT.WALKER_PP, free @ ((pp + pp.mT) * squared / 2 + kick * step_s**2 / 3) @ free)
    put(AT.WALKER_PV, free @ (carried * squared * kept + kick * step_s / 2) @ free)
    put(AT.WALKER_VV, free @ ((vv + vv.mT) * squared * kept**2 / 2 + kick) @ free)
    put(AT.AIM, confined(v, still + (inside - still) * walks))
    v.slots[indices] = slots
