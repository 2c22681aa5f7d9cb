"""Faults that show between neighbouring samples: gaps, values that wrap round, and static on one channel."""

import numpy as np

from .._types import Flags, Floats, Ints
from ..errors import option_named
from ..geometry.vectors import lengths
from ..io.read.samples import by_channel
from ..setup import Setup
from .report import Report


class Gaps:
    """Blocks of zeros, which a driver or a network puts in the place of audio that it has lost.

    A noise gate leaves zeros too, but it cuts only faint sound, and for much of the time.
    """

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


SAME_RAIL = 0.05  # the share by which a channel's highest and lowest values may fall short of the rail
USUAL_SIZE = 0.4  # of the rail, below which most samples or steps lie between wraps. Uniform noise's do not
LEAST_AT_EDGE = 40  # samples in the top fifth of the range
NEAR_WAVELENGTHS = 4.0  # from its neighbour, beyond which a microphone may have a source to itself
STATIC_LOOKS = 2
SHARED, BY_CHANCE = 0.3, 3.0  # the correlation with a neighbour that shows sound; and standard deviations beyond it


class Crackle:
    """Faults that show between neighbouring samples: values that wrap round, and static on one channel.

    What the screening knows too.
    """

    GLANCE_EVERY = 4  # frames, at one channel
    WRAP, WRAPS = 1.6, 3  # of the peak: a step from rail to rail; and how many it takes
    STATIC_BLOCK, STATIC_VALUES = 32, 2**16  # samples whose peak is compared; and all that are looked at
    NOISIER, STATIC_BLOCKS = 4.0, 2  # times the peak of any other channel, in the fastest changes of so many blocks


def find_wraps(frame: Floats, report: Report) -> None:
    """An integer that overflows jumps from one rail to the other, and unlike a clipped one it stays at neither."""
    with np.errstate(all="ignore"):
        rows = by_channel(frame)
        rail = abs(rows).max()
        steps = abs(rows[:, 1:] - rows[:, :-1]) / rail
        suspects = np.flatnonzero(np.count_nonzero(steps > Crackle.WRAP, axis=1) >= Crackle.WRAPS)
    if not len(suspects):
        return
    sizes = abs(rows := rows[suspects])
    reaches_both = np.minimum(rows.max(axis=1), -rows.min(axis=1)) > (1 - SAME_RAIL) * rail
    stays = np.count_nonzero(sizes == rail, axis=1) > Crackle.WRAPS
    first, last = np.flatnonzero((steps[suspects] > Crackle.WRAP).any(axis=0))[[0, -1]]
    amid = np.array([sizes[:, first:last] / rail, steps[suspects, first:last]])
    wraps = reaches_both & ~stays & (np.median(amid, axis=2).min(axis=0) < USUAL_SIZE)
    if wraps.any() and _has_a_hard_edge(sizes[wraps] / rail):
        advice = "the samples overflow, and wrap round from the highest value to the lowest. Lower the gain"
        report.say("overflow", advice, report.names[suspects[wraps]])


def _has_a_hard_edge(sizes: Floats) -> bool:
    """Wrapped samples pile up below the rail. A sound's own sizes thin out toward their peak, or are a tone's."""
    below, top = np.histogram(sizes, [0.6, 0.8, 1.0])[0]
    inner, outer = np.histogram(sizes, [0.8, 0.9, 1.0])[0]
    return bool(0.6 * below < top < 1.3 * below and outer < 1.5 * inner + 3 and top > LEAST_AT_EDGE)


def _is_heard_in(sound: Floats, neighbour: Floats, longest_lag: int) -> bool:
    """Whether the neighbour has the sound too, however faintly, as it has that of a motor beside one microphone."""
    padded, where = np.pad(neighbour.astype(float), longest_lag), (sound != 0).astype(float)
    correlations = np.correlate(padded, sound) / np.sqrt(np.correlate(padded**2, where) * (sound @ sound) + 1e-60)
    return bool(correlations.max() > SHARED + BY_CHANCE / np.sqrt(where.sum() + 1))


def lone_peaks(frame: Floats, left_out: Flags) -> tuple[Floats, Flags]:
    """The channels' fastest changes; and for (blocks but the outer two, channels), where one has far more than all."""
    blocks = min(len(frame) - 2, Crackle.STATIC_VALUES // frame.shape[1]) // Crackle.STATIC_BLOCK
    with np.errstate(all="ignore"):
        bends = np.diff(by_channel(frame[: blocks * Crackle.STATIC_BLOCK + 2]), 2)
        peaks = abs(bends).T.reshape(blocks, Crackle.STATIC_BLOCK, -1).max(axis=1) * ~left_out
        # A click may reach the others in the block before or after.
        around = np.maximum(np.maximum(peaks[:-2], peaks[2:]), peaks[1:-1])
        second = np.sort(around, axis=1)[:, -2:-1]
        return bends, (peaks[1:-1] > Crackle.NOISIER * second) & (second > 0)


class StaticCheck:
    """Sound that reaches a microphone reaches its neighbours too. Hiss and crackle from a wire do not."""

    def __init__(self, setup: Setup, streams: int, neighbours: Ints) -> None:
        apart = lengths(setup.array.positions - setup.array.positions[neighbours])
        self._looks, self._neighbours = np.zeros((streams, len(apart)), int), neighbours
        self._longest_lags = np.ceil(apart / setup.analysis.speed_of_sound * setup.analysis.sample_rate).astype(int)
        self._has_neighbour = apart < NEAR_WAVELENGTHS * setup.analysis.wavelength_m
        self.is_watched = np.zeros(streams, bool)

    def restart(self, streams: Ints) -> None:
        self._looks[streams] = self.is_watched[streams] = 0

    def inspect(self, stream: int, frame: Floats, left_out: Flags, report: Report) -> None:
        if np.count_nonzero(~left_out) < 3 or not self._has_neighbour.any():
            return
        bends, alone = lone_peaks(frame, left_out)
        noisy = (alone.sum(axis=0) >= Crackle.STATIC_BLOCKS) & self._has_neighbour
        for channel in np.flatnonzero(noisy):
            own = bends[channel] * np.pad(alone[:, channel], 1).repeat(Crackle.STATIC_BLOCK)
            noisy[channel] = not _is_heard_in(own, bends[self._neighbours[channel]], self._longest_lags[channel])
        self._looks[stream] = looks = np.clip(self._looks[stream] + np.where(noisy, 2, -1), 0, 2 * STATIC_LOOKS)
        self.is_watched[stream] = looks.any()
        cure = option_named("ignore_mics")
        text = f"static: hiss or crackle that no other microphone hears. Check its wire, or use {cure}"
        report.say_of(np.flatnonzero(noisy & (looks >= 2 * STATIC_LOOKS - 1)), "static", text)
