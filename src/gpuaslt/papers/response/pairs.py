"""The steered response from the correlations of pairs of microphones."""

import math
from dataclasses import dataclass
from functools import partial

import numpy as np

from ..._types import Floats, Ints
from ...audio.analysis import Analysis
from ...geometry.array import hardware
from ...geometry.pairing import all_pairs, choose_pairs, pair_lengths
from .frontend import FrameSpectra, SearchSetup
from .tables import NO_CEILING, PairLayout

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
    """What a response scores by chance, in diffuse reverberation. Every threshold is a multiple of its spread."""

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


def lay_out(
    setup: SearchSetup, pairs: Ints, bins: int | None = None, margin: int = 0, directional: bool = True
) -> PairLayout:
    positions, analysis = setup.array.positions, setup.analysis
    return PairLayout.covering(
        positions - positions.mean(axis=0) if setup.space.far else positions,
        pairs,
        pair_lengths(positions, pairs),
        bins or analysis.bins,
        analysis.turns_per_bin_m,
        setup.space.far,
        hardware(setup.array).directivity if directional else None,
        margin,
    )


class PairResponse:
    """Load a frame, then call with (points, 3) for their scores. Counts the points that it is asked for."""

    def __init__(self, setup: SearchSetup, layout: PairLayout) -> None:
        self.layout, self.evaluations = layout, 0
        self.table = setup.operations.zeros(setup.analysis.snapshots, layout.length)
        self._operations, self._chance = setup.operations, Chance(layout, setup.analysis)
        self.chance_levels: list[ChanceLevel] = []  # of each snapshot

    @classmethod
    def over(cls, setup: SearchSetup, most_pairs: int | None = None, bins: int | None = None) -> "PairResponse":
        pairs = all_pairs(len(setup.array)) if most_pairs is None else choose_pairs(setup.array.positions, most_pairs)
        return cls(setup, lay_out(setup, pairs, bins))

    def load(self, frame: FrameSpectra) -> None:
        self._operations.correlate(frame.spectra, frame.device_weights, self.layout, self.table)
        self.chance_levels = self._chance.levels(frame.weights)

    @property
    def chance_level(self) -> ChanceLevel:
        return self.chance_levels[0]

    def __call__(self, points: Floats, snapshot: int = 0) -> Floats:
        self.evaluations += len(points)
        return self._operations.evaluate_pairs(self.table[snapshot : snapshot + 1], self.layout, points)

    def examine(self, peaks: Floats, scores: Floats, around: Floats) -> tuple[Floats, Floats, Floats]:
        """What judges (peaks, 3) with these scores, in two reads for them all. These points are not counted.

        First, the scores at the (peaks, points, 3) `around` them. Second, the score of no delay at all, which is what
        noise common to all channels has, by the pairs that hear each peak. Third, each one's support: its score with
        no pair counting for more than twice the mean. A ridge has little of that.
        """
        points = np.concatenate([around, peaks[:, None], peaks[:, None]], axis=1)
        ceilings, delayed = np.full(points.shape[:2], NO_CEILING), np.ones(points.shape[:2])
        delayed[:, -2], ceilings[:, -1] = 0, 2 * abs(scores)
        evaluate = partial(self._operations.evaluate_pairs, self.table[:1], self.layout)
        found = evaluate(points.reshape(-1, 3), ceilings.ravel(), delayed.ravel()).reshape(len(peaks), -1).astype(float)
        return found[:, :-2], found[:, -2], evaluate(peaks, 2 * abs(found[:, -1])).astype(float)
