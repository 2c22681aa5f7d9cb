"""The short-time Fourier transform, for the separation and the papers' methods; and what every kernel's FFT needs.

Spectra have the shape (snapshots, channels, 2, bins): real parts, then imaginary parts.
"""

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy import fft

from .._types import Floats
from ..devices.backend import KernelBackend
from ..devices.launcher import DeviceArray
from ..sizes import power_of_two_from

MOST_LOCAL_POINTS = 4096  # of a transform in local memory
SCRATCH_GROUPS = 128  # of a GPU, that share the transforms where those are too long for local memory


def transform_floats(backend: KernelBackend, points: int) -> int:
    """The room that one work-group's transform of so many complex points takes, with its padding."""
    return 2 * (points + points // 32) * backend.shape.lanes


def local_points(backend: KernelBackend, points: int) -> int:
    """The local memory that a GPU keeps for a transform, the same for every size that fits; 0 if this one does not."""
    room = min(power_of_two_from(backend.local_bytes // 8 + 1) // 2, MOST_LOCAL_POINTS)
    return room if points <= room and backend.shape.lanes == 1 else 0


def twiddles(backend: KernelBackend, circle: int) -> DeviceArray:
    def values() -> Floats:
        return np.exp(-2j * np.pi * np.arange(circle) / circle).astype(np.complex64).view(np.float32)

    return backend.memory.table(("twiddles", circle), values)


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
        as_complex(spectra)[...] = fft.rfft(frames, axis=1, workers=-1)[:, : spectra.shape[-1]].mT


def zero_spectra(snapshots: int, channels: int, bins: int) -> Floats:
    """On the host, where each real part lies beside its imaginary one."""
    return np.zeros((snapshots, channels, bins, 2), np.float32).mT


def as_complex(spectra: Floats) -> Floats:
    """A view of spectra that `zero_spectra` has made."""
    return spectra.mT.view(np.complex64)[..., 0]
