"""Ticks that reach all channels through the wires. They have no delay, and so look like sound from straight overhead.

Only frames in which something is found there are looked at. A tick is brief, and unlike a clap it leaves no echo.
"""

from collections.abc import Iterable

import numpy as np

from .._types import Floats
from ..results import Detection, Track
from ..setup import Setup
from .report import Report

OVERHEAD = 0.2  # of the longest delays that the array can have: a direction with less than this has next to none
BLOCK_S, LONGEST_TICK, MARGIN = 0.001, 10, 8  # the last two in blocks: before and after a tick, all must be as usual
PITCH_PERIOD = 14  # of a low voice, in blocks
ALONE = 3.0  # times the power of anything within that period, which a voice's own pulses never have
ALIKE = 10.0  # times the power in which the channels differ
LOUDER = 5.0  # times the usual power
SUSTAINED_SHARE = 0.3  # of a frame with no delay, which is then a real source
TICKS, MEMORY_S = 3, 5.0  # until they are reported; and for how long a finding holds
PROBES = 4


class TickFilter:
    def __init__(self, setup: Setup, report: Report) -> None:
        positions, self._report = setup.array.positions, report
        variances = np.linalg.eigvalsh(spread := np.cov(positions.T))
        self._spread = spread.tolist()  # in plain floats, which are quicker here
        self._least = OVERHEAD**2 * variances[-1]
        self._applies = setup.space.far and variances[0] < self._least
        self._block = max(round(BLOCK_S * setup.analysis.sample_rate), 4)
        self._ticks, self._ticked_s, self._sustained_s = 0, -np.inf, -np.inf

    def any_overhead(self, found: Iterable[Detection | Track]) -> bool:
        (xx, xy, xz), (_, yy, yz), (_, _, zz) = self._spread
        for one in found if self._applies else ():
            x, y, z = one.direction
            if x * (x * xx + 2 * (y * xy + z * xz)) + y * (y * yy + 2 * z * yz) + z * z * zz < self._least:
                return True
        return False

    def holds(self, frame: Floats, live: Floats, time_s: float) -> bool:
        """Whether what is found overhead in this frame's (samples, channels) is electrical."""
        if time_s - self._sustained_s < MEMORY_S:
            return False
        probes = np.flatnonzero(live)[:: -(-np.count_nonzero(live) // PROBES) or 1]
        ticked, sustained = self._examine(frame[:, probes]) if len(probes) > 1 else (False, False)
        if ticked:
            self._ticks, self._ticked_s = self._ticks * (time_s - self._ticked_s < MEMORY_S) + 1, time_s
        elif sustained and (self._ticks < TICKS or time_s - self._ticked_s > MEMORY_S):
            self._ticks, self._ticked_s, self._sustained_s = 0, -np.inf, time_s
        if self._ticks >= TICKS and not self._report.has_seen("gaps"):  # the ends of a gap tick too
            self._report.say(
                "electrical-noise",
                "ticks are common to all channels, with no delay, so they are electrical. While they last, sound from "
                "straight overhead is left out. Check the power supply and the grounding",
                at_once=True,
            )
        return time_s - self._ticked_s < MEMORY_S

    def _examine(self, samples: Floats) -> tuple[bool, bool]:
        """Whether there is a tick, and whether there is lasting sound with no delay."""
        with np.errstate(all="ignore"):
            bends = np.diff(samples, 2, axis=0)  # low sound is alike on a small array, wherever it comes from
            bends = bends[: len(bends) // self._block * self._block].reshape(-1, self._block, samples.shape[1])
            common, differing = (bends.mean(axis=2) ** 2).mean(axis=1), bends.var(axis=2).mean(axis=1)
        alike = common > ALIKE * differing
        if alike.mean() > SUSTAINED_SHARE:
            return False, True
        marked = np.flatnonzero(alike & (common > LOUDER * np.median(common)))
        for burst in np.split(marked, np.flatnonzero(np.diff(marked) > MARGIN) + 1) if len(marked) else ():
            first, end = burst[0] - 1, burst[-1] + 2
            if first >= MARGIN and end + MARGIN <= len(common) and end - first <= LONGEST_TICK + 2:
                total = common + differing
                has_no_echo = total[end : end + MARGIN].mean() <= 3 * total[first - MARGIN : first].mean()
                around = np.r_[common[max(first - PITCH_PERIOD, 0) : first], common[end : end + PITCH_PERIOD]]
                if has_no_echo and common[burst].max() > ALONE * around.max():
                    return True, False
        return False, False
