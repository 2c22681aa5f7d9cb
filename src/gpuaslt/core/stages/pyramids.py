"""The whole GCC-PHAT of the unexplained sound, by an inverse FFT, and a pyramid of its sliding maxima.

Entry i of level j is the highest value around lag i 2^j, so that a search with points far apart cannot step over a
peak. The widening is that of Grondin and Michaud (2019), at every scale. In a review, the sound is a source's archive.
"""

import numpy as np
from scipy import fft

from ..constants import Fixed
from ..cross import shared_cross
from ..model import Model
from ..state import State


def pyramids(model: Model, state: State) -> None:
    if not state.reviews and not state.unexplained_variance(model):
        return
    grid, lanes, flat = model.grid, model.sizes.lanes, state.pyramids
    cross = state.archives[state.reviewed_slot] if state.reviews else shared_cross(model, state, state.known)
    correlations = fft.irfft(cross / 2, model.lag_count, norm="forward")
    for level, (pairs, lags, places) in enumerate(grid.level_entries):
        if level:
            last = grid.level_reaches[pairs, level - 1] - 1
            below = grid.level_middles[pairs, level - 1] + np.clip(2 * lags, -last, last) * lanes
            flat[places] = np.maximum(np.maximum(flat[below - lanes], flat[below + lanes]), flat[below])
        else:
            flat[places] = correlations[pairs, lags % model.lag_count]

    # The swept level is copied to `coarse`, after its mean, which is read for points that the pair does not hear.
    swept = np.arange(Fixed.LEVELS) == grid.swept_levels[:, None]
    reaches, middles = grid.level_reaches[swept][:, None], grid.level_middles[swept][:, None]
    rows = state.coarse[1:-1]
    lags = np.arange(rows.shape[1] - 1) - reaches
    rows[:, 1:] = flat[middles + np.minimum(lags, reaches) * lanes] * (lags <= reaches)
    rows[:, :1] = rows[:, 1:].sum(axis=1, keepdims=True) / (2 * reaches + 1)
