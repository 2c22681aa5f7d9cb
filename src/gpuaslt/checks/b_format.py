"""Whether Ambisonics is what it was named as, judged by its first four channels. If not, every direction is wrong.

In any sound field, the first order has as much power as W in AmbiX, and twice as much in FuMa. With the scaling N3D it
has three times as much. Four capsules' own signals (A-format) obey the same law once they are summed into B-format.
"""

import logging

import numpy as np
from scipy import fft

from .._types import Flags, Floats
from ..audio.ring import PERIOD
from ..errors import option_named
from ..geometry.ambisonics import Ambisonics
from ..setup import Setup
from .hum import HumCheck
from .report import Report

log = logging.getLogger(__name__)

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
FRAMES, LISTENING_FRAMES = 8, 1000  # with sound, that are judged together; and within which they are looked for


class BFormatCheck:
    def __init__(self, setup: Setup, steering: Ambisonics, report: Report) -> None:
        self._convention, self._report, span = steering.convention, report, setup.analysis.span
        hertz = fft.rfftfreq(span, 1 / setup.analysis.sample_rate)
        self._window, self._is_true = np.hanning(span).astype(np.float32), (hertz > TRUE_HZ[0]) & (hertz < TRUE_HZ[1])
        self._covariances: list[Floats] = []  # (4, 4), of each frame until they are judged
        self._is_judged = False
        self.hum = HumCheck(steering, report)
        self.empty: Flags = np.zeros(len(steering.positions), bool)
        self.doubtful = self.is_horizontal = False

    def wants(self, number: int) -> bool:
        """The frame of that number."""
        return self._listens or number % PERIOD == 0

    def inspect(self, frame: Floats) -> None:
        with np.errstate(all="ignore"):
            spectra = fft.rfft(frame[:, :4].T * self._window).astype(complex)
        if np.isfinite(spectra).all():
            self.hum.inspect(spectra)
            if self._listens and (sound := spectra[:, self._is_true]).any():
                self._listen(_covariance(sound))

    @property
    def _listens(self) -> bool:
        return not self._is_judged and len(self._covariances) < LISTENING_FRAMES

    def _listen(self, covariance: Floats) -> None:
        self._covariances.append(covariance)
        if len(self._covariances) % (FRAMES // 2) == 0 and len(heard := self._with_sound()) >= FRAMES:
            self._judge(heard)
            self._is_judged, self._covariances = True, []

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
