"""Blocks of zeros, which a driver or a network puts in the place of audio that it has lost.

A noise gate leaves zeros too, but it cuts only faint sound, and for much of the time.
"""

import numpy as np

from .._types import Floats
from .report import Report


class Gaps:
    SHORTEST_GAP = 32  # samples
    ABRUPT_SHARE = 0.75  # of the channels, whose sound reaches right up to both ends. Real silence reaches each in turn
    LOUD_ENOUGH = 0.25  # of the loudest recent frame's level, on both sides of a gap
    GATED_SHARE = 0.25  # of the recent samples. With more zeros, a gate is at work
    MEMORY_S = 3.0


def find_gap(frame: Floats, level: float, sample_rate: float, report: Report) -> None:
    """In a frame's (samples, channels) that the screening has flagged. `level` is that of the loudest recent one."""
    edges = np.flatnonzero(np.diff(~frame.any(axis=1))) + 1
    for start, end in zip(edges[:-1].tolist(), edges[1:].tolist()):
        if end - start < Gaps.SHORTEST_GAP or frame[start].any():
            continue
        reaching = np.count_nonzero(frame[[start - 1, end]], axis=1).min()
        sides = frame[max(start - Gaps.SHORTEST_GAP, 0) : start, 0], frame[end : end + Gaps.SHORTEST_GAP, 0]
        loud = all(np.mean(np.square(side, dtype=float)) > (Gaps.LOUD_ENOUGH * level) ** 2 for side in sides)
        if loud and reaching >= Gaps.ABRUPT_SHARE * np.count_nonzero(frame.any(axis=0)):
            report.say(
                "gaps",
                f"the audio has gaps: {1000 * (end - start) / sample_rate:.3g} ms are zeros on all channels. The "
                "recorder drops blocks; give it a larger buffer, or a USB port of its own",
            )
            return
