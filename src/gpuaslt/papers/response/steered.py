"""The steered response of a stretch of audio, at any points.

The pairs' cross-spectra are summed over time first. So each pair is transformed to its lags only once, and each point
costs one look-up a pair, however long the stretch is.
"""

from dataclasses import replace

import numpy as np

from ..._types import Floats
from ...dsp.stft import hann
from ...geometry.pairing import all_pairs, choose_pairs
from .frontend import SearchSetup
from .pairs import lay_out

MOST_PAIRS = 8128  # all those of 128 microphones
MOST_VALUES = 2**25  # in the cross-spectra; a long frame leaves room for fewer pairs
BATCH_VALUES = 2**20  # of spectra that are summed in one launch, which then fit a CPU's cache
POINTS_AT_ONCE = 2**14


class SteeredResponse:
    """Add audio, and then call it with (points, 3). Its value is the mean over the pairs, the bins and the time.

    With `phat`, every bin of every channel is scaled to size one, and so a lone source in free field gives 1. Without,
    a source gives its mean square at the microphones, within the band. No channel is paired with itself.
    """

    def __init__(self, setup: SearchSetup, phat: bool) -> None:
        self._operations, self._analysis, self._phat = setup.operations, setup.analysis, phat
        positions, analysis = setup.array.positions, setup.analysis
        most = min(MOST_PAIRS, MOST_VALUES // (2 * analysis.bins))
        count = len(positions)
        self.pairs = all_pairs(count) if count * (count - 1) // 2 <= most else choose_pairs(positions, most)
        self._layout = lay_out(setup, self.pairs)
        self._window = hann(analysis.frame_length)
        self._batch = max(BATCH_VALUES // (2 * count * analysis.bins), 8)
        self._spectra = self._operations.zeros(self._batch, count, 2, analysis.bins)
        self._sums = self._operations.zeros(1, len(self.pairs) + 1, 2, analysis.bins)
        self._held, self._snapshots = np.zeros((0, count), np.float32), 0

    def add(self, samples: Floats) -> None:
        """The next (samples, microphones), as finite float32."""
        length, hop = self._analysis.frame_length, self._analysis.hop
        samples = np.concatenate([self._held, samples])
        while count := min(max((len(samples) - length) // hop + 1, 0), self._batch):
            spectra = self._spectra[:count]
            self._operations.transform(samples[: length + (count - 1) * hop], self._window, hop, spectra)
            self._operations.whiten(spectra, self._phat)
            self._operations.accumulate(spectra, self._layout.pairs, self._sums)
            samples, self._snapshots = samples[count * hop :], self._snapshots + count
        self._held = samples

    def __call__(self, points: Floats) -> Floats:
        operations, layout = self._operations, self._layout
        if not self._snapshots:  # a stretch shorter than a frame goes in the middle of one
            missing = self._analysis.frame_length - len(self._held)
            padded = np.pad(self._held, [(missing // 2, missing - missing // 2), (0, 0)], "edge")
            self._held = padded[:0]
            self.add(padded)
        weights, table = operations.zeros(1, self._analysis.bins), operations.zeros(1, layout.length)
        operations.upload(weights, self._weights()[None])
        # Each row of the sums is a cross-spectrum already. Its partner is the last row, which holds ones.
        rows = np.arange(len(self.pairs), dtype=np.int32)
        operations.correlate(
            self._sums, weights, replace(layout, pairs=np.c_[rows, np.full_like(rows, len(rows))]), table
        )
        parts = np.split(points, range(POINTS_AT_ONCE, len(points), POINTS_AT_ONCE))
        return np.concatenate([operations.evaluate_pairs(table, layout, part) for part in parts])

    def _weights(self) -> Floats:
        (low, high), hertz = self._analysis.band_hz, self._analysis.frequencies
        in_band = (hertz >= low) & (hertz <= high) & (hertz > 0)
        scale = 1 / in_band.sum() if self._phat else 2 / (len(self._window) * (self._window**2).sum())
        return (in_band * scale / self._snapshots).astype(np.float32)
