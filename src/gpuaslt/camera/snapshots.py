"""Audio as it comes, into the spectra of overlapping pieces."""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np
from scipy import fft

from .._types import Floats, Ints
from ..dsp.stft import hann
from .arrays import side_by_side

CACHED_VALUES = 2**18  # that a core transforms at once
MOST_VALUES = 2**24  # of the pieces that are given together


class Snapshots:
    """A frame of `step` samples has `each_frame` pieces, evenly spread. One at an end of the audio is moved inside.

    The squares of a piece's bins sum to its mean square.
    """

    def __init__(self, xp: Any, length: int, bins: Ints, step: float) -> None:
        self._xp, self._length, self._bins, self._step = xp, length, slice(bins[0], bins[-1] + 1), step
        self.each_frame = math.ceil(step / (length / 2)) if math.isfinite(step) else 2**62
        self._hop = step / self.each_frame if math.isfinite(step) else length / 2
        self._held: Any = None
        self._first = self._given = 0  # the number of the first sample that is held, and of the next piece

    def push(self, samples: Floats, whole_frames: bool) -> Iterator[Floats]:
        """From (recordings, samples, channels), gives (bins, recordings, pieces, channels).

        The pieces are those of `whole_frames`; or else they lie within one frame.
        """
        self._held = samples if self._held is None else self._xp.concatenate([self._held, samples], axis=1)
        end = self._first + self._held.shape[1]
        if end >= self._length:
            yield from self._up_to(int((end - max(self._length, self._hop) / 2) / self._hop + 0.5), whole_frames)
            first = min(int(self._starts(self._given, 1)[0]), end - self._length)
            self._held, self._first = self._held[:, first - self._first :].copy(), first

    def finish(self, whole_frames: bool) -> Iterator[Floats]:
        """A frame counts if more than half of it is there."""
        end = self._first + self._held.shape[1]
        if math.isfinite(self._step):
            frames = max(round(end / self._step), -(-self._given // self.each_frame), 1)
            yield from self._up_to(frames * self.each_frame, whole_frames)
        else:
            yield from self._up_to(max(round(end / self._hop), 1), whole_frames)

    def _starts(self, first: int, count: int) -> Ints:
        starts = np.rint((np.arange(first, first + count) + 0.5) * self._hop - self._length / 2).astype(int)
        return starts.clip(0, max(self._first + self._held.shape[1] - self._length, 0))

    def _up_to(self, end: int, whole_frames: bool) -> Iterator[Floats]:
        recordings, _, channels = self._held.shape
        most, each = max(MOST_VALUES // (recordings * channels * self._length), 1), self.each_frame
        while True:
            if whole_frames:
                count = min(end - self._given, max(most, each)) // each * each
            else:
                count = min(end - self._given, most, each - self._given % each)
            if count <= 0:
                return
            yield self._transformed(self._starts(self._given, count) - self._first)
            self._given += count

    def _transformed(self, starts: Ints) -> Floats:
        xp, (recordings, held, channels) = self._xp, self._held.shape
        size = min(self._length, held)  # audio that is shorter than a piece has a window of its own length
        window = hann(size) if size > 2 else np.ones(size)
        window = xp.asarray(window * np.sqrt(2 / (self._length * (window @ window))), np.float32)[:, None]
        spectra = xp.empty((self._bins.stop - self._bins.start, recordings, len(starts), channels), np.complex64)
        at_once = max(CACHED_VALUES // (recordings * channels * size), 1) if xp is np else len(starts)

        def transform(first: int) -> None:
            pieces = self._held[:, xp.asarray(starts[first : first + at_once, None] + np.arange(size))]
            pieces *= window
            whole = (fft if xp is np else xp.fft).rfft(pieces, self._length, axis=2)
            spectra[:, :, first : first + at_once] = whole[:, :, self._bins].transpose(2, 0, 1, 3)

        with side_by_side(xp) as each:
            list(each(transform, range(0, len(starts), at_once)))
        return spectra
