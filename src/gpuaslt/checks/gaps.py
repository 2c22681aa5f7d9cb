"""Blocks of zeros, which a driver or a network puts in the place of audio that it has lost."""

import numpy as np

from .._types import Floats
from .report import Report

SHORTEST_GAP = 32  # samples
ABRUPT_SHARE = 0.75  # of the channels, whose sound reaches right up to both ends. Real silence reaches each in turn
LOUD_ENOUGH = 0.05  # of the frame's level, at both ends. Sound that fades to nothing leaves no gap


def find_gaps(frame: Floats, report: Report, sample_rate: float) -> None:
    """In a frame's (samples, channels). Nearly every frame is cleared by a glance at one channel."""
    if np.count_nonzero(glance := frame[::SHORTEST_GAP, 0]) == len(glance) or report.has("gaps"):
        return
    candidates = np.flatnonzero(frame[:: SHORTEST_GAP // 2, 0] == 0) * (SHORTEST_GAP // 2)
    if np.count_nonzero(~frame[candidates].any(axis=1)) < 2:
        return
    edges = np.flatnonzero(np.diff(~frame.any(axis=1))) + 1
    for start, end in zip(edges[:-1].tolist(), edges[1:].tolist()):
        if end - start < SHORTEST_GAP or frame[start].any():
            continue
        ends = abs(frame[[start - 1, end]])
        abrupt = np.count_nonzero(ends, axis=1).min() >= ABRUPT_SHARE * np.count_nonzero(frame.any(axis=0))
        if abrupt and ends.mean(axis=1).min() > LOUD_ENOUGH * abs(frame).mean() and len(np.unique(frame[:, 0])) > 8:
            report.say(
                "gaps",
                f"the audio has gaps: {1000 * (end - start) / sample_rate:.3g} ms are zeros on all channels. The "
                "recorder drops blocks; give it a larger buffer, or a USB port of its own",
            )
