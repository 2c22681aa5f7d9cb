"""The short-time Fourier transform of the papers' methods.

Spectra have the shape (snapshots, channels, 2, bins): real parts, then imaginary parts.
"""

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy import fft

from ..._types import Floats
from ...core.transform import SCRATCH_GROUPS, local_points, transform_floats, twiddles
from ...devices.backend import KernelBackend
from ...devices.host import usable_cores
from ...devices.launcher import DeviceArray


def transform_on(backend: KernelBackend, audio: Floats, window: Floats, hop: int, spectra: DeviceArray) -> None:
    """Window and FFT of (samples, channels) audio, one snapshot every `hop` samples, less its first sample."""
    snapshots, channels, _, bins = spectra.shape
    memory, lanes, points = backend.memory, backend.shape.lanes, len(window) // 2
    local = local_points(backend, points)
    groups = snapshots * -(-channels // lanes)
    groups = groups if local else min(groups, SCRATCH_GROUPS // lanes)
    backend.kernel("transform", LOCAL_POINTS=local)(
        groups,
        memory.lent("audio", audio, -channels % lanes),
        memory.constant(window),
        twiddles(backend, len(window)),
        memory.scratch("transform", 1 if local else groups * transform_floats(backend, points)),
        spectra,
        snapshots,
        channels,
        hop,
        bins,
        points.bit_length() - 1,
    )


def transform(audio: Floats, window: Floats, hop: int, spectra: Floats) -> None:
    """The NumPy reference."""
    frames = sliding_window_view(audio, len(window), axis=0)[::hop][: len(spectra)].transpose(0, 2, 1)
    with np.errstate(all="ignore"):
        frames = frames - frames[:, :1]
        frames *= window[:, None]
        as_complex(spectra)[...] = fft.rfft(frames, axis=1, workers=usable_cores())[:, : spectra.shape[-1]].mT


def zero_spectra(snapshots: int, channels: int, bins: int) -> Floats:
    """On the host, where each real part lies beside its imaginary one."""
    return np.zeros((snapshots, channels, bins, 2), np.float32).mT


def as_complex(spectra: Floats) -> Floats:
    """A view of spectra that `zero_spectra` has made."""
    return spectra.mT.view(np.complex64)[..., 0]
