"""The two-step baseline: each pair's delay by generalised cross-correlation, then a least-squares position."""

from dataclasses import dataclass

import numpy as np
from scipy.ndimage import uniform_filter1d
from scipy.optimize import least_squares

from ..._types import Estimate, Floats, Observation
from ...geometry.pairing import choose_pairs, pair_lengths
from ...geometry.shape import sensitivity
from ...geometry.space import FIXED_COVARIANCE
from ...geometry.vectors import highest
from ...io.read.options import choice, number
from ..response.frontend import FrameSpectra, SearchSetup
from ..response.tables import PairLayout
from .method import BESIDE_M, BESIDE_SHARE, Method, threshold_at, volume_of

SMOOTHED_BINS = 9  # from one raw spectrum, SCOT would be PHAT
PEAKS = 3  # of each pair: in a room, the highest is often a reflection
AGREEING = 0.012  # of a pair's length: a random peak is this near the fitted delay in this share of cases
STARTS, STARTS_BESIDE = 6000, 100  # over the region, and around each track


class Gcc(Method):
    whitened = False

    @dataclass(frozen=True)
    class Options:
        weighting: str = choice("phat", "scot", "roth", "none")
        threshold: float = number(4.0, 1.0, 1000.0)
        most_pairs: int = number(500, 1, 10_000)

    def __init__(self, setup: SearchSetup, options: Options) -> None:
        self._volume, self._options, self._operations = volume_of(setup), options, setup.operations
        self._positions, analysis, count = setup.array.positions, setup.analysis, len(setup.array)
        pairs = choose_pairs(self._positions, options.most_pairs)
        self._lengths = pair_lengths(self._positions, pairs)
        # Roth's weighting treats a pair's two channels differently, so each channel is held twice.
        self._layout = layout = PairLayout.covering(
            np.tile(self._positions, (2, 1)),
            pairs + np.array([0, count]),
            self._lengths,
            analysis.bins,
            analysis.turns_per_bin_m,
            far=False,
        )
        self._spectra, self._table = (
            self._operations.zeros(1, 2 * count, 2, analysis.bins),
            self._operations.zeros(1, layout.length),
        )
        spacing = self._volume.spacing_for(STARTS)
        self._starts, self._cell_m = self._volume.grid(spacing), spacing / 8
        self._beside = setup.rng.normal(0, BESIDE_M / 5, (STARTS_BESIDE, 3))
        self._start_paths = self._paths(self._starts).astype(np.float32)

    def locate(self, frame: FrameSpectra, hints: list[Estimate]) -> list[Observation]:
        self._operations.upload(self._spectra, self._weighted(self._operations.download(frame.spectra)))
        self._operations.correlate(self._spectra, frame.device_weights, self._layout, self._table)
        measured, tolerances = self._delays(self._operations.download(self._table)[0]), AGREEING * self._lengths
        point = self._fit(measured, tolerances, hints)
        misses = _nearest(self._paths(point[None]) - measured)
        agreeing, pairs, freedom = abs(misses) < tolerances, len(measured), len(self._volume.basis)
        chance = PEAKS * AGREEING
        significance = (agreeing.sum() - freedom - chance * pairs) / np.sqrt(chance * (1 - chance) * pairs)
        # Pairs that share a microphone do not err independently.
        significance /= max(pairs / len(self._positions) / 4, 1) ** 0.5
        undelayed = (abs(measured[:, 0]) < tolerances).sum()
        if significance < threshold_at(point, hints, self._options.threshold) or undelayed >= agreeing.sum():
            return []
        basis = self._volume.basis
        information = basis @ sensitivity(self._positions, point) @ basis.T / (np.mean(misses[agreeing] ** 2) + 1e-7)
        covariance = basis.T @ np.linalg.inv(information + np.eye(freedom)) @ basis + FIXED_COVARIANCE
        return [Observation(self._volume.fold(point), covariance, float(agreeing.mean()), float(significance))]

    def _weighted(self, spectra: Floats) -> Floats:
        spectra = spectra / (abs(spectra).max() + np.float32(1e-30))
        power, name = (spectra**2).sum(axis=2, keepdims=True), self._options.weighting
        power = np.maximum(power if name == "phat" else uniform_filter1d(power, SMOOTHED_BINS), np.float32(1e-20))
        first, second = {"phat": (0.5, 0.5), "scot": (0.5, 0.5), "roth": (1, 0), "none": (0, 0)}[name]
        return np.concatenate([spectra / power**first, spectra / power**second], axis=1)

    def _delays(self, table: Floats) -> Floats:
        """(pairs, PEAKS) path differences in metres, each from a parabola through one of a pair's highest peaks."""
        starts, sizes = self._layout.starts, self._layout.sizes
        tops = np.where((table > np.roll(table, 1)) & (table >= np.roll(table, -1)), table, -np.inf)
        peaks = np.array([start + highest(tops[start : start + size], PEAKS) for start, size in zip(starts, sizes)])
        before, at, after = (table[peaks + step].astype(float) for step in (-1, 0, 1))
        shifts = np.clip((after - before) / (2 * (2 * at - before - after) + 1e-30), -0.5, 0.5)
        return (peaks + shifts - (starts[:-1] + sizes // 2)[:, None]) / self._layout.lags_per_m

    def _fit(self, measured: Floats, tolerances: Floats, hints: list[Estimate]) -> Floats:
        """With Cauchy's loss, on each pair's nearest peak: the others are reflections, or other talkers."""
        volume, tracks = self._volume, np.reshape([one.point for one in hints], (-1, 1, 3))
        known = volume.confine(tracks + self._beside).reshape(-1, 3)
        starts, paths = np.vstack([self._starts, known]), np.hstack([self._start_paths, self._paths(known)])
        apart = np.min([abs(paths - delays[:, None]) for delays in measured.T], axis=0)
        votes = np.maximum(1 - (apart / (tolerances[:, None] + self._cell_m)) ** 2, 0).sum(axis=0)
        votes[len(self._starts) :] /= BESIDE_SHARE**0.5  # of the many starts elsewhere, some get votes by chance
        point = starts[votes.argmax()]

        def misses(free: Floats) -> Floats:
            point[volume.free] = free
            return _nearest(self._paths(point[None]) - measured) / tolerances

        point[volume.free] = least_squares(
            misses,
            point[volume.free],
            loss="cauchy",
            f_scale=0.5,
            max_nfev=20,
            bounds=(volume.low[volume.free], volume.high[volume.free]),
        ).x
        return point

    def _paths(self, points: Floats) -> Floats:
        return self._layout.lags(points) / self._layout.lags_per_m


def _nearest(misses: Floats) -> Floats:
    """Of each row, the one nearest to zero."""
    return misses[np.arange(len(misses)), abs(misses).argmin(axis=1)]
