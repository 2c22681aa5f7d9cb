"""Hum that enters all lines of Ambisonics alike. It looks like a source at an azimuth of 45 and an elevation of 35.

But it has more velocity than a wave with its pressure can have, and it stays in the same bins.
"""

import math

import numpy as np

from .._types import Flags, Floats
from ..geometry.ambisonics import Ambisonics
from ..geometry.vectors import lengths, unit
from ..results import Vector
from .report import Report

IN_PHASE = 0.1  # radians, within which all lines have it
GAIN_SPREAD = 0.3  # the standard deviation of the lines' gains, over their mean, at most. A-format's is 0.58
TOO_FAST = 1.15  # times the velocity of a plane wave
LOOKS = 3  # in a row, in which a bin must hum; and in which none may, until the hum has ended
CONE_RAD = 0.45  # round its direction, within which a track is taken for it


class HumCheck:
    def __init__(self, steering: Ambisonics, report: Report) -> None:
        self._report, self._looks, self._looks_without = report, np.zeros(1, int), 0
        gains = steering.amplitudes(np.eye(3))  # (axes, channels)
        self._to_velocity = gains[:, 1:4].T * gains[0, 0]
        self.direction: Vector | None = None  # from which it seems to come, while it lasts

    def inspect(self, spectra: Floats) -> None:
        """Take a frame's (4, bins)."""
        gains = (spectra / (spectra[0] + 1e-30)).T
        velocities = gains.real[:, 1:] @ self._to_velocity
        is_in_phase = (abs(gains.imag) < IN_PHASE * gains.real).all(axis=1)
        is_alike = gains.real.std(axis=1) < GAIN_SPREAD * gains.real.mean(axis=1)
        seems_common = is_in_phase & is_alike & (lengths(velocities) > TOO_FAST)
        # Where more bins are in phase but unlike, they are capsules' own signals, or a source, and the rest is chance.
        self._looks = (self._looks + 1) * seems_common * (seems_common.sum() > np.sum(is_in_phase & ~is_alike))
        hums = self._looks >= LOOKS
        self._looks_without = (self._looks_without + 1) * (not hums.any())
        if hums.any():
            self.direction = self.direction or tuple(unit(np.median(velocities[hums], axis=0)).tolist())
            self._report.say(
                "electrical-noise",
                "hum is common to all channels, so it is electrical. While it lasts, sound from where it seems to "
                "come, about 45 degrees to the left and 35 up, is left out. Check the power supply and the grounding",
            )
        elif self._looks_without >= LOOKS:
            self.direction = None


def is_hum(points: Floats, directions: Floats) -> Flags:
    """For each point, given the direction of its frame's hum, or zeros."""
    return np.vecdot(unit(points), directions) >= math.cos(CONE_RAD)
