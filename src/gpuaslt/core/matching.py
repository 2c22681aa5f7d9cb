"""Matched-field processing (Bucker, 1976), for a measured body whose delays leave a direction open, as two ears' do.

The core follows such a source on one side. Here it is put at that direction, of all with its delays, which best
explains its own bins. A bin u and a response t are unit vectors, in channels in which diffuse sound is white, and the
likelihood is the complex angular Gaussian's (Ito, Araki and Nakatani, 2016): (1 + s - |t^H u|^2)^-channels. Unlike
PHAT, this keeps the channels' levels, and how the phase bends with the frequency.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import TypeVar

import numpy as np

from .._types import Estimate, Floats, Observation
from ..dsp.stft import snapshots_of, spectra_of
from ..geometry.body import Measured
from ..geometry.vectors import lengths, unit
from ..limits import LARGEST_SAMPLE
from ..setup import Setup
from .constants import Tuned
from .model import Model

STEP_RAD = 0.08  # of the grid of directions
MOST_CHANNELS, MOST_BINS = 4, 256  # of the table; a further bin takes its neighbour's responses
MATCHED_BINS = 96  # of a source in a frame, the weightiest
SETTLED_WEIGHT, SETTLED_EVERY = 150.0, 4  # once so much of a standing source is matched, one frame in so many is
LOADING = 0.05  # of diffuse sound's power, which is each channel's own
SOFTNESS = 0.15  # s above: the share of a bin that is not direct sound
OWN_ODDS = 0.4  # that a bin is the source's at all
SLACK_WAVELENGTHS = 1.0  # by which a direction's delays may miss the track's: in a shadow, its peak is a cycle off
PEAK_RAD = 0.2  # within which directions are one peak
RIVAL_SHORTFALL = (
    0.06  # of the highest score, at which a direction has odds of 1 / e: echoes repeat, so it stays doubtful
)
LEAST_RIVAL = 1.0  # added to that
USUAL_HEIGHT = 0.4  # the standard deviation of the sine of a source's elevation, from ears that hardly hear it
Found = TypeVar("Found", Observation, Estimate)


@dataclass(slots=True)
class Match:
    """Of one source."""

    scores: Floats | None = None  # the log-likelihood of each direction of the grid, lately
    weight: float = 0.0
    passed: int = 0  # frames with its sound, since the last that was matched
    heard_at: Floats | None = None  # the core's direction
    direction: Floats | None = None
    covariance: Floats | None = None

    def carry(self, turn: Floats, shift: Floats) -> None:
        """Into the new axes of an array that has moved."""
        if self.direction is not None and self.covariance is not None:
            self.direction, self.covariance = unit(turn @ self.direction - shift), turn @ self.covariance @ turn.T

    def applied(self, one: Found) -> Found:
        if self.direction is None or self.covariance is None:
            return one
        return replace(one, point=self.direction, covariance=self.covariance)


class Matcher:
    @classmethod
    def wanted_for(cls, setup: Setup) -> bool:
        """Whether some measured direction lies off the side that the core searches."""
        if not isinstance(setup.steering, Measured):
            return False
        directions = setup.steering.coverage.grid(PEAK_RAD)
        return bool(lengths(setup.space.fold(directions) - directions).max() > PEAK_RAD)

    def __init__(self, setup: Setup, model: Model) -> None:
        steering, sizes = setup.steering, model.sizes
        assert isinstance(steering, Measured)
        self._model, self._steering, self._grid = model, steering, steering.coverage.grid(STEP_RAD)
        self._channels = np.linspace(0, sizes.inputs - 1, min(sizes.inputs, MOST_CHANNELS)).round().astype(int)
        # In the order of the widest pair's delay, the directions with a source's delays lie together.
        paths = steering.paths(self._grid)
        self._ends = np.unravel_index(np.ptp(paths[:, :, None] - paths[:, None], axis=0).argmax(), paths.shape[1:] * 2)
        delays = paths[:, self._ends[0]] - paths[:, self._ends[1]]
        self._grid, self._delays = self._grid[delays.argsort()], np.sort(delays)
        self._log_priors = -((self._grid @ steering.coverage.axes[2] / USUAL_HEIGHT) ** 2) / 2
        self._slack_m = SLACK_WAVELENGTHS * setup.analysis.wavelength_m

        bin_wavenumber = 2 * np.pi * sizes.turns_per_m
        self._bins = min(sizes.bins, int(steering.top_wavenumber / bin_wavenumber))
        self._together = -(-self._bins // MOST_BINS)
        middles = np.arange(0, self._bins, self._together) + (self._together - 1) / 2
        table = _unit_vectors(steering.responses(self._grid, middles * bin_wavenumber)[..., self._channels])
        strengths, axes = np.linalg.eigh(table.mT @ table.conj() / len(self._grid))
        whitening = axes.conj() / np.sqrt(strengths + LOADING / len(self._channels))[:, None]
        self._whitening = whitening.astype(np.complex64)
        self._table = np.ascontiguousarray(_features(_unit_vectors(table @ self._whitening)).mT)
        self._spectra = self._masks = np.zeros(0)
        self._unread: Callable[[], tuple[Floats, Floats, Floats]] | None = None

    def listen(self, frame: Callable[[], tuple[Floats, Floats, Floats]]) -> None:
        """Say how to get a frame's (samples, channels), their signs, and each entry's (snapshots, bins) weights."""
        self._unread = frame

    def _read(self, frame: Floats, signs: Floats, masks: Floats) -> None:
        sizes, window = self._model.sizes, self._model.window
        samples = frame[:, self._channels] * signs[self._channels].astype(np.float32)
        if not abs(samples).max() < LARGEST_SAMPLE:
            samples = np.zeros_like(samples)
        self._spectra = spectra_of(snapshots_of(samples, len(window), sizes.hop), window)
        # The steady snapshots are means over the others.
        count, masks = sizes.audio_snapshots, masks[..., : self._bins]
        self._masks = masks[:, :count] + masks[:, count:].sum(axis=1, keepdims=True) / count

    def hear(self, match: Match, entry: int, point: Floats) -> None:
        """Add the last frame's sound of a source that the core has at `point`. What it sounded like elsewhere fades."""
        moved, match.passed = 0.0 if match.heard_at is None else math.dist(point, match.heard_at), match.passed + 1
        if match.weight > SETTLED_WEIGHT and moved < STEP_RAD / 2 and match.passed < SETTLED_EVERY:
            return
        if self._unread:
            self._read(*self._unread())
        self._unread, match.passed = None, 0

        paths = self._steering.paths(point)
        delay = np.clip(paths[self._ends[0]] - paths[self._ends[1]], self._delays[0], self._delays[-1])
        first, end = np.searchsorted(self._delays, [delay - self._slack_m, delay + self._slack_m])
        rows = slice(max(first - 1, 0), end + 1)
        added, weight = self._log_likelihoods(self._masks[entry], rows)

        kept = self._model.sizes.pool_kept * math.exp(-((moved / Tuned.HEAD_RAD) ** 2))
        scores = np.zeros(len(self._grid), np.float32) if match.scores is None else kept * match.scores
        scores[rows] += added - added.min()
        match.scores, match.weight, match.heard_at = scores, kept * match.weight + weight, point

        directions, highest = self._grid[rows], scores[rows].max()
        log_chances = scores[rows] / (RIVAL_SHORTFALL * highest + LEAST_RIVAL) + self._log_priors[rows]
        best = log_chances.argmax()
        chances, in_peak = np.exp(log_chances - log_chances[best]), directions @ directions[best] > math.cos(PEAK_RAD)
        match.direction = unit((chances**2 * in_peak) @ directions)
        match.covariance = _spread(match.direction, directions, chances / chances.sum())

    def _log_likelihoods(self, mask: Floats, rows: slice) -> tuple[Floats, float]:
        """Of these directions, and the weight of the bins that were matched."""
        chosen = np.argpartition(mask.ravel(), -min(MATCHED_BINS, mask.size))[-MATCHED_BINS:]
        snapshots, bins = np.divmod(chosen[mask.ravel()[chosen] > 0], mask.shape[1])
        weights, places, count = mask[snapshots, bins], bins // self._together, len(self._channels)
        units = _unit_vectors(self._spectra[snapshots, None, :, bins] @ self._whitening[places])
        misses = np.float32(1 + SOFTNESS) - (_features(units) @ self._table[places, :, rows])[:, 0]
        # Over all directions, the likelihood has this mean.
        usual = SOFTNESS**-1 * (1 + SOFTNESS) ** (1 - count)
        return weights @ np.log1p(np.float32(OWN_ODDS / usual) / misses**count), float(weights.sum())


def _unit_vectors(values: Floats) -> Floats:
    return values / (np.sqrt(np.vecdot(values, values).real)[..., None] + np.float32(1e-20))


def _features(vectors: Floats) -> Floats:
    """Real vectors whose inner products are the squared sizes of these complex ones'."""
    products = vectors[..., None] * vectors[..., None, :].conj()
    return (products.real + products.imag).reshape(*vectors.shape[:-1], vectors.shape[-1] ** 2)


def _spread(middle: Floats, directions: Floats, chances: Floats) -> Floats:
    """The covariance of the arcs from the middle, so that a rival straight behind counts in full."""
    cosines = (directions @ middle).clip(-1, 1)
    arcs = unit(directions - cosines[:, None] * middle) * np.arccos(cosines)[:, None]
    return arcs.T * chances @ arcs + np.eye(3) * STEP_RAD**2 / 12
