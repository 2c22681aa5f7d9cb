"""From blocks of any length to runs of whole frames."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from .._types import Floats, Ints
from ..errors import InputError
from ..formats.samples import as_float, convert


def checked_block(block: ArrayLike, what: str = "a block") -> Floats:
    try:
        samples = np.asarray(block)
    except ValueError as error:
        raise InputError(f"{what} must be an array of shape (samples, channels): {error}") from error
    if samples.dtype.kind not in "fiu":
        raise InputError(f"{what} must hold floats or integers, not {samples.dtype}")
    if samples.ndim != 2:
        raise InputError(f"{what} must have the shape (samples, channels), not {samples.shape}")
    return samples


def typed_like(buffer: Floats, samples: Floats) -> Floats:
    """The same memory, as rows of that type."""
    return buffer.reshape(-1).view(samples.dtype).reshape(-1, buffer.shape[1])


class Run(NamedTuple):
    """Whole frames, at the start of one of the framer's two buffers."""

    samples: Floats
    buffer: int
    first_frame: int  # counted from the start of the stream
    frames: int
    first_sample: int = 0  # within the buffer; only a part of a run has one

    def part(self, first: int, end: int, step: int) -> "Run":
        """Frames `first` to before `end`, which start `step` samples apart."""
        samples = self.samples[first * step : len(self.samples) - (self.frames - end) * step]
        return Run(samples, self.buffer, self.first_frame + first, end - first, self.first_sample + first * step)


class Framer:
    """Frames of `span` samples, one every `step`, which is at most `span`.

    The first frame starts `lead` samples early, so that the window does not hide a sound at the very start.
    No run reaches across a multiple of `period` frames, so what happens there does not depend on the blocks' lengths.
    With `keeps_shorts`, a stream of 16-bit integers stays so in the buffers, until a block of another type comes.
    """

    def __init__(
        self, span: int, step: int, buffers: Sequence[Floats], period: int, lead: int = 0, keeps_shorts: bool = False
    ) -> None:
        self._span, self._step, self._buffers, self._period, self._lead = span, step, buffers, period, lead
        self._floats, self._keeps_shorts = buffers, keeps_shorts
        self._filling = self._frames = self.held = 0

    def push(self, block: Floats, columns: Ints | None) -> Iterator[Run]:
        """Each run stays valid while the next is made, so that one can be uploaded while the other is worked on."""
        if len(block) and block.dtype != self._buffers[0].dtype:
            self._turn_to_floats()
            if self._keeps_shorts and block.dtype == np.int16 and not self.held:
                self._buffers = [typed_like(one, block)[: len(one)] for one in self._floats]
        if self._lead and len(block):
            convert(block[:1] if columns is None else block[:1, columns], self._buffers[self._filling][: self._lead])
            self.held, self._lead = self._lead, 0
        while len(block):
            buffer, allowed = self._buffers[self._filling], self._period - self._frames % self._period
            room = min(len(buffer), self._span + (allowed - 1) * self._step) - self.held
            # What follows the last whole frame goes straight to the other buffer, while this one is worked on.
            beyond = self.held + min(room, len(block)) - self._span
            room = min(room, len(block)) - (beyond % self._step if beyond > 0 else 0)
            piece, block = block[:room], block[room:]
            convert(piece if columns is None else piece.take(columns, axis=1), buffer[self.held :][: len(piece)])
            self.held += len(piece)
            if self.held >= self._span:
                frames, filled = (self.held - self._span) // self._step + 1, self.held
                yield self._run(frames)
                self.held = filled - frames * self._step
                self._buffers[self._filling][: self.held] = buffer[filled - self.held : filled]

    def beyond_the_last_frame(self) -> Floats:
        return as_float(self._buffers[self._filling][self._span - self._step : max(self.held, self._span - self._step)])

    def drop(self) -> int:
        """Forget what is held, and say how many samples the next frame thereby starts later."""
        dropped, self.held, self._lead = self.held + self._lead, 0, 0
        return dropped

    def rewind(self, lead: int) -> None:
        self.held, self._lead = 0, lead

    def drain(self, before: int, fade: int) -> Run:
        """What is held, `before` samples into one frame, which is padded with each channel's mean.

        The last `fade` samples fade out: a sudden end would be a click, on all channels at once.
        """
        self._turn_to_floats()
        buffer = self._buffers[self._filling]
        with np.errstate(all="ignore"):
            mean = np.nan_to_num(buffer[: self.held].mean(axis=0), posinf=0, neginf=0)
            left = np.arange(self.held, 0, -1)[:, None]
            faded = (buffer[: self.held] - mean) * np.sin(np.pi / 2 * np.minimum(left / fade, 1)) ** 2
            buffer[: self._span] = mean + np.pad(faded, ((before, self._span - self.held - before), (0, 0)))
        self.held = 0
        return self._run(1)

    def _turn_to_floats(self) -> None:
        if self._buffers is not self._floats:
            self._floats[self._filling][: self.held] = as_float(self._buffers[self._filling][: self.held])
            self._buffers = self._floats

    def _run(self, frames: int) -> Run:
        samples = self._buffers[self._filling][: self._span + (frames - 1) * self._step]
        run = Run(samples, self._filling, self._frames, frames)
        self._filling, self._frames = 1 - self._filling, self._frames + frames
        return run
