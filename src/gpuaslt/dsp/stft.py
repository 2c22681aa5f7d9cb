"""The host's one short-time Fourier transform."""

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy import fft

from .._types import Floats
from ..devices.host import usable_cores

THREAD_VALUES = 2**16  # from which more cores are worth waking


def hann(length: int) -> Floats:
    """The periodic one, whose overlapping copies add up to a constant."""
    return np.hanning(length + 1)[:-1].astype(np.float32)


def snapshots_of(audio: Floats, length: int, hop: int) -> Floats:
    """A view of (samples, channels) as (snapshots, channels, length)."""
    return sliding_window_view(audio, length, axis=0)[::hop]


def spectra_of(snapshots: Floats, window: Floats, bins: int | None = None) -> Floats:
    """Along the last axis. Taking off the first sample makes a constant channel exactly zero, as in the kernels."""
    with np.errstate(all="ignore"):
        windowed = snapshots - snapshots[..., :1]
        windowed *= window
        workers = usable_cores() if windowed.size > THREAD_VALUES else 1
        return fft.rfft(windowed, overwrite_x=True, workers=workers)[..., :bins]


def power_of(values: Floats) -> Floats:
    return values.real**2 + values.imag**2
