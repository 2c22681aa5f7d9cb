"""From blocks of any length to runs of whole frames."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from .._types import Floats, Ints
from ..errors import InputError
from ..formats.samples import as_float, convert, from_tensor

FADES_IN_LEAD = 8  # the audio fades in over this part of the lead
IN_PLACE = -1  # for the number of a run's buffer, if it lies in the caller's own block


def checked_block(block: ArrayLike, what: str = "a block") -> Floats:
    try:
        samples = np.asarray(from_tensor(block))
    except (ValueError, TypeError) as error:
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
    """Whole frames, at the start of one of the framer's two buffers, or IN_PLACE."""

    samples: Floats
    buffer: int
    first_frame: int  # counted from the start of the stream
    frames: int
    first_sample: int = 0  # within the buffer; only a part of a run has one

    def part(self, first: int, end: int, step: int) -> "Run":
        """Frames `first` to before `end`, which start `step` samples apart."""
        samples = self.samples[first * step : len(self.samples) - (self.frames - end) * step]
        return Run(samples, self.buffer, self.first_frame + first, end - first, self.first_sample + first * step)


class Intake(NamedTuple):
    """How a pipeline takes its audio."""

    buffers: Sequence[Floats]  # two of (run samples, channels), which the framer fills in turn
    lead: int = 0  # samples by which the first frame starts early, so that the window hides no sound at the very start
    takes_shorts: bool = False  # whether the buffers may hold integers of 16 bits, as they came
    reads_in_place: bool = False  # whether a long block need not be copied into them


def _rise(count: int) -> Floats:
    return np.sin(np.pi / 2 * (np.arange(count)[:, None] + 0.5) / max(count, 1)) ** 2


class Framer:
    """Frames of `span` samples, one every `step`, which is at most `span`.

    No run reaches across a multiple of `period` frames, so what happens there does not depend on the blocks' lengths.
    Where it may, a stream of 16-bit integers stays so in the buffers, until a block of another type comes.
    """

    def __init__(self, span: int, step: int, period: int, intake: Intake) -> None:
        self._span, self._step, self._period, self._intake = span, step, period, intake
        self._buffers = self._floats = intake.buffers
        self._lead = intake.lead
        self._filling = self._frames = self.held = 0
        self._rising, self._first_sample = np.zeros((0, 1)), np.zeros(0)  # the gains that are left of the fade-in

    def push(self, block: Floats, columns: Ints | None) -> Iterator[Run]:
        """Each run stays valid while the next is made, so that one can be uploaded while the other is worked on."""
        if not len(block):
            return
        if block.dtype != self._buffers[0].dtype:
            self._turn_to_floats()
            if self._intake.takes_shorts and block.dtype == np.int16 and not self.held:
                self._buffers = [typed_like(one, block)[: len(one)] for one in self._floats]
        if self._lead:
            convert(block[:1] if columns is None else block[:1, columns], self._buffers[self._filling][: self._lead])
            self._first_sample = as_float(self._buffers[self._filling][0]).copy()
            self.held, self._rising, self._lead = self._lead, _rise(self._lead // FADES_IN_LEAD), 0
        if len(self._rising):
            block = block[self._fade_in(block, columns) :]
        if columns is None and self._can_stay_in_place(block):
            # Only the frames that begin before the block have to be put together.
            begun, held = -(-self.held // self._step), self.held
            yield from self._copied(block[: (begun - 1) * self._step + self._span - held if begun else 0], None)
            block, self.held = block[begun * self._step - held :], 0
            while len(block) >= self._span:
                frames = min((len(block) - self._span) // self._step + 1, self._frames_allowed())
                run = Run(block[: self._span + (frames - 1) * self._step], IN_PLACE, self._frames, frames)
                block, self._frames = block[frames * self._step :], self._frames + frames
                yield run
        yield from self._copied(block, columns)

    def beyond_the_last_frame(self) -> Floats:
        return as_float(self._buffers[self._filling][self._span - self._step : max(self.held, self._span - self._step)])

    def drop(self) -> int:
        """Forget what is held, and say how many samples the next frame thereby starts later."""
        dropped, self.held, self._lead = self.held + self._lead, 0, 0
        self._rising = self._rising[:0]
        return dropped

    def rewind(self) -> None:
        self.held, self._lead = 0, self._intake.lead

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

    def _fade_in(self, block: Floats, columns: Ints | None) -> int:
        """Take the block's first samples, and say how many. An abrupt start would be a click on all channels."""
        count = min(len(block), len(self._rising))
        piece = self._buffers[self._filling][self.held : self.held + count]
        convert(block[:count] if columns is None else block[:count, columns], piece)
        with np.errstate(all="ignore"):
            faded = self._first_sample + (as_float(piece) - self._first_sample) * self._rising[:count]
            # Samples of 16 bits stay so, whether they came as integers or as floats.
            faded = np.where(as_float(piece) * 2**15 % 1, faded, np.rint(faded * 2**15) / 2**15)
            piece[:] = faded * 2**15 if piece.dtype == np.int16 else faded
        self.held, self._rising = self.held + count, self._rising[count:]
        return count

    def _can_stay_in_place(self, block: Floats) -> bool:
        buffer = self._buffers[0]
        is_long = self._intake.reads_in_place and len(block) > len(buffer) + self._span
        return is_long and block.dtype == buffer.dtype and block.flags.c_contiguous and block.flags.aligned

    def _frames_allowed(self) -> int:
        return self._period - self._frames % self._period

    def _copied(self, block: Floats, columns: Ints | None) -> Iterator[Run]:
        while len(block):
            buffer = self._buffers[self._filling]
            room = min(len(buffer), self._span + (self._frames_allowed() - 1) * self._step) - self.held
            # What follows the last whole frame goes straight to the other buffer, while this one is worked on.
            beyond = self.held + min(room, len(block)) - self._span
            room = min(room, len(block)) - (beyond % self._step if beyond > 0 else 0)
            piece, block = block[:room], block[room:]
            convert(piece if columns is None else piece.take(columns, axis=1), buffer[self.held : self.held + room])
            self.held += room
            if self.held >= self._span:
                frames, filled = (self.held - self._span) // self._step + 1, self.held
                yield self._run(frames)
                self.held = filled - frames * self._step
                self._buffers[self._filling][: self.held] = buffer[filled - self.held : filled]

    def _turn_to_floats(self) -> None:
        if self._buffers is not self._floats:
            self._floats[self._filling][: self.held] = as_float(self._buffers[self._filling][: self.held])
            self._buffers = self._floats

    def _run(self, frames: int) -> Run:
        samples = self._buffers[self._filling][: self._span + (frames - 1) * self._step]
        run = Run(samples, self._filling, self._frames, frames)
        self._filling, self._frames = 1 - self._filling, self._frames + frames
        return run
