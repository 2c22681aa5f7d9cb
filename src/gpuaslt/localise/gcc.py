"""The two-step baseline: each pair's delay by generalised cross-correlation, then a least-squares position."""

from dataclasses import dataclass

import numpy as np
from scipy.ndimage import uniform_filter1d
from scipy.optimize import least_squares

from ..arrays import Floats
from ..backends.tables import PairLayout
from ..geometry.pairing import choose_pairs, pair_lengths
from ..geometry.resolution import sensitivity
from ..geometry.space import FIXED_COVARIANCE
from ..observation import Estimate, Observation
from ..options import choice, number
from ..response.frontend import Setup, Sound
from .method import Method, volume_of

SMOOTHED_BINS = 9  # from one raw spectrum, SCOT would be PHAT
AGREEING = 0.04  # of a pair's length: a random delay is this near the fitted one in this share of cases
STARTS = 2000


class Gcc(Method):
    whitened = False

    @dataclass(frozen=True)
    class Options:
        weighting: str = choice("phat", "scot", "roth", "none")
        threshold: float = number(6.0, 1.0, 1000.0)
        most_pairs: int = number(500, 1, 10_000)

    def __init__(self, setup: Setup, options: Options) -> None:
        self._volume, self._options, self._backend = volume_of(setup), options, setup.backend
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
            self._backend.zeros(1, 2 * count, 2, analysis.bins),
            self._backend.zeros(1, layout.length),
        )
        self._starts = self._volume.grid(self._volume.spacing_for(STARTS))
        self._start_paths = self._paths(self._starts).astype(np.float32)

    def locate(self, sound: Sound, hints: list[Estimate]) -> list[Observation]:
        self._backend.upload(self._spectra, self._weighted(self._backend.download(sound.spectra)))
        self._backend.correlate(self._spectra, sound.device_weights, self._layout, self._table)
        measured, tolerances = self._delays(self._backend.download(self._table)[0]), AGREEING * self._lengths
        point = self._fit(measured, tolerances)
        misses = self._paths(point[None])[:, 0] - measured
        agreeing, pairs, freedom = abs(misses) < tolerances, len(measured), len(self._volume.basis)
        significance = (agreeing.sum() - freedom - AGREEING * pairs) / np.sqrt(AGREEING * (1 - AGREEING) * pairs)
        # Pairs that share a microphone do not err independently.
        significance /= max(pairs / len(self._positions) / 4, 1) ** 0.5
        if significance < self._options.threshold or (abs(measured) < tolerances).sum() >= agreeing.sum():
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
        """Each pair's path difference in metres, from a parabola through its highest lag."""
        starts, sizes = self._layout.starts, self._layout.sizes
        peaks = np.array([start + table[start : start + size].argmax() for start, size in zip(starts, sizes)])
        before, at, after = (table[peaks + step].astype(float) for step in (-1, 0, 1))
        shifts = np.clip((after - before) / (2 * (2 * at - before - after) + 1e-30), -0.5, 0.5)
        return (peaks + shifts - starts[:-1] - sizes // 2) / self._layout.lags_per_m

    def _fit(self, measured: Floats, tolerances: Floats) -> Floats:
        """With Cauchy's loss: in a room, many pairs peak at a reflection or at another talker."""
        volume, costs = self._volume, np.log1p(((self._start_paths - measured[:, None]) / tolerances[:, None]) ** 2)
        point = self._starts[costs.sum(axis=0).argmin()].copy()

        def misses(free: Floats) -> Floats:
            point[volume.free] = free
            return (self._paths(point[None])[:, 0] - measured) / tolerances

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
