"""From segments of audio to whitened spectra on the device, several frames a launch."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from ..._types import Floats, Ints
from ...audio.analysis import Analysis
from ...devices.backend import NumpyBackend
from ...dsp.stft import hann
from ...geometry.shape import aperture_m, neighbour_spacing_m
from ...io.read.samples import without_invalid
from ...pipeline import PipelineSetup, Segment
from ...setup import Setup
from .operations import SUITE, Buffer, Operations, operations_on

MEMORY_S = 2.0  # the noise is the least power of the last one to two of these
SMOOTHING_S = 0.1  # shorter than a gap between words, so that the least power lies in one
STEADY_WEIGHT = 0.03  # what a bin at the noise level keeps, so that a steady source is still found
TONE_S, TONE_PROMINENCE, TONE_SHARE = 0.5, 50.0, 0.95  # longer than a vowel; in power; the most weight
LEAKAGE_BINS = 32  # to each side, beyond which the window's skirt is 130 dB down


class BinWeights:
    """Minimum statistics: nothing is assumed of how the recording starts."""

    def __init__(self, analysis: Analysis, positions: Floats) -> None:
        hertz, (low, high) = analysis.frequencies, analysis.band_hz
        # Below this, neighbours share their reverberation, or the array cannot tell a source from its reflections.
        wavelength = min(2 * np.pi * neighbour_spacing_m(positions), aperture_m(positions) / 2.5)
        corner = np.clip(analysis.speed_of_sound / wavelength, 1000, 4000)
        self._prior = (((hertz >= low) & (hertz <= high)) * hertz**2 / (hertz**2 + corner**2)).astype(np.float32)
        self._margin = np.float32(1.3 + 4 / np.sqrt(len(positions)))
        self._array_gain = np.float32(np.sqrt(len(positions)) / 2)
        self._smoothing = np.float32(1 - np.exp(-analysis.step_s / SMOOTHING_S))
        self._period = max(round(MEMORY_S / analysis.step_s), 1)
        away = abs(np.arange(-LEAKAGE_BINS, LEAKAGE_BINS + 1))
        self._skirt = np.where(away > 2, 4 / (np.pi * np.maximum(away - 0.5, 2) ** 3) ** 2, 0).astype(np.float32)
        self._steady_total = STEADY_WEIGHT * self._prior.sum()
        self._recent = np.full((int(TONE_S / analysis.step_s) + 1, analysis.bins), np.inf, np.float32)
        self._frames = 0
        self._smoothed = self._least = self._least_before = np.zeros(analysis.bins, np.float32)

    def update(self, power: Floats) -> tuple[Floats, Floats]:
        """From one frame's (snapshots, bins) power: weights whose rows sum to one, and the noise, (bins,)."""
        level = power.sum(axis=0) / len(power)
        noise = self._follow_noise(level)
        # The window's skirts carry the phase of a strong neighbour, which would read as a wrong delay.
        leakage = np.convolve(level, self._skirt)[LEAKAGE_BINS:-LEAKAGE_BINS] + np.float32(1e-10 * level.max() + 1e-35)
        floor = noise + leakage
        excess = np.maximum(power - self._margin * floor, 0) * self._array_gain
        clear = np.maximum(1 - leakage / (level + 1e-35), 1e-6)
        weights = (excess / (excess + floor) + STEADY_WEIGHT * clear) * self._prior
        weights /= (totals := weights.sum(axis=1, keepdims=True))
        tones = self._tones(level, leakage)
        if tones is not None:
            # Tones count only while little else sounds, so that a hum cannot drown a talker.
            share = TONE_SHARE * np.minimum(1.5 * self._steady_total / totals, 1) ** 2
            weights += share * (tones - weights)
        return weights, noise

    def _tones(self, level: Floats, leakage: Floats) -> Floats | None:
        """Weights for bins that have stood far above those around them for longer than a vowel does."""
        from scipy.ndimage import minimum_filter1d  # slow to import, and the default method never comes here

        self._recent[self._frames % len(self._recent)] = level
        around = TONE_PROMINENCE * (minimum_filter1d(level, 17) + leakage)
        excess = np.maximum(self._recent.min(axis=0) - around, 0) * (self._prior > 0)
        if not excess.any():
            return None
        excess /= excess + around
        return excess / excess.sum()

    def _follow_noise(self, level: Floats) -> Floats:
        if not self._frames:
            self._smoothed = self._least = level
        self._smoothed = self._smoothed + self._smoothing * (level - self._smoothed)
        if self._frames % self._period == 0:
            self._least_before, self._least = self._least, self._smoothed
        self._least = np.minimum(self._least, self._smoothed)
        self._frames += 1
        return np.minimum(self._least, self._least_before)


