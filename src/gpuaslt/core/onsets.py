"""Onset weighting, which models the precedence effect: the direct sound dominates only where a bin has just risen.

A bin's weight is (P - E) / P, where P is its power and E is what the noise and the room's ringing would give it (as in
Valin, Michaud and Rouat, 2007). The noise floor is found by minimum statistics (Martin, 2001).
"""

import math
from functools import lru_cache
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
    def of(cls, hop_s: float, window_s: float = 0.0) -> "Pace":
        """An array outdoors has windows that overlap by far more than half. A sound enters such a window long before
        it has reached every microphone, and lies in it with its echoes, so only the noise is held against it."""
        smoothing, longer_s = min(1 - math.exp(-hop_s / Tuned.SMOOTHING_S), 0.5), max(window_s - 2 * hop_s, 0)
        past_kept = 1.0 if longer_s > hop_s else math.exp(-hop_s / Tuned.PAST_S)
        floor_period = max(round((Tuned.FLOOR_S + 2 * longer_s) / hop_s), 3)
        return cls(smoothing, past_kept, floor_period)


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
            self._history, powers, np.zeros((len(powers), 1), np.float32), first, self._microphones, self._pace
        )[0]


def follow_powers(
    history: Floats, powers: Floats, leakages: Floats, first: int, live: float, pace: Pace
) -> tuple[Floats, Floats]:
    """For (snapshots, bins) powers, of which the `first` has that number: the weights, and whether each is quiet."""
    counts = range(first, first + len(powers))
    pasts = _followed(history[History.PAST_POWER], powers, [1 - pace.past_kept] * len(powers))
    smooths = _followed(history[History.SMOOTH_POWER], powers, [max(pace.smoothing, 1 / max(one, 1)) for one in counts])
    floors = _floors(history, smooths, counts, pace)
    noise_margin = Tuned.NOISE_MARGIN + Tuned.NOISE_SWING / live**0.5
    expected = Tuned.PAST_MARGIN * np.maximum(pasts[:-1] - floors, 0) + noise_margin * floors + leakages
    quiet = smooths[1:] < Tuned.QUIET_MARGIN * floors
    return np.maximum(powers - expected, 0) / powers, quiet.astype(np.float32)


def _followed(mean: Floats, powers: Floats, shares: list[float]) -> Floats:
    """A running mean, of which each snapshot renews its share: before the first, and after each. `mean` is updated."""
    means = _mean_weights(tuple(shares)) @ np.concatenate([mean[None], powers])
    mean[:] = means[-1]
    return means


@lru_cache(256)
def _mean_weights(shares: tuple[float, ...]) -> Floats:
    weights = np.eye(len(shares) + 1)
    for row, share in enumerate(shares, 1):
        weights[row] = (1 - share) * weights[row - 1] + share * weights[row]
    return weights.astype(np.float32)


def _floors(history: Floats, smooths: Floats, counts: range, pace: Pace) -> Floats:
    """For each snapshot, the least that the smoothed power has been in this period and the last."""
    least, least_before = history[History.LEAST_POWER], history[History.LEAST_POWER_BEFORE]
    floors = np.zeros_like(smooths[1:])
    for count, before, smooth, floor in zip(counts, smooths, smooths[1:], floors):
        if count % pace.floor_period == 0:
            least_before[:], least[:] = least if count else 1e37, smooth
        # At first the smoothed power is the mean of a few snapshots, and the least of those would lie far too low.
        np.minimum(least if count * pace.smoothing >= 1 else before, smooth, out=least)
        if count >= 2:
            np.minimum(least, least_before, out=floor)
    return floors
