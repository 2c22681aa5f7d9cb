"""The short-time Fourier transform (Allen, 1977), X = FFT(w x) with a Hann window w, and its power in the band."""

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy import fft

from ..._types import Floats
from ...devices.host import usable_cores
from ..model import Model
from ..state import State

TURNED_AT_ONCE = 64  # samples of all channels, which stay in the cache while they are transposed


def spectra(model: Model, state: State, audio: Floats) -> None:
    """A channel whose snapshot holds a NaN or an absurd value is taken as silent there, and the host is told."""
    sizes, length = model.sizes, len(model.window)
    frame, rows = audio[state.step["first_sample"][0] :][: sizes.span], np.empty((sizes.inputs, sizes.span), np.float32)
    for start in range(0, sizes.span, TURNED_AT_ONCE):
        rows[:, start : start + TURNED_AT_ONCE] = frame[start : start + TURNED_AT_ONCE].T
    pieces = sliding_window_view(rows, length, axis=1)[:, :: sizes.hop].swapaxes(0, 1)
    values = state.spectra[:, : sizes.inputs]
    with np.errstate(all="ignore"):
        # Taking off the first sample makes a constant channel exactly zero.
        windowed = pieces - pieces[..., :1]
        windowed *= model.window
        values[:] = fft.rfft(windowed, overwrite_x=True, workers=usable_cores())[..., : sizes.bins]
        if (state.signs != 1).any():
            values *= state.signs[: sizes.inputs, None]
        powers = values.real**2 + values.imag**2
    if not powers.max() < 1e32:
        absurd = ~(powers < 1e32)
        values[absurd] = powers[absurd] = 0
        state.sources["bad_frame"][0] = state.frame + 1
    in_band = powers @ (model.emphasis > 0).astype(np.float32)
    state.levels[:] = np.add.reduceat(in_band, np.arange(0, sizes.inputs, sizes.block_channels), axis=1)
