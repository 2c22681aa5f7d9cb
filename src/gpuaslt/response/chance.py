"""What a response scores by chance, in diffuse reverberation. Every threshold is a multiple of its spread."""

from dataclasses import dataclass

import numpy as np

from ..arrays import Floats
from ..backends.tables import PairLayout
from ..geometry.pairing import pair_lengths
from .analysis import Analysis

HANN_SPREAD = 1.94  # the window makes neighbouring bins alike, which widens the variance of their sum by this


@dataclass(frozen=True, slots=True)
class Odds:
    """For one snapshot, or with one entry for each of several."""

    mean: Floats
    std: Floats
    wavenumber: Floats  # the weights' root mean square, in radians a metre
    baseline_m: float  # the median length of the pairs

    def significance(self, score: Floats | float) -> Floats:
        """Chance cannot score above 1, so its tail is thinner than a Gaussian's: Fisher's transform allows for that."""
        return (np.arctanh(np.clip(score, -0.999, 0.999)) - np.arctanh(self.mean)) / self.std


class Chance:
    def __init__(self, layout: PairLayout, analysis: Analysis) -> None:
        distances = np.quantile(pair_lengths(layout.anchors, layout.pairs), (np.arange(64) + 0.5) / 64)
        self._baseline_m = float(np.median(distances))
        wavenumbers = analysis.wavenumbers[:layout.bins]
        shared = (np.sinc(np.outer(wavenumbers, distances) / np.pi) ** 2).mean(axis=1)
        partners = 2 * len(layout.pairs) / len(layout.anchors)
        self._variances = (HANN_SPREAD * (1 + partners * shared) * (1 - shared) / (2 * len(layout.pairs))).astype("f4")
        self._moments = np.column_stack([0.5 * shared, wavenumbers**2]).astype(np.float32)

    def odds(self, weights: Floats) -> Odds:
        weights = weights[..., :len(self._variances)]
        mean, square = (weights @ self._moments).T.astype(float)
        std = np.sqrt((weights * weights) @ self._variances + 1e-12, dtype=float)
        return Odds(mean, std, np.sqrt(square + 1e-6), self._baseline_m)
