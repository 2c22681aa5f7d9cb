"""A weight for each bin, from its level over a noise estimate that adapts."""

import numpy as np

from ..._types import Floats
from ...audio.analysis import Analysis
from ...geometry.resolution import aperture_m, neighbour_spacing_m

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
