"""Cross-spectra of the onsets, for the checks. At an onset the direct sound dominates, and gives true delays."""

import math

import numpy as np
from numpy.lib.stride_tricks import as_strided
from scipy import fft

from .._types import Floats, Ints
from ..audio.analysis import SHORT_FRAME_S, Analysis
from ..core.onsets import OnsetWeights
from ..geometry.resolution import aperture_m
from ..sizes import power_of_two_from

TOP_SHARE = 4 / 3  # of the reference frequency: speech has little above 8 kHz
PROBES = 5  # channels from which the weights are taken. Their median ignores one or two that are faulty
LEAST_SHARE = 0.01  # of a snapshot's bins: fewer onsets than this are not worth transforming all channels for
MOST_SNAPSHOTS = 2  # of a frame, those with the most onsets
LOW_HZ, HIGH_HZ = 1200.0, 2500.0  # a small body casts a shadow above the second, and none below the first


class Onsets:
    """Weighs the bins of each frame, and sums some pairs' whitened cross-spectra under those weights."""

    def __init__(self, analysis: Analysis, positions: Floats) -> None:
        # The papers' methods have longer frames than the checks want.
        rate, crossing_s = analysis.sample_rate, aperture_m(positions) / analysis.speed_of_sound
        wanted = max(2 ** round(np.log2(SHORT_FRAME_S * rate)), power_of_two_from(2 * crossing_s * rate))
        self._length = min(wanted, analysis.frame_length)
        self._snapshots = (analysis.span - self._length) // (self._length // 2) + 1
        self.turns_per_bin_m = rate / self._length / analysis.speed_of_sound
        (low_hz, high_hz), hertz = analysis.band_hz, np.arange(self._length // 2) * rate / self._length
        hertz = hertz[: max(np.count_nonzero(hertz <= min(TOP_SHARE * analysis.reference_hz, high_hz)), 2)]
        self._band = (hertz >= min(low_hz, hertz[-1])).astype(np.float32)
        self._ranges = np.array([hertz < LOW_HZ, hertz > HIGH_HZ], np.float32).T
        self._window = np.hanning(self._length + 1)[:-1].astype(np.float32)
        self._probes = np.unique(np.linspace(0, len(positions) - 1, PROBES).round().astype(int))
        self._weights = OnsetWeights(
            len(hertz), analysis.step_s / self._snapshots, 1
        )  # the probes' median swings as one
        self._microphones = len(positions)

    def forget_the_past(self) -> None:
        """For when a frame is passed over."""
        self._weights.skip()

    def begin(self, pairs: Ints) -> None:
        """An empty pool, for these pairs."""
        self._channels, ends = np.unique(pairs, return_inverse=True)
        self._firsts, self._seconds = ends.reshape(-1, 2).T
        self.pool = np.zeros((len(pairs), len(self._band)), np.complex64)
        self._levels, self._level_weights = np.zeros((len(self._channels), 2)), np.zeros(2)

    def levels_db(self) -> Floats:
        """(microphones, 2): of the onsets' low bins, and of their high ones. 0 if they are not known."""
        levels = np.zeros((self._microphones, 2))
        if self._level_weights.min() > 1:
            levels[self._channels] = 20 / math.log(10) * self._levels / self._level_weights
        return levels

    def add(self, frame: Floats) -> float:
        """Pool a frame's (samples, channels). Gives its onsets' weight, as the snapshots that they would fill."""
        probed = self._spectra(frame, self._probes, slice(None))
        powers = np.sort(probed.real**2 + probed.imag**2, axis=1)[:, (len(self._probes) - 1) // 2] + np.float32(1e-30)
        weights = self._weights.weigh(powers) * self._band
        shares = weights.sum(axis=1) / self._band.sum()
        wanted = np.argsort(-shares, kind="stable")[:MOST_SNAPSHOTS]
        if len(wanted := wanted[shares[wanted] > LEAST_SHARE]):
            is_probed = np.array_equal(self._channels, self._probes)
            self._pool(probed[wanted] if is_probed else self._spectra(frame, self._channels, wanted), weights[wanted])
        return float(shares[wanted].sum())

    def _pool(self, spectra: Floats, weights: Floats) -> None:
        for snapshot, weight in zip(spectra, weights):
            sizes, in_ranges = abs(snapshot) + np.float32(1e-15), weight[:, None] * self._ranges
            self._levels += np.log(sizes) @ in_ranges
            self._level_weights += in_ranges.sum(axis=0)
            scaled = snapshot * (np.sqrt(weight / self._band.sum()) / sizes)
            cross = scaled.take(self._firsts, 0)
            cross *= scaled.conj().take(self._seconds, 0)
            self.pool += cross

    def _spectra(self, frame: Floats, channels: Ints, snapshots: slice | Ints) -> Floats:
        """(snapshots, channels, bins)"""
        sample_stride, channel_stride = frame.strides
        shape, hop = (self._snapshots, self._length, frame.shape[1]), self._length // 2
        pieces = as_strided(frame, shape, (hop * sample_stride, sample_stride, channel_stride), writeable=False)
        # Channels stay the last axis until the spectra are cut to the band: turning the samples would cost the most.
        pieces = pieces[snapshots] if len(channels) == frame.shape[1] else pieces[snapshots][..., channels]
        with np.errstate(all="ignore"):
            pieces = pieces - pieces[:, :1]
            pieces *= self._window[:, None]
            spectra = np.ascontiguousarray(fft.rfft(pieces, axis=1)[:, : len(self._band)].mT)
        return spectra if abs(spectra[..., 0]).max() < 1e15 else np.where(abs(spectra) < 1e15, spectra, 0)
