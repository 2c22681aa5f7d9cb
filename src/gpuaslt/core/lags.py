"""From steered cross-spectra to windows, as kernels/core/lags.h has it.

A window is a pair's correlation at the lags around a source's expected delay.
"""

import numpy as np

from .._types import Floats, Ints
from .model import Model
from .state import State

WINDOW_PAIRS = 4  # that one work-group takes, so that each row of the table of waves is read once for all of them


def correlations(model: Model, cross: Floats) -> Floats:
    """(pairs, lags) from (pairs, bands) steered cross-spectra."""
    cosines, sines = model.waves[:, 0], model.waves[:, 1]
    return np.ascontiguousarray(cross.real) @ cosines - np.ascontiguousarray(cross.imag) @ sines


def shared_sum(state: State, entry: int) -> Floats:
    """(pairs, bands): the steered cross-spectra, summed over the snapshots under the source's shares."""
    return (state.steered[entry] * state.shares[entry]).sum(axis=1)


def highest_near(model: Model, windows: Floats, delays: Floats, slacks: Ints) -> Ints:
    """For each pair, where its window is highest within its slack of a delay, measured from the expected one."""
    lags = model.sizes.lags
    nearest = np.clip(delays / model.sizes.lag_m + lags / 2 + 0.5, 1, lags - 2).astype(int)
    shifts = np.clip(np.arange(-slacks.max(), slacks.max() + 1), -slacks[:, None], slacks[:, None])
    places, rows = np.clip(nearest[:, None] + shifts, 1, lags - 2), np.arange(len(windows))
    return places[rows, windows[rows[:, None], places].argmax(axis=1)]
