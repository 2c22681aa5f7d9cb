"""Blocks of zeros, which a driver or a network puts in the place of audio that it has lost.

A noise gate leaves zeros too, but it cuts only faint sound, and for much of the time.
"""

import math

import numpy as np

from .._types import Floats
from ..audio.analysis import Analysis
from ..formats.samples import as_float
from .report import Report

SHORTEST_GAP = 32  # samples
ABRUPT_SHARE = 0.75  # of the channels, whose sound reaches right up to both ends. Real silence reaches each in turn
LOUD_ENOUGH = 0.25  # of the loudest recent frame's level, on both sides of a gap
GATED_SHARE = 0.25  # of the recent samples. With more zeros, a gate is at work
MEMORY_S = 3.0


class GapCheck:
    def __init__(self, analysis: Analysis, report: Report) -> None:
        self._report, self._rate = report, analysis.sample_rate
        self._kept = math.exp(-analysis.step_s / MEMORY_S)
        self._level = self._zeros = self._frames = 0.0

    def inspect(self, frame: Floats) -> None:
        """Take a frame's (samples, channels). Nearly every frame is cleared by a glance at one channel."""
        glance = frame[::SHORTEST_GAP, 0].tolist()
        zeros, level = glance.count(0.0) / len(glance), math.hypot(*glance) / len(glance) ** 0.5
        level /= 2**15 if frame.dtype.kind == "i" else 1
        self._level = max(self._level * self._kept, level if level < math.inf else 0.0)
        self._zeros, self._frames = self._zeros * self._kept + zeros, self._frames * self._kept + 1
        if zeros and self._zeros < GATED_SHARE * self._frames and (samples := self._gap_in(as_float(frame))):
            self._report.say(
                "gaps",
                f"the audio has gaps: {1000 * samples / self._rate:.3g} ms are zeros on all channels. The "
                "recorder drops blocks; give it a larger buffer, or a USB port of its own",
            )

    def _gap_in(self, frame: Floats) -> int:
        """Its length in samples, or 0."""
        candidates = np.flatnonzero(frame[:: SHORTEST_GAP // 2, 0] == 0) * (SHORTEST_GAP // 2)
        if np.count_nonzero(~frame[candidates].any(axis=1)) < 2 or len(np.unique(frame[:, 0])) <= 8:
            return 0
        edges = np.flatnonzero(np.diff(~frame.any(axis=1))) + 1
        for start, end in zip(edges[:-1].tolist(), edges[1:].tolist()):
            if end - start < SHORTEST_GAP or frame[start].any():
                continue
            reaching = np.count_nonzero(frame[[start - 1, end]], axis=1).min()
            sides = frame[max(start - SHORTEST_GAP, 0) : start, 0], frame[end : end + SHORTEST_GAP, 0]
            loud = all(np.mean(np.square(side, dtype=float)) > (LOUD_ENOUGH * self._level) ** 2 for side in sides)
            if loud and reaching >= ABRUPT_SHARE * np.count_nonzero(frame.any(axis=0)):
                return end - start
        return 0
