"""What a response scores by chance, in diffuse reverberation. Every threshold is a multiple of its spread."""

import math
from dataclasses import dataclass

import numpy as np

from ..._types import Floats
from ...audio.analysis import Analysis
from ...geometry.pairing import pair_lengths
from .tables import PairLayout

HANN_SPREAD = 1.94  # the window makes neighbouring bins alike, which widens the variance of their sum by this


@dataclass(frozen=True, slots=True)
class ChanceLevel:
    """For one snapshot."""

    mean: float
    std: float
    wavenumber: float  # the weights' root mean square, in radians a metre
    baseline_m: float  # the median length of the pairs

    def significance(self, score: float) -> float:
        """Chance cannot score above 1, so its tail is thinner than a Gaussian's: Fisher's transform allows for that."""
        return (math.atanh(min(max(score, -0.999), 0.999)) - math.atanh(self.mean)) / self.std

    def score_for(self, significance: float) -> float:
        return math.tanh(math.atanh(self.mean) + significance * self.std)


class Chance:
    def __init__(self, layout: PairLayout, analysis: Analysis) -> None:
        distances = np.quantile(pair_lengths(layout.anchors, layout.pairs), (np.arange(64) + 0.5) / 64)
        self._baseline_m = float(np.median(distances))
        wavenumbers = analysis.wavenumbers[: layout.bins]
        shared = (np.sinc(np.outer(wavenumbers, distances) / np.pi) ** 2).mean(axis=1)
        partners = 2 * len(layout.pairs) / len(layout.anchors)
        variances = HANN_SPREAD * (1 + partners * shared) * (1 - shared) / (2 * len(layout.pairs))
        self._variances = variances.astype(np.float32)
        self._moments = np.column_stack([0.5 * shared, wavenumbers**2]).astype(np.float32)

    def levels(self, weights: Floats) -> list[ChanceLevel]:
        """For each row of (snapshots, bins) weights."""
        weights = weights[:, : len(self._variances)]
        moments, variances = (weights @ self._moments).tolist(), ((weights * weights) @ self._variances).tolist()
        return [
            ChanceLevel(mean, math.sqrt(variance + 1e-12), math.sqrt(square + 1e-6), self._baseline_m)
            for (mean, square), variance in zip(moments, variances)
        ]
