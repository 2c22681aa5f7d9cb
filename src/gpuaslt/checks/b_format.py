"""Whether Ambisonics is in the convention that was named. Read in the other one, every direction would be wrong.

In any sound field, the first order has as much power as W in AmbiX, and twice as much in FuMa. With the scaling N3D,
and in the raw signals of four capsules, it has three times as much.
"""

import numpy as np

from .._types import Floats
from ..formats.samples import as_float
from ..geometry.ambisonics import Ambisonics
from .report import Report

KINDS = {"ambix": 1.0, "fuma": 2.0, "": 3.0}  # by that ratio
ALLOWED = 1.6  # times, by which a real microphone's ratio may be off
LOUDER = 10.0  # times the faintest frame, above which it is not the channels' own noise
FRAMES = 12  # that are judged together
LISTENING_FRAMES = 1000


class ScalingCheck:
    def __init__(self, steering: Ambisonics, report: Report) -> None:
        self._convention, self._report = steering.convention, report
        self._powers: list[tuple[float, float]] = []  # of W and of the first order, in each frame

    def inspect(self, frame: Floats) -> None:
        if len(self._powers) >= LISTENING_FRAMES:
            return
        with np.errstate(all="ignore"):
            steps = np.diff(
                as_float(frame[::4, :4]), axis=0
            )  # without wind and rumble, which the first order has more of
            omni, *others = np.vecdot(steps.T, steps.T).tolist()
        if 0 < omni + sum(others) < np.inf:
            self._powers.append((omni, sum(others)))
            if len(self._powers) % FRAMES == 0:
                self._judge(np.array(self._powers))

    def _judge(self, powers: Floats) -> None:
        totals = powers.sum(axis=1)
        omni, others = powers[totals > LOUDER * totals.min()].T
        if len(omni) < FRAMES:
            return
        self._powers = self._powers[:1] * LISTENING_FRAMES
        ratio = float(np.median(others / (omni + 1e-30)))
        if 1 / ALLOWED < ratio / KINDS[self._convention] < ALLOWED:
            return
        likeliest = min(KINDS, key=lambda kind: abs(np.log((ratio + 1e-9) / KINDS[kind])))
        advice = f"Try --array {likeliest}"
        if likeliest in ("", self._convention):
            advice = "It may be scaled as N3D, or be the capsules' own signals (A-format); convert it to AmbiX"
        self._report.say(
            "ambisonic-format",
            f"the first order has {ratio:.2g} times the power of W, where {self._convention} has "
            f"{KINDS[self._convention]:g}, so directions may be wrong. {advice}",
            at_once=True,
        )
