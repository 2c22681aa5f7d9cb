"""The short-time Fourier transform of the papers' methods.

Spectra have the shape (snapshots, channels, 2, bins): real parts, then imaginary parts.
"""

import numpy as np

from ..._types import Floats
from ...devices.backend import KernelBackend
from ...devices.launcher import DeviceArray
from ...dsp.fft_kernels import SCRATCH_GROUPS, local_points, transform_floats, twiddles
from ...dsp.stft import snapshots_of, spectra_of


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
    snapshots = snapshots_of(audio, len(window), hop)[: len(spectra)]
    as_complex(spectra)[...] = spectra_of(snapshots, window, spectra.shape[-1])


def zero_spectra(snapshots: int, channels: int, bins: int) -> Floats:
    """On the host, where each real part lies beside its imaginary one."""
    return np.zeros((snapshots, channels, bins, 2), np.float32).mT


def as_complex(spectra: Floats) -> Floats:
    """A view of spectra that `zero_spectra` has made."""
    return spectra.mT.view(np.complex64)[..., 0]
