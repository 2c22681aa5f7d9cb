"""The pairs' cross-spectra and their GCCs, as kernels/core/cross.h and lags.h have them."""

import numpy as np

from .._types import Floats, Ints
from .constants import PairPlane, Tuned
from .matrix import phasors
from .model import Model
from .state import State


def weighted_cross(model: Model, state: State) -> Floats:
    """(pairs, snapshots, bands, bins of a band) under the bins' weights. It is worked out once a frame."""
    if state.cross is None:
        sizes, weights = model.sizes, state.weights.astype(np.complex64)
        cross = np.zeros((sizes.pair_count, sizes.snapshots, sizes.bins), np.complex64)
        for snapshot in np.flatnonzero(weights.any(axis=1)):
            products = state.phases[snapshot, model.pairs["second"]].conj()
            products *= state.phases[snapshot, model.pairs["first"]]
            np.multiply(products, weights[snapshot], out=cross[:, snapshot])
        state.cross = cross.reshape(sizes.pair_count, sizes.snapshots, sizes.bands, sizes.band_bins)
    return state.cross


def shared_cross(model: Model, state: State, entry: int) -> Floats:
    """(pairs, bins), summed under one source's shares, less what diffuse sound gives, and times the pairs' trust."""
    shares, (trust, diffuse, _) = state.shares[entry], model.pair_weights.swapaxes(0, 1)[..., None]
    cross = weighted_cross(model, state)
    total = np.zeros_like(cross[:, 0])
    for snapshot in np.flatnonzero(shares.any(axis=1)):
        total += cross[:, snapshot] * shares[snapshot].repeat(cross.shape[-1]).reshape(cross.shape[2:])
    weights = (state.weights.reshape(cross.shape[1:]) * shares[..., None])[: model.sizes.audio_snapshots].sum(axis=0)
    return ((total - Tuned.DIFFUSE_SHARE * diffuse * weights) * trust).reshape(len(total), -1)


# From steered cross-spectra to GCCs, as kernels/core/lags.h has it.
#
# A GCC is a pair's GCC-PHAT at the lags around a source's predicted delay.


def correlations(model: Model, cross: Floats) -> Floats:
    """(pairs, lags) from (pairs, bands) steered cross-spectra. The lags lie evenly about half a lag before zero."""
    turned = cross * phasors(-model.sizes.lag_m / 2 * model.band_wavenumbers)
    even = np.ascontiguousarray(turned.real) @ model.waves[:, 0]
    odd = np.ascontiguousarray(turned.imag) @ model.waves[:, 1]
    return np.hstack([(even + odd)[:, ::-1], even - odd])


def shared_sum(state: State, entry: int) -> Floats:
    """(pairs, bands): the steered cross-spectra, summed over the snapshots under the source's shares."""
    return (state.steered[entry] * state.shares[entry]).sum(axis=1)


def diffuse_put_back(model: Model, state: State, slot: int, onsets: Floats) -> Floats:
    """Steering took a usual share of diffuse sound off the onsets. A source knows its own share, from its coherence.
    This is the (pairs, bands) difference, for `onsets` of these weights."""
    steerings, share = state.steerings[slot][:, None], Tuned.WHITENED_DIFFUSE * (1 - state.sources["coherence"][slot])
    diffuse = model.pair_weights[:, PairPlane.DIFFUSE] * model.pair_weights[:, PairPlane.TRUST] * steerings["hearing"]
    return phasors(steerings["delay"] * model.band_wavenumbers) * ((Tuned.DIFFUSE_SHARE - share) * diffuse * onsets)


def highest_near(model: Model, gccs: Floats, delays: Floats, slacks: Ints) -> Ints:
    """For each pair, where its GCC is highest within its slack of a delay, measured from the expected one."""
    lags = model.sizes.lags
    nearest = np.clip(delays / model.sizes.lag_m + lags / 2 + 0.5, 1, lags - 2).astype(int)
    shifts = np.clip(np.arange(-slacks.max(), slacks.max() + 1), -slacks[:, None], slacks[:, None])
    places, rows = np.clip(nearest[:, None] + shifts, 1, lags - 2), np.arange(len(gccs))
    return places[rows, gccs[rows[:, None], places].argmax(axis=1)]
