"""From steered cross-spectra to GCCs, as kernels/core/lags.h has it.

A GCC is a pair's GCC-PHAT at the lags around a source's predicted delay.
"""

import numpy as np

from .._types import Floats, Ints
from .constants import PairPlane, Tuned
from .matrix import phasors
from .model import Model
from .state import State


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