@dataclass(frozen=True, kw_only=True)
class SearchSetup(Setup):
    """All that one of the papers' methods is built from."""

    operations: Operations
    rng: np.random.Generator

    @classmethod
    def of(cls, setup: Setup) -> "SearchSetup":
        """On NumPy, if the setup's device gets these kernels wrong."""
        backend = setup.backend if setup.backend.passes(SUITE) else NumpyBackend()
        return cls(**vars(setup), operations=operations_on(backend), rng=setup.generators()[0])


@dataclass(frozen=True, eq=False, slots=True)
class FrameSpectra:
    """One frame. A method may change its spectra."""

    spectra: Buffer  # (snapshots, channels, 2, bins), whitened
    device_weights: Buffer  # (snapshots, bins)
    weights: Floats  # the same, on the host
    power: Floats  # (snapshots, bins), the mean over channels
    noise: Floats  # (bins,)

    def steadiness(self) -> Floats:
        """(snapshots,) the share of the weight that lies in bins within 6 dB of the noise."""
        return np.vecdot(self.weights, self.power <= 4 * self.noise)

    def rise(self) -> Floats:
        """(snapshots,) the power over the noise floor, as a mean over the band. Steady sound gives up to about 2."""
        return np.mean(self.power / (self.noise + 1e-30 + 1e-10 * self.power.max()), axis=1, where=self.weights > 0)


class Frontend:
    def __init__(self, setup: SearchSetup, context: PipelineSetup, whiten: bool = True) -> None:
        self._operations, self._analysis, self._whiten = setup.operations, setup.analysis, whiten
        self.has_mended = False  # whether the last segment held a NaN or an absurd sample
        self._to_come: Iterator[FrameSpectra] = iter(())
        analysis, batch = setup.analysis, context.most_frames
        self._window = hann(analysis.frame_length)
        self._spectra = setup.operations.zeros(batch * analysis.snapshots, len(setup.array), 2, analysis.bins)
        self._device_weights = setup.operations.zeros(batch * analysis.snapshots, analysis.bins)
        self._weights = BinWeights(analysis, setup.array.positions)

    def spectra_of(self, segment: Segment, index: int = 0) -> FrameSpectra:
        """Give every frame in turn. The first of a segment has all of it transformed."""
        if not index:
            self._to_come = iter(self._spectra_of_run(segment.samples, segment.status.signs))
        return next(self._to_come)

    def _spectra_of_run(self, audio: Floats, signs: Ints) -> list[FrameSpectra]:
        """One for each of the at most `batch` frames in `audio`, whose channels are multiplied by `signs`."""
        audio = audio if (signs == 1).all() else audio * signs.astype(np.float32)
        snapshots = self._analysis.snapshots
        spectra = self._spectra[: (len(audio) - self._analysis.frame_length) // self._analysis.hop + 1]
        power = self._transform(audio, spectra)
        self.has_mended = not power.max() < 1e32
        if self.has_mended:
            power = self._transform(without_invalid(audio), spectra)
        rows = [slice(start, start + snapshots) for start in range(0, len(power), snapshots)]
        weighed = [self._weights.update(power[row]) for row in rows]
        self._operations.upload(self._device_weights[: len(power)], np.concatenate([weights for weights, _ in weighed]))
        return [
            FrameSpectra(spectra[row], self._device_weights[row], weights, power[row], noise)
            for row, (weights, noise) in zip(rows, weighed)
        ]

    def _transform(self, audio: Floats, spectra: Buffer) -> Floats:
        self._operations.transform(audio, self._window, self._analysis.hop, spectra)
        return self._operations.whiten(spectra, self._whiten)
