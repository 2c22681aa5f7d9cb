"""Whether Ambisonics is what it was named as, judged by its first four channels. If not, every direction is wrong.

In any sound field, the first order has as much power as W in AmbiX, and twice as much in FuMa. With the scaling N3D it
has three times as much. Four capsules' own signals (A-format) obey the same law once they are summed into B-format.
"""

import logging
import math
from collections import deque

import numpy as np
from scipy import fft

from .._types import Flags, Floats
from ..audio.ring import PERIOD
from ..errors import option_named
from ..geometry.ambisonics import Ambisonics
from ..geometry.vectors import lengths, unit
from ..results.frames import Vector
from ..setup import Setup
from .report import Report

log = logging.getLogger(__name__)

# Hum that enters all lines of Ambisonics alike. It looks like a source at an azimuth of 45 and an elevation of 35.
#
# But it has more velocity than a wave with its pressure can have, and it stays in the same bins.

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


RATIOS = {"ambix": 1.0, "fuma": 2.0}  # of the first order's power to that of W
HEIGHT_CHANNELS = {"ambix": 2, "fuma": 3}
TRUE_HZ = 200.0, 3500.0  # between which a real microphone obeys the law
USUAL_EXCESS, RATIO_ERROR = 1.08, 0.25  # times that, which a real microphone has; and the standard deviation of its log
ALLOWED = 1.8  # times the named ratio, beyond which it is wrong whatever the reason
N3D_RATIO, CAPSULES_RATIO = 2.1, 2.1  # from which N3D may be the cause; below which summed capsules obey the law
NAMED_LOG_ODDS = 1.0  # that the user has named the right convention
HEIGHT_LOG_ODDS, MOST_HEIGHT_LOG_ODDS = 1.7, 2.0  # that the weaker of two channels is Z, for each neper between them
EXACT = 0.005  # the share within which a plane wave that was only computed obeys the law
SMOOTHED_BINS, EVENED = 32, 0.03  # over which the spectrum is taken; and down to what share of its mean it is evened
EMPTY = 1e-4  # of the strongest channel's power
LOUDER, COHERENT = 10.0, 0.4  # times the faintest frame; or a correlation. Either shows that it is not their own noise
FRAMES = 8  # with sound, that are judged together
LISTENING_FRAMES = 1000  # that are all looked at, and are remembered. After those, only one in a PERIOD is looked at


