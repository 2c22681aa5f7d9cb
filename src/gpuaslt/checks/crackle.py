"""Faults that show between neighbouring samples: values that wrap round, and static on one channel."""

import numpy as np

from .._types import Flags, Floats, Ints
from ..formats.samples import as_float, by_channel
from ..geometry.vectors import lengths
from ..setup import Setup
from .report import Report

GLANCE_EVERY = 4  # frames, at one channel
WRAP, WRAPS = 1.6, 3  # of the peak: a step from rail to rail; and how many it takes
SAME_RAIL = 0.05  # the share by which a channel's highest and lowest values may fall short of the rail
USUAL_SIZE = 0.4  # of the rail, below which most samples or steps lie between wraps. Uniform noise's do not
LEAST_AT_EDGE = 40  # samples in the top fifth of the range
BLOCK, MOST_VALUES = 32, 2**16  # samples whose peak is compared between the channels; and those that are looked at
NOISIER = 4.0  # times the peak of any other channel, in the fastest changes
NEAR_WAVELENGTHS = 4.0  # from its neighbour, beyond which a microphone may have a source to itself
STATIC_BLOCKS, STATIC_LOOKS = 2, 2
SHARED, BY_CHANCE = 0.3, 3.0  # the correlation with a neighbour that shows sound; and standard deviations beyond it


def find_wraps(frame: Floats, number: int, report: Report) -> None:
    """An integer that overflows jumps from one rail to the other, and unlike a clipped one it stays at neither."""
    if number % GLANCE_EVERY:
        return
    with np.errstate(all="ignore"):
        channel = as_float(frame[:, number // GLANCE_EVERY % frame.shape[1]])
        if not abs(channel[1:] - channel[:-1]).max() > WRAP * abs(channel).max():
            return
        rows = by_channel(as_float(frame))
        rail = abs(rows).max()
        steps = abs(rows[:, 1:] - rows[:, :-1]) / rail
        suspects = np.flatnonzero(np.count_nonzero(steps > WRAP, axis=1) >= WRAPS)
    if not len(suspects):
        return
    sizes = abs(rows := rows[suspects])
    reaches_both = np.minimum(rows.max(axis=1), -rows.min(axis=1)) > (1 - SAME_RAIL) * rail
    stays = np.count_nonzero(sizes == rail, axis=1) > WRAPS
    first, last = np.flatnonzero((steps[suspects] > WRAP).any(axis=0))[[0, -1]]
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


class StaticCheck:
    """Sound that reaches a microphone reaches its neighbours too. Hiss and crackle from a wire do not."""

    def __init__(self, setup: Setup, report: Report, neighbours: Ints) -> None:
        apart = lengths(setup.array.positions - setup.array.positions[neighbours])
        self._report, self._looks, self._neighbours = report, np.zeros(len(apart), int), neighbours
        self._longest_lags = np.ceil(apart / setup.analysis.speed_of_sound * setup.analysis.sample_rate).astype(int)
        self._has_neighbour = apart < NEAR_WAVELENGTHS * setup.analysis.wavelength_m

    def inspect(self, frame: Floats, left_out: Flags) -> None:
        blocks = min(len(frame) - 2, MOST_VALUES // frame.shape[1]) // BLOCK
        if np.count_nonzero(~left_out) < 3 or blocks < 3 or not self._has_neighbour.any():
            return
        with np.errstate(all="ignore"):
            rows = by_channel(as_float(frame[: blocks * BLOCK + 2]))
            steps = rows[:, 1:] - rows[:, :-1]
            bends = steps[:, 1:] - steps[:, :-1]
            peaks = abs(bends).T.reshape(blocks, BLOCK, -1).max(axis=1) * ~left_out
            # A click may reach the others in the block before or after.
            around = np.maximum(np.maximum(peaks[:-2], peaks[2:]), peaks[1:-1])
            second = np.sort(around, axis=1)[:, -2:-1]
            alone = (peaks[1:-1] > NOISIER * second) & (second > 0)
        if not (alone.any() or self._looks.any()):
            return
        noisy = (alone.sum(axis=0) >= STATIC_BLOCKS) & self._has_neighbour
        for channel in np.flatnonzero(noisy):
            own = bends[channel] * np.pad(alone[:, channel], 1).repeat(BLOCK)
            noisy[channel] = not _is_heard_in(own, bends[self._neighbours[channel]], self._longest_lags[channel])
        self._looks = np.clip(self._looks + np.where(noisy, 2, -1), 0, 2 * STATIC_LOOKS)
        text = "static: hiss or crackle that no other microphone hears. Check its wire, or use --ignore-mics"
        self._report.say_of(np.flatnonzero(noisy & (self._looks >= 2 * STATIC_LOOKS - 1)), "static", text)
