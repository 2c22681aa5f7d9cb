"""Onset weighting, which models the precedence effect: the direct sound dominates only where a bin has just risen.

A bin's weight is (P - E) / P, where P is its power and E is what the noise and the room's ringing would give it (as in
Valin, Michaud and Rouat, 2007). The noise floor is found by minimum statistics (Martin, 2001).
"""

import math
from typing import NamedTuple

import numpy as np

from .._types import Floats
from .constants import History, Tuned


class Pace(NamedTuple):
    """The time constants, in snapshots. Sizes has the same fields for the kernel."""

    smoothing: float  # the share of a bin's smoothed power that one snapshot renews
    past_kept: float
    floor_period: int

    @classmethod
    def of(cls, hop_s: float) -> "Pace":
        smoothing = min(1 - math.exp(-hop_s / Tuned.SMOOTHING_S), 0.5)
        return cls(smoothing, math.exp(-hop_s / Tuned.PAST_S), max(round(Tuned.FLOOR_S / hop_s), 3))


class OnsetWeights:
    """The same weights as the kernel `weigh` gives, for the host's own spectra: the checks' and the calibration's."""

    def __init__(self, bins: int, hop_s: float, microphones: int) -> None:
        self._history = np.zeros((History.HISTORY_PLANES, bins), np.float32)
        self._pace, self._microphones, self._count, self._follows_on = Pace.of(hop_s), microphones, 0, False

    def skip(self) -> None:
        """Say that some audio was passed over, so that what follows is no onset for being louder."""
        self._follows_on = False

    def weigh(self, powers: Floats) -> Floats:
        """For the next (snapshots, bins) powers, which are means over so many microphones."""
        if not self._follows_on:
            self._history[History.PAST_POWER], self._follows_on = powers[0], True
        first, self._count = self._count, self._count + len(powers)
        return follow_powers(
            self._history, powers, np.zeros(len(powers), np.float32), first, self._microphones, self._pace
        )[0]


def follow_powers(history: Floats, powers: Floats, leakages: Floats, first: int, live: float, pace: Pace) -> Floats:
    """For (snapshots, bins) powers, of which the `first` has that number: the weights, and whether each is quiet."""
    past, smooth = history[History.PAST_POWER], history[History.SMOOTH_POWER]
    onsets, quiet = results = np.empty((2, *powers.shape), np.float32)
    noise_margin = Tuned.NOISE_MARGIN + Tuned.NOISE_SWING / live**0.5
    for snapshot, power in enumerate(powers):
        floor = _follow_floor(history, power, first + snapshot, pace)
        expected = Tuned.PAST_MARGIN * np.maximum(past - floor, 0) + noise_margin * floor + leakages[snapshot]
        onsets[snapshot], quiet[snapshot] = np.maximum(power - expected, 0) / power, smooth < Tuned.QUIET_MARGIN * floor
        past += (power - past) * (1 - pace.past_kept)
    return results


def _follow_floor(history: Floats, power: Floats, count: int, pace: Pace) -> Floats:
    """The least that the smoothed power has been in this period and the last."""
    smooth, least, least_before = (
        history[History.SMOOTH_POWER],
        history[History.LEAST_POWER],
        history[History.LEAST_POWER_BEFORE],
    )
    before = smooth.copy()
    smooth += (power - smooth) * max(pace.smoothing, 1 / max(count, 1))
    if count % pace.floor_period == 0:
        least_before[:], least[:] = least if count else 1e37, smooth
    # At first the smoothed power is the mean of a few snapshots, and the least of those would lie far too low.
    least[:] = np.minimum(least if count * pace.smoothing >= 1 else before, smooth)
    return np.minimum(least, least_before) * (count >= 2)
