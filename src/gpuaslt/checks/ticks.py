"""Ticks that reach all channels through the wires. They have no delay, and so look like sound from straight overhead.

Only frames in which something is found there are looked at. A tick is brief, and unlike a clap it leaves no echo. A
voice has such bursts too, but the sound round them comes from overhead as well.
"""

import math
from collections import defaultdict
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from .._types import Flags, Floats, Ints
from ..audio.per_stream import forget
from ..setup import Setup
from .report import Report, Reports

OVERHEAD = 0.2  # of the longest delays that the array can have: a direction with less than this has next to none
BLOCK_S, LONGEST_TICK, MARGIN = 0.001, 10, 8  # the last two in blocks: before and after a tick, all must be as usual
ECHO_WAIT = 24  # blocks, within which a room's first echoes come
PITCH_PERIOD = 14  # of a low voice, in blocks
ALONE = 3.0  # times the power of anything within that period, which a voice's own pulses never have
ALIKE, MOSTLY_ALIKE = 10.0, 3.0  # times the power in which the channels differ
LOUDER = 5.0  # times the usual power
SURE = 300.0  # times that, in all ticks together. A faint click of the lips shows no echo either
SUSTAINED_SHARE = 0.3  # of a frame that is mostly from overhead, which is then a real source
MEMORY_S = 5.0  # for which a tick, or a real source, is remembered
PROBES = 4


@dataclass(slots=True)
class _Memory:
    evidence: float = 0.0
    ticked_s: float = -math.inf
    sustained_s: float = -math.inf


class TickFilter:
    def __init__(self, setup: Setup, reports: Reports) -> None:
        self._reports, self._memories = reports, defaultdict[int, _Memory](_Memory)
        variances, axes = np.linalg.eigh(np.cov(setup.array.positions.T))
        self._axes = (axes * np.sqrt(abs(variances))).T.astype(np.float32)
        self._least = OVERHEAD**2 * variances[-1]
        self._applies = setup.space.far and variances[0] < self._least
        self._block = max(round(BLOCK_S * setup.analysis.sample_rate), 4)

    def restart(self, streams: Ints) -> None:
        forget(streams, self._memories)

    def overhead(self, directions: Floats) -> Flags | None:
        """None if no direction is."""
        if not self._applies:
            return None
        found = np.square(self._axes @ directions.T).sum(axis=0) < self._least
        return found if np.count_nonzero(found) else None

    def hides(self, stream: int, frame: Callable[[], Floats], live: Floats, time_s: float) -> bool:
        """Whether what a frame has found overhead is ticks. `frame` gives its (samples, channels)."""
        memory, probes = self._memories[stream], np.flatnonzero(live)[:: -(-np.count_nonzero(live) // PROBES) or 1]
        if len(probes) > 1 and time_s - memory.sustained_s > MEMORY_S:
            self._examine(memory, frame()[:, probes], time_s, self._reports.of(stream))
        return memory.evidence >= SURE and time_s - memory.ticked_s <= MEMORY_S

    def _examine(self, memory: _Memory, samples: Floats, time_s: float, report: Report) -> None:
        with np.errstate(all="ignore"):
            bends = np.diff(samples, 2, axis=0)  # low sound is alike on a small array, wherever it comes from
            bends = bends[: len(bends) // self._block * self._block].reshape(-1, self._block, samples.shape[1])
            common, differing = (bends.mean(axis=2) ** 2).mean(axis=1), bends.var(axis=2).mean(axis=1)
        if loudness := _loudness_of_a_tick(common, differing):
            earlier = memory.evidence * (time_s - memory.ticked_s < MEMORY_S)
            memory.evidence, memory.ticked_s = earlier + loudness, time_s
            if memory.evidence >= SURE and not report.has_seen("gaps"):  # whose ends tick, and which is said already
                report.say(
                    "electrical-noise",
                    "ticks are common to all channels, with no delay, so they are electrical. While nothing else is "
                    "heard from straight overhead, that direction is left out. "
                    "Check the power supply and the grounding",
                )
        elif np.mean(common > MOSTLY_ALIKE * differing) > SUSTAINED_SHARE:
            memory.ticked_s, memory.sustained_s = -math.inf, time_s


def _loudness_of_a_tick(common: Floats, differing: Floats) -> float:
    """Against the usual power, or 0. From each block's power that the channels share, and that in which they differ."""
    marked = np.flatnonzero((common > ALIKE * differing) & (common > LOUDER * np.median(common)))
    for burst in np.split(marked, np.flatnonzero(np.diff(marked) > MARGIN) + 1) if len(marked) else ():
        first, end, total = burst[0] - 1, burst[-1] + 2, common + differing
        if first < MARGIN or end + MARGIN > len(common) or end - first > LONGEST_TICK + 2:
            continue
        has_no_echo = total[end : end + ECHO_WAIT].mean() <= 3 * total[first - MARGIN : first].mean()
        around = np.r_[max(first - PITCH_PERIOD, 0) : first, end : min(end + PITCH_PERIOD, len(common))]
        is_alone = common[burst].max() > ALONE * common[around].max()
        if has_no_echo and is_alone and common[around].sum() < MOSTLY_ALIKE * differing[around].sum():
            return float(common[burst].max() / (np.median(common) + 1e-30))
    return 0.0
