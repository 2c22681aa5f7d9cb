"""The steered response power of a body or of Ambisonics, t^H R t, for its responses t and the audio's covariance R."""

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy import fft

from .._types import Floats
from ..setup import Setup

VALUES_AT_ONCE = 2**22  # of the responses
MOST_BINS = 512


class BeamPower:
    """Add audio, and then call it for a map. A channel's own power is left out, so that noise adds nothing.

    With `phat`, each bin is scaled to a length of one, and a lone source with no echo gives 1. Without, it gives its
    mean square within the band.
    """

    def __init__(self, setup: Setup, directions: Floats, phat: bool) -> None:
        self._steering, self._directions, self._phat = setup.steering, directions, phat
        self._analysis = analysis = setup.analysis
        (low, high), hertz = analysis.band_hz, analysis.frequencies
        in_band = np.flatnonzero((hertz >= low) & (hertz <= high) & (hertz > 0))
        self._bins, self._in_band = in_band[:: -(-len(in_band) // MOST_BINS)], len(in_band)
        self._window = np.hanning(analysis.frame_length + 1)[:-1].astype(np.float32)
        powers = self._steering.diffuse(analysis.wavenumbers[:1])[0].diagonal()
        self._scales = (powers**-0.5).astype(np.float32)  # which make diffuse sound as loud in each channel
        channels = len(self._scales)
        self._held, self._snapshots = np.zeros((0, channels), np.float32), 0
        self._covariances = np.zeros((len(self._bins), channels, channels), np.complex64)

    def add(self, samples: Floats) -> None:
        """The next (samples, channels), as finite float32."""
        length, hop = self._analysis.frame_length, self._analysis.hop
        self._held = np.concatenate([self._held, samples])
        if len(self._held) < length:
            return
        pieces = sliding_window_view(self._held, length, axis=0)[::hop]
        spectra = fft.rfft(pieces * self._window)[..., self._bins].T * self._scales[:, None]
        if self._phat:
            spectra /= np.linalg.norm(spectra, axis=1, keepdims=True) + np.float32(1e-20)
        self._covariances += spectra @ spectra.conj().mT
        self._held, self._snapshots = self._held[len(pieces) * hop :], self._snapshots + len(pieces)

    def __call__(self) -> Floats:
        if not self._snapshots:  # a stretch shorter than a frame goes in the middle of one
            held, missing = self._held, self._analysis.frame_length - len(self._held)
            self._held = held[:0]
            self.add(np.pad(held, [(missing // 2, missing - missing // 2), (0, 0)], "edge"))
        channels, power = len(self._scales), np.zeros(len(self._directions))
        at_once = max(VALUES_AT_ONCE // (channels * len(self._directions)), 1)
        for first in range(0, len(self._bins), at_once):
            covariances, responses = self._covariances[first : first + at_once], self._responses(first, at_once)
            beams = np.vecdot(responses, responses @ covariances.mT).real
            power += (beams - covariances.trace(0, 1, 2).real[:, None] / channels).sum(axis=0)
        power *= channels / (channels - 1) / len(self._bins) / self._snapshots
        return (
            power
            if self._phat
            else power * 2 * self._in_band / (channels * len(self._window) * (self._window**2).sum())
        )

    def _responses(self, first: int, count: int) -> Floats:
        """As unit vectors."""
        wavenumbers = self._analysis.wavenumbers[self._bins[first : first + count]]
        responses = self._steering.responses(self._directions, wavenumbers) * self._scales
        return responses / (np.linalg.norm(responses, axis=2, keepdims=True) + np.float32(1e-20))
