"""Cross-spectra of the onsets, for the checks. At an onset the direct sound dominates, and gives true delays."""

import math

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy import fft

from .._types import Floats, Ints
from ..response.analysis import Analysis

PAST_S = 0.05  # how long the first reflections of a sound last
PAST_MARGIN = 1.25  # by which a rise must pass the decaying past
NOISE_MARGIN = 4.0  # times the noise, which a rise must pass too
NOISE_S = 1.0  # over which the noise floor creeps up, where the sound stays above it
TOP_HZ = 8000.0  # speech has little above this
PROBES = 5  # channels from which the weights are taken. Their median ignores one or two that are faulty
LEAST_SHARE = 0.01  # of a snapshot's bins: fewer onsets than this are not worth transforming all channels for


class Onsets:
    """Weighs the bins of each frame, and sums the pairs' whitened cross-spectra under those weights."""

    def __init__(self, analysis: Analysis, channels: int, pairs: Ints) -> None:
        # The papers' methods have longer frames than the checks want.
        self._length, self._hop = analysis.frame_length, min(analysis.hop, analysis.frame_length // 2)
        low_hz, high_hz = analysis.band_hz
        self.bins = analysis.bins_to(min(max(TOP_HZ, 2 * low_hz), high_hz))
        self._band = (analysis.frequencies[: self.bins] >= low_hz) & (analysis.frequencies[: self.bins] <= high_hz)
        self._window = np.hanning(self._length + 1)[:-1].astype(np.float32)
        self._probes = np.unique(np.linspace(0, channels - 1, PROBES).round().astype(int))
        hop_s = analysis.step_s / ((analysis.span - self._length) // self._hop + 1)
        self._past_kept, self._creep = math.exp(-hop_s / PAST_S), math.exp(hop_s / NOISE_S)
        self._pairs = pairs
        self.pool = np.zeros((len(pairs), self.bins), np.complex64)
        self.restart()

    def restart(self) -> None:
        """After a rest, nothing is known of the past."""
        self._past: Floats | None = None
        self._noise = np.full(self.bins, np.inf, np.float32)

    def add(self, frame: Floats) -> float:
        """Pool a frame's (samples, channels). Gives its onsets' weight, as the snapshots that they would fill."""
        powers = np.median(abs(self._spectra(frame[:, self._probes], slice(None))) ** 2, axis=1) + np.float32(1e-30)
        past, weights = powers[0] if self._past is None else self._past, np.empty_like(powers)
        for power, weight in zip(powers, weights):
            self._noise = np.minimum(self._noise * self._creep, past)
            weight[:] = np.maximum(1 - (PAST_MARGIN * past + NOISE_MARGIN * self._noise) / power, 0) * self._band
            past = past + (power - past) * (1 - self._past_kept)
        self._past = past
        shares = weights.sum(axis=1) / self._band.sum()
        if len(wanted := np.flatnonzero(shares > LEAST_SHARE)):
            spectra = self._spectra(frame, wanted)
            spectra *= 1 / (abs(spectra) + np.float32(1e-15))
            self.pool += crossed(spectra, self._pairs, weights[wanted] / np.float32(self._band.sum()))
        return float(shares[wanted].sum())

    def _spectra(self, frame: Floats, snapshots: slice | Ints) -> Floats:
        """(snapshots, channels, bins)"""
        pieces = sliding_window_view(frame, self._length, axis=0)[:: self._hop][snapshots]
        with np.errstate(all="ignore"):
            spectra = fft.rfft((pieces - pieces[..., :1]) * self._window)[..., : self.bins]
        return spectra if abs(spectra[..., 0]).max() < 1e15 else np.where(abs(spectra) < 1e15, spectra, 0)


def crossed(signals: Floats, pairs: Ints, weights: Floats) -> Floats:
    """(pairs, bins): the pairs' cross-spectra, summed over the snapshots under (snapshots, bins) weights."""
    total = np.zeros((len(pairs), signals.shape[-1]), np.complex64)
    for snapshot, weight in zip(signals, weights):
        if len(some := np.flatnonzero(weight)):
            bins = some if len(some) < len(weight) // 6 else slice(some[0], some[-1] + 1)
            part = snapshot[:, bins]
            cross = part.take(pairs[:, 0], 0)
            cross *= (part.conj() * weight[bins].astype(np.complex64)).take(pairs[:, 1], 0)
            total[:, bins] += cross
    return total
