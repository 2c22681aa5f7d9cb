"""What the same device does with plain libraries: CuPy on CUDA, and NumPy and SciPy on all cores otherwise.

Each works on the engine's own snapshots, and its figure is the seconds of audio that it gets through in a second.
"""

import time
from collections.abc import Callable
from contextlib import nullcontext
from typing import Any

import numpy as np
from scipy import fft

from ...audio.analysis import Analysis
from ...devices.host import usable_cores

NAMES = {
    "srp": "SRP-PHAT as a matrix product",
    "gcc": "GCC-PHAT of all pairs",
    "fft": "the forward FFT",
    "bus": "the bus, for 16-bit samples",
}
POINTS = 1000  # that plain SRP-PHAT scores. It finds one peak a frame, and tracks nothing
CPU_BYTES, GPU_BYTES = 2**24, 2**28  # of the largest array in a call
TIMED_S = 0.4


class _Library:
    def __init__(self, backend: str) -> None:
        self.is_cuda, self.xp, self.fft, self.bytes = backend.startswith("cuda"), np, fft, CPU_BYTES
        if self.is_cuda:
            import cupy

            cupy.cuda.Device(int(backend.partition(":")[2] or 0)).use()
            self.xp, self.fft, self.bytes = cupy, cupy.fft, GPU_BYTES  # type: ignore[assignment]

    def noise(self, *shape: int, kind: type = np.float32) -> Any:
        values = np.resize(np.random.default_rng(0).standard_normal(2**16 + 1, np.float32), shape)
        return self.xp.asarray(values.astype(kind))

    def seconds_of(self, call: Callable[[], object]) -> float:
        """The median call."""
        times: list[float] = []
        with nullcontext() if self.is_cuda else fft.set_workers(usable_cores()):
            while len(times) < 3 or sum(times[1:]) < TIMED_S:
                started = time.perf_counter()
                call()
                if self.is_cuda:
                    self.xp.cuda.runtime.deviceSynchronize()  # type: ignore[attr-defined]
                times.append(time.perf_counter() - started)
        return float(np.median(times[1:]))


def measure(backend: str, analysis: Analysis, channels: int) -> dict[str, float]:
    library, length, snapshots, bins = _Library(backend), analysis.frame_length, analysis.snapshots, analysis.bins
    xp, frames = library.xp, max(library.bytes // (4 * channels * snapshots * length), 1)
    windowed = library.noise(frames, channels, snapshots, length)
    spectra = library.fft.rfft(windowed)[..., :bins]

    def whitened() -> Any:
        return spectra / (abs(spectra) + np.float32(1e-20))

    fft_s = library.seconds_of(lambda: library.fft.rfft(windowed)) / frames
    front_s = fft_s + library.seconds_of(whitened) / frames
    frame_s = {
        "srp": front_s + _steered_s(library, xp.ascontiguousarray(whitened().transpose(3, 1, 0, 2))),
        "gcc": front_s + _correlated_s(library, xp.ascontiguousarray(whitened().transpose(0, 3, 1, 2)), length),
        "fft": fft_s,
        "bus": 2 * channels * analysis.step * _seconds_a_byte(library),
    }
    return {name: analysis.step_s / seconds for name, seconds in frame_s.items()}


def _steered_s(library: _Library, spectra: Any) -> float:
    """For a frame of (bins, channels, frames, snapshots), by the quicker of two forms: the pairs' cross-spectra times
    one real matrix, or each bin's beams. As many bins are timed as fit, since all cost the same."""
    (bins, channels, frames, snapshots), xp = spectra.shape, library.xp
    some = min(max(library.bytes // (8 * POINTS * max(channels, frames * snapshots)), 1), bins)
    steering, heard = (
        library.noise(some, POINTS, channels, kind=np.complex64),
        spectra[:some].reshape(some, channels, -1),
    )

    def by_beams() -> Any:
        beams = (steering @ heard).reshape(some, POINTS, frames, snapshots)
        return (beams.real**2 + beams.imag**2).sum(axis=(0, 3)).argmax(axis=0)

    first, second = (xp.asarray(ends) for ends in np.triu_indices(channels, 1))
    few = min(max(library.bytes // (8 * POINTS * len(first)), 1), bins)
    if 8 * len(first) * max(POINTS, frames * snapshots) > 16 * library.bytes:
        return library.seconds_of(by_beams) * bins / some / frames
    few = min(few, max(library.bytes // (8 * len(first) * frames * snapshots), 1))
    matrix = library.noise(2 * few * len(first), POINTS)

    def by_pairs() -> Any:
        cross = (spectra[:few, first] * spectra[:few, second].conj()).sum(axis=3).reshape(-1, frames)
        return (xp.concatenate([cross.real, cross.imag]).T @ matrix).argmax(axis=1)

    return min(library.seconds_of(by_beams) / some, library.seconds_of(by_pairs) / few) * bins / frames


def _correlated_s(library: _Library, spectra: Any, length: int) -> float:
    """For a frame of (frames, bins, channels, snapshots), with no search. As many channels are timed against all others
    as fit."""
    _, _, channels, _ = spectra.shape
    rows = min(max(library.bytes // (4 * channels * length), 1), channels)
    frames = min(max(library.bytes // (4 * rows * channels * length), 1), len(spectra))
    first, second = (library.xp.asarray(ends) for ends in np.triu_indices(rows, 1, channels))

    def correlate() -> Any:
        cross = spectra[:frames, :, :rows] @ spectra[:frames].conj().swapaxes(2, 3)
        return library.fft.irfft(cross.transpose(0, 2, 3, 1)[:, first, second], length)

    return library.seconds_of(correlate) / frames * channels * (channels - 1) / 2 / len(first)


def _seconds_a_byte(library: _Library) -> float:
    """From pinned memory to a GPU, or else from memory to memory."""
    size = 4 * library.bytes
    target: Any = library.xp.zeros(size, np.uint8)
    if not library.is_cuda:
        source = np.ones(size, np.uint8)
        return library.seconds_of(lambda: np.copyto(target, source)) / size
    pinned = library.xp.cuda.alloc_pinned_memory(size)  # type: ignore[attr-defined]
    return library.seconds_of(lambda: target.data.copy_from_host(pinned.ptr, size)) / size
