"""A weight for each bin, from its level over a noise estimate that adapts."""

import numpy as np
from scipy.ndimage import minimum_filter1d

from ..arrays import Floats
from ..geometry.resolution import neighbour_spacing_m
from .analysis import Analysis

MEMORY_S = 2.0  # the noise is the least power of the last one to two of these
SMOOTHING_S = 0.1
STEADY_WEIGHT = 0.03  # what a bin at the noise level keeps, so that a steady source is still found
TONE_WEIGHT = 6.0
LEAKAGE_BINS = 32


class BinWeights:
    """Minimum statistics: nothing is assumed of how the recording starts."""

    def __init__(self, analysis: Analysis, positions: Floats) -> None:
        hertz, (low, high) = analysis.frequencies, analysis.band_hz
        # Below this, neighbouring microphones share their reverberation.
        corner = np.clip(analysis.speed_of_sound / (2 * np.pi * neighbour_spacing_m(positions)), 500, 2000)
        self._prior = (((hertz >= low) & (hertz <= high)) * hertz**2 / (hertz**2 + corner**2)).astype(np.float32)
        self._margin = np.float32(1.3 + 4 / np.sqrt(len(positions)))
        self._array_gain = np.float32(np.sqrt(len(positions)) / 2)
        self._smoothing = np.float32(1 - np.exp(-analysis.step_s / SMOOTHING_S))
        self._period = max(round(MEMORY_S / analysis.step_s), 1)
        away = abs(np.arange(-LEAKAGE_BINS, LEAKAGE_BINS + 1))
        self._skirt = np.where(away > 2, 4 / (np.pi * np.maximum(away - 0.5, 2) ** 3) ** 2, 0).astype(np.float32)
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
        # A steady tone is part of the noise, but stands far above the bins around it.
        around = minimum_filter1d(noise, 17) + leakage
        tone = np.maximum(np.minimum(noise, level) - 100 * around, 0)
        steady = STEADY_WEIGHT * np.maximum(1 - leakage / (level + 1e-35), 1e-6) + TONE_WEIGHT * tone / (tone + 100 * around)
        weights = (excess / (excess + floor) + steady) * self._prior
        import os
        if os.environ.get('FRESH'):
            prev = np.vstack([getattr(self,'_last',power[:1]), power[:-1]]); self._last=power[-1:]
            weights *= (0.05+1/(1+np.minimum(float(os.environ['FRESH'])*prev/(power+1e-30),1e6)**2)).astype('f4')
        return weights / weights.sum(axis=1, keepdims=True), noise

    def _follow_noise(self, level: Floats) -> Floats:
        if not self._frames:
            self._smoothed = self._least = level
        self._smoothed = self._smoothed + self._smoothing * (level - self._smoothed)
        if self._frames % self._period == 0:
            self._least_before, self._least = self._least, self._smoothed
        self._least = np.minimum(self._least, self._smoothed)
        self._frames += 1
        return np.minimum(self._least, self._least_before)
