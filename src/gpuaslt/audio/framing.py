"""From blocks of any length to runs of whole frames."""

from collections.abc import Iterator

import numpy as np
from numpy.typing import ArrayLike

from ..arrays import Floats, Ints
from ..errors import InputError


def checked_block(block: ArrayLike) -> Floats:
    try:
        samples = np.asarray(block)
    except ValueError as error:
        raise InputError(f"a block must be an array of shape (samples, channels): {error}") from error
    if samples.dtype.kind not in "fiu":
        raise InputError(f"a block must hold floats or integers, not {samples.dtype}")
    if samples.ndim != 2:
        raise InputError(f"a block must have the shape (samples, channels), not {samples.shape}")
    return samples


def as_float(samples: Floats) -> Floats:
    """Contiguous float32, with integers scaled so that full scale is 1."""
    if samples.dtype.kind == "f":
        with np.errstate(over="ignore"):
            return np.ascontiguousarray(samples, np.float32)
    scaled = np.multiply(samples, 2.0 ** (1 - 8 * samples.itemsize), dtype=np.float32, order="C")
    return scaled - 1 if samples.dtype.kind == "u" else scaled


class Framer:
    """Frames of `span` samples, one every `step`, which is at most `span`.

    The first frame starts `lead` samples early, so that the window does not hide a sound at the very start.
    """

    def __init__(self, span: int, step: int, channels: int, most_frames: int, lead: int = 0) -> None:
        self._span, self._step, self._lead = span, step, lead
        self._buffer = np.zeros((span + (most_frames - 1) * step, channels), np.float32)
        self.held = 0

    def push(self, block: Floats, columns: Ints | None) -> Iterator[Floats]:
        """Yield float32 runs of whole frames, each valid until the next is asked for."""
        if self._lead and len(block):
            self._buffer[: self._lead] = as_float(block[:1] if columns is None else block[:1, columns])
            self.held, self._lead = self._lead, 0
        while len(block):
            piece, block = np.split(block, [len(self._buffer) - self.held])
            run = as_float(piece if columns is None else piece.take(columns, axis=1))
            if self.held:
                self._buffer[self.held : self.held + len(run)] = run
                run = self._buffer[: self.held + len(run)]
            frames = max((len(run) - self._span) // self._step + 1, 0)
            if frames:
                yield run[: self._span + (frames - 1) * self._step]
            rest = run[frames * self._step :]
            if frames or not self.held:
                self._buffer[: len(rest)] = rest
            self.held = len(rest)

    def drop(self) -> int:
        """Forget what is held, and say how many samples the next frame thereby starts later."""
        dropped, self.held, self._lead = self.held + self._lead, 0, 0
        return dropped

    def drain(self) -> Floats:
        """What is held, in the middle of one frame, padded with each channel's mean."""
        held, self.held = self._buffer[: self.held], 0
        before = (self._span - len(held)) // 2
        return np.pad(held, ((before, self._span - len(held) - before), (0, 0)), mode="mean")
