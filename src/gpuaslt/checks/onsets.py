"""Cross-spectra of the onsets, for the checks. At an onset the direct sound dominates, and gives true delays."""

import math

import numpy as np
from scipy import fft

from .._types import Floats, Ints
from ..audio.analysis import SHORT_FRAME_S, Analysis
from ..core.onsets import OnsetWeights
from ..formats.samples import as_float, by_channel
from ..geometry.resolution import aperture_m
from ..sizes import power_of_two_from
from .probes import median_of_few

TOP_SHARE = 4 / 3  # of the reference frequency: speech has little above 8 kHz
PROBES = 5  # channels from which the weights are taken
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
        self._microphones, self._band_bins = len(positions), self._band.sum()

    def forget_the_past(self) -> None:
        """For when a frame is passed over."""
        self._weights.skip()

    def begin(self, pairs: Ints) -> None:
        """An empty pool, for these pairs."""
        self._channels, ends = np.unique(pairs, return_inverse=True)
        self._is_probed = np.array_equal(self._channels, self._probes)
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
        probed = self._spectra(frame, self._probes, 0, self._snapshots)
        powers = median_of_few(probed.real**2 + probed.imag**2) + np.float32(1e-30)
        weights = self._weights.weigh(powers) * self._band
        shares = weights.sum(axis=1) / self._band_bins
        wanted = np.argsort(-shares, kind="stable")[:MOST_SNAPSHOTS]
        wanted = wanted[shares[wanted] > LEAST_SHARE]
        for snapshot in wanted.tolist():
            spectra = (
                probed[:, snapshot] if self._is_probed else self._spectra(frame, self._channels, snapshot, 1)[:, 0]
            )
            self._pool(spectra, weights[snapshot])
        return float(shares[wanted].sum())

    def _pool(self, spectra: Floats, weights: Floats) -> None:
        """One snapshot's (channels, bins)."""
        sizes, in_ranges = abs(spectra) + np.float32(1e-15), weights[:, None] * self._ranges
        self._levels += np.log(sizes) @ in_ranges
        self._level_weights += in_ranges.sum(axis=0)
        scaled = spectra * (np.sqrt(weights / self._band_bins) / sizes)
        cross = scaled.take(self._firsts, 0)
        cross *= scaled.conj().take(self._seconds, 0)
        self.pool += cross

    def _spectra(self, frame: Floats, channels: Ints, first: int, count: int) -> Floats:
        """(channels, snapshots, bins), of `count` snapshots from the `first` on."""
        hop = self._length // 2
        samples = frame[first * hop : (first + count + 1) * hop]
        rows = by_channel(as_float(samples if len(channels) == frame.shape[1] else samples.take(channels, axis=1)))
        halves = rows.reshape(len(rows), count + 1, hop)
        with np.errstate(all="ignore"):
            pieces = np.concatenate([halves[:, :-1], halves[:, 1:]], axis=2)
            pieces -= halves[:, :-1, :1]
            pieces *= self._window
            spectra = np.ascontiguousarray(fft.rfft(pieces)[..., : len(self._band)])
        return spectra if abs(spectra[..., 0]).max() < 1e15 else np.where(abs(spectra) < 1e15, spectra, 0)