class BFormatCheck:
    def __init__(self, setup: Setup, steering: Ambisonics, report: Report) -> None:
        self._convention, self._report, span = steering.convention, report, setup.analysis.span
        hertz = fft.rfftfreq(span, 1 / setup.analysis.sample_rate)
        self._window, self._is_true = np.hanning(span).astype(np.float32), (hertz > TRUE_HZ[0]) & (hertz < TRUE_HZ[1])
        self._covariances = deque[Floats](maxlen=LISTENING_FRAMES)  # (4, 4), of each frame until they are judged
        self._heard, self._is_judged = 0, False
        self.hum = HumCheck(steering, report)
        self.empty: Flags = np.zeros(len(steering.positions), bool)
        self.doubtful = self.is_horizontal = False

    def wants(self, number: int) -> bool:
        """The frame of that number."""
        return (not self._is_judged and self._heard < LISTENING_FRAMES) or number % PERIOD == 0

    def inspect(self, frame: Floats) -> None:
        with np.errstate(all="ignore"):
            spectra = fft.rfft(frame[:, :4].T * self._window).astype(complex)
        if np.isfinite(spectra).all():
            self.hum.inspect(spectra)
            if not self._is_judged and (sound := spectra[:, self._is_true]).any():
                self._listen(_covariance(sound))

    def _listen(self, covariance: Floats) -> None:
        self._covariances.append(covariance)
        self._heard += 1
        if self._heard % (FRAMES // 2) == 0 and len(heard := self._with_sound()) >= FRAMES:
            self._judge(heard)
            self._is_judged = True
            self._covariances.clear()

    def _with_sound(self) -> Floats:
        covariances = np.array(self._covariances)
        powers = covariances.diagonal(0, 1, 2) + 1e-60
        correlations = abs(covariances) / np.sqrt(powers[:, :, None] * powers[:, None]) * (1 - np.eye(4))
        totals, is_coherent = powers.sum(axis=1), correlations.max(axis=(1, 2)) > COHERENT
        has_an_empty = powers.min(axis=1) < EMPTY * powers.max(axis=1)
        return covariances[(totals > LOUDER * totals.min()) | has_an_empty | (is_coherent & (not self.hum.direction))]

    def _judge(self, covariances: Floats) -> None:
        powers = covariances.diagonal(0, 1, 2) + 1e-60
        typical = np.median(powers / powers.sum(axis=1, keepdims=True), axis=0)
        ratio, empty = float(typical[1:].sum() / typical[0]), np.flatnonzero(typical < EMPTY * typical.max()).tolist()
        if np.median(abs(powers[:, 1:].sum(axis=1) / powers[:, 0] / RATIOS[self._convention] - 1)) < EXACT:
            return  # one computed wave, which may well lie on an axis
        if empty == [HEIGHT_CHANNELS[self._convention]]:
            self.empty[empty], self.is_horizontal = True, True
            log.info("Z is empty, so this is horizontal Ambisonics: azimuths hold, and std leaves the elevation open")
        elif empty:
            advice = "empty, so directions may be wrong. Check the recorder's routing, and that this is "
            self._report.say_of(empty, "dead-channel", advice + self._convention)
            self.doubtful = True
        elif causes := self._causes(ratio / USUAL_EXCESS, typical, covariances):
            self._report.say(
                "ambisonic-format",
                f"the channels do not fit {self._convention}, so directions may be wrong: the first order has "
                f"{ratio:.2g} times the power of W. They may be {', or '.join(causes)}",
            )
            self.doubtful = True

    def _causes(self, ratio: float, typical: Floats, covariances: Floats) -> list[str]:
        """None, if the named convention fits."""
        misfit = abs(np.log(ratio / RATIOS[self._convention]))
        as_capsules = np.median(12 * covariances.trace(0, 1, 2) / (covariances.sum(axis=(1, 2)) + 1e-60) - 3)
        # Most sound comes from near the horizon, so Z is as a rule the weaker of the two channels that it may be.
        by_ratio = (np.log(ratio) ** 2 - np.log(ratio / RATIOS["fuma"]) ** 2) / (2 * RATIO_ERROR**2)
        by_height = HEIGHT_LOG_ODDS * np.log(typical[HEIGHT_CHANNELS["ambix"]] / typical[HEIGHT_CHANNELS["fuma"]])
        for_fuma = by_ratio + np.clip(by_height, -MOST_HEIGHT_LOG_ODDS, MOST_HEIGHT_LOG_ODDS)
        other, for_other = ("fuma", for_fuma) if self._convention == "ambix" else ("ambix", -for_fuma)

        is_far_off = misfit > np.log(ALLOWED)
        causes = {
            "four capsules' own signals (A-format)": misfit > 2 * RATIO_ERROR and as_capsules < CAPSULES_RATIO,
            f"for {option_named('array', other)}": for_other > NAMED_LOG_ODDS,
            "scaled as N3D": is_far_off and ratio > N3D_RATIO,
        }
        return [cause for cause, fits in causes.items() if fits] or ["no Ambisonics at all"] * bool(is_far_off)


def _covariance(spectra: Floats) -> Floats:
    """(4, 4). A room's standing waves break the law in any one bin, so the loud frequencies all count alike."""
    powers = (abs(spectra) ** 2).sum(axis=0)
    smoothed = np.convolve(powers, np.ones(SMOOTHED_BINS) / SMOOTHED_BINS)[SMOOTHED_BINS // 2 :][: len(powers)]
    weights = 1 / (smoothed / powers.mean() + EVENED)
    return ((spectra * weights) @ spectra.conj().T).real / (weights @ powers) * powers.sum()
