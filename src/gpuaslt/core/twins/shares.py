"""Twins of beams.cl, respond.cl and mixture.cl."""

from collections.abc import Iterator

import numpy as np
from scipy.special import expit

from ..._types import Floats
from .. import constants as c
from ..layout import AT
from .common import Values, delays, entries, hears, paths, phasors, signals_of, snapshots, vector


def _aims(v: Values) -> Iterator[tuple[int, int, Floats]]:
    """The entry, the slot and the aim of each live slot of this pass."""
    slots = entries(v)[0].tolist()
    for entry in [len(slots) - 1] if v.fresh else range(len(slots) - 1):
        if v.slots[slots[entry], AT.LIVE]:
            yield entry, slots[entry], vector(v.slots[slots[entry]], AT.AIM)


def beams(v: Values) -> None:
    aims, groups = list(_aims(v)), np.repeat(np.arange(v.groups), np.diff(v.bounds))
    delays_m = [paths(v, v.microphones[v.members], aim) - paths(v, v.anchors, aim)[groups] for *_, aim in aims]
    factors = [phasors(one * v.turns_per_m, v.bins) for one in delays_m]
    for group in range(v.groups if aims else 0):
        own = slice(*v.bounds[group : group + 2])
        members = v.whitened_spectra[snapshots(v)].take(v.members[own], 1)
        for (entry, *_), factor in zip(aims, factors):
            (members * factor[own]).sum(axis=1, out=signals_of(v, entry)[:, group])
    for entry, *_ in aims:
        sums = signals_of(v, entry)
        sums *= 1 / np.maximum(abs(sums), 1e-15)


def respond(v: Values) -> None:
    for aimed in _aims(v):
        _respond(v, *aimed)


def _respond(v: Values, entry: int, slot: int, aim: Floats) -> None:
    heard = hears(v, v.anchors, v.links, aim)
    turns = (delays(v, v.anchors, v.links, aim) + (0 if v.fresh else v.offsets_m[slot])) * v.turns_per_m
    trust = v.link_trust * heard[:, None]
    model, share = (phasors(-turns, v.bins) * trust).view(np.float32), (int(heard.sum()) + 1e-6) / v.link_count
    fits, common_fits = v.fits[entry], v.common_fits[entry]
    for at, snapshot in enumerate(signals_of(v, entry)):
        cross = snapshot.take(v.links[:, 0], 0)
        cross *= snapshot.conj().take(v.links[:, 1], 0)
        parts = np.einsum("lb,lb->b", cross.view(np.float32), model)
        fits[at], common_fits[at] = parts[::2] + parts[1::2], np.einsum("lb,lb->b", cross.real, trust)
    for sums in fits, common_fits:
        sums[:] = (sums - v.chance[0] * share) * (v.chance[1] / share**0.5)


def mixture(v: Values) -> None:
    slots, ranks = (part[: len(part) - 1 + v.fresh] for part in entries(v))
    onset, steady = v.weights[snapshots(v)].swapaxes(0, 1)
    fits, count = v.fits[: len(slots)], len(slots)
    live = v.slots[slots, AT.LIVE] > 0

    def tile_sums(first: Floats, second: Floats) -> Floats:
        """(..., tiles): of each snapshot's onsets, then of the frame's steady sound."""
        steady_sum = np.vecdot(steady, second).sum(axis=-1, keepdims=True)
        return np.concatenate([np.vecdot(onset, first), steady_sum], axis=-1, dtype=float)

    energy, most = tile_sums(onset, steady), tile_sums(v.chance[2], v.chance[2])
    scale = (c.HANN_SPREAD * energy + c.LEAST_ENERGY) ** -0.5
    scale[-1] = max(scale[-1], c.STEADY_LEAST / (most[-1] + 1e-9) * energy[-1] / (energy[-1] + c.LEAST_ENERGY))
    background = np.minimum(c.PERFECT_SHARE * most * scale, c.BACKGROUND)
    sums, undelayed = tile_sums(fits, fits), tile_sums(v.common_fits[:count], v.common_fits[:count])
    common = (sums > 0) & (undelayed > c.COMMON_SHARE * sums)
    common &= (energy < c.CLEAR_ENERGY) | np.r_[[not v.FAR or not v.decisions[AT.FRAME]] * v.SNAPSHOTS, False]
    scores = np.where(live[:, None] & (energy > 0) & ~common, sums * scale - background, -30.0)
    if v.fresh and (parent := int(v.slots[slots[-1], AT.SCOUTS_FOR])):
        scores[parent - 1], scores[-1] = np.maximum(scores[parent - 1], scores[-1] - c.SCOUT_COST), -30.0
    best, presence = scores.max(axis=0, initial=0), expit(scores).astype(np.float32)
    present = presence[:, :-1] + presence[:, -1:] > 1e-3
    odds = np.exp(fits.clip(-20, 40)) * present[..., None]
    of_onset, of_steady = presence[:, :-1, None] * odds, presence[:, -1:, None] * odds
    onset_odds, steady_odds, steady = of_onset.sum(axis=0), of_steady.sum(axis=0), c.STEADY_WORTH * steady
    if not v.fresh:
        left = (c.BIN_BACKGROUND / (1 + (best / c.EXPLAINED) ** 2))[:, None]
        v.unexplained[:] = onset * left[:-1] / (c.BIN_BACKGROUND + onset_odds)
        v.unexplained += steady * left[-1] / (c.BIN_BACKGROUND + steady_odds)
        v.unexplained *= v.unexplained > c.LEAST_SHARE * (onset + steady)
        return
    shares = np.exp(scores - best - c.JUNIOR * ranks[:, None])
    shares = (shares / (np.exp(-best) + shares.sum(axis=0))).astype(np.float32)[..., None]
    order = np.arange(count)
    rivals = (order < order[:, None]) | ((order > order[:, None]) & (ranks[:, None] == 0) & (ranks < 2))
    v.tiles[:count, :, 0], v.tiles[:count, :, 2] = scores, background
    v.tiles[:count, :, 1] = np.where(rivals[..., None], scores, -30.0).max(axis=1, initial=-30)
    own = odds + np.float32(c.BIN_BACKGROUND)
    v.owned[:count] = onset * shares[:, :-1] * odds / (own + np.maximum(onset_odds - of_onset, 0))
    v.owned[:count] += steady * shares[:, -1:] * own / (own + np.maximum(steady_odds - of_steady, 0))
    v.owned[:count] *= v.owned[:count] > c.LEAST_SHARE * (onset + steady)
