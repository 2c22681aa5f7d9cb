"""Every stream's latest audio, where the kernels read it. Blocks of any length go in, and whole frames come out.

A stream has room for two chunks, and for a last frame. Its new samples go behind those that it holds, and these move to
the front as soon as they can without overlapping. The ring holds integers of 16 bits until anything else comes.
"""

from collections.abc import Generator, Iterator
from typing import Any, Protocol

import numpy as np

from .._types import Flags, Floats, Ints
from ..devices.backend import Backend
from ..devices.records import zeros_of
from ..io.read.samples import as_float
from .analysis import Analysis
from .slabs import Blocks, Slab, Slabs
from .store import Fades, KernelStore, NumpyStore, Span

PERIOD = 16  # frames. No chunk reaches across a multiple, so what happens there does not depend on the blocks' lengths
LONE = np.zeros(1, int)  # the streams of a ring that has one
FADES_IN_LEAD = 8  # the audio fades in over this part of the lead: an abrupt start would be a click on all channels
FADE_S = 0.004  # at the end of a recording, likewise


class Chunk:
    """The whole frames that each stream has in the ring. All of them are listed, one stream's after another's."""

    def __init__(self, frames: Ints, first_frame: Ints, first_sample: Ints) -> None:
        self.frames, self.first_frame, self.first_sample = frames, first_frame, first_sample  # for each stream
        self.places = frames.cumsum() - frames  # of each stream's first frame in the list
        self.streams = np.arange(len(frames)).repeat(frames)  # for each frame of the list
        self.indices = np.arange(len(self.streams)) - self.places[self.streams]  # within its stream's part

    def part(self, first: Ints, frames: Ints, step: int) -> "Chunk":
        return Chunk(frames, self.first_frame + first, self.first_sample + first * step)


class Cleaner(Protocol):
    """It changes the ring's samples in place, by those that follow them. No frame reaches into what it withholds."""

    withheld: Ints  # of each stream's newest rows
    reach: Ints  # the most that it may withhold of each, or 0

    def take(self, slab: Slab, spans: Floats) -> None:
        """After the ring has. The slab has further channels behind the ring's."""

    def release(self, spans: Floats, rows: Ints) -> None:
        """At least so many of each stream's, behind which no more will come."""

    def drop(self, streams: Any) -> None: ...

    def let_go(self) -> None: ...


class Ring:
    def __init__(
        self,
        backend: Backend,
        analysis: Analysis,
        streams: int,
        channels: int,
        most_frames: int,
        lead: int = 0,
        reach: int = 0,
    ) -> None:
        """The first frame starts `lead` samples early, so that the window hides no sound at the very start.

        It has room for a Cleaner of that `reach`.
        """
        self.streams, self.channels, self.most_frames, self.lead = streams, channels, most_frames, lead
        self.span, self.step, self._fade = analysis.span, analysis.step, lead // FADES_IN_LEAD
        self._overlap = self.span - self.step
        self._rooms = self._overlap + self.step * np.minimum(PERIOD - np.arange(PERIOD), most_frames)
        self._rows = rows = 2 * (int(self._rooms[0]) + reach) + self.span
        self._homes = np.arange(streams, dtype=np.int32) * rows
        rise = np.sin(np.pi / 2 * (np.arange(self._fade + 1) + 0.5) / max(self._fade, 1)).astype(np.float32) ** 2
        fade_out = max(round(FADE_S * analysis.sample_rate), self._fade)
        falling = np.sin(np.pi / 2 * np.arange(fade_out, 0, -1, dtype=np.float32) / fade_out) ** 2
        self._fades = Fades(lead, rise, falling)
        self._backend = backend
        self.store = self.make_store(channels)
        self._slabs = Slabs(backend, streams)
        self._spans = zeros_of(Span, streams)
        self._views = [self._spans[name] for name in Span._fields]
        _, _, self.held, _, self._first_sample, self._age, _, self._first_frame = self._views
        self._coming: Iterator[Slab] = iter(())
        self._slab: Slab | None = None
        self._cleaner: Cleaner | None = None
        self.restart(slice(None))

    @staticmethod
    def bytes_each(analysis: Analysis, channels: int, most_frames: int) -> int:
        """For a stream, with what it may stage."""
        return 4 * channels * (4 * analysis.span + 3 * (most_frames - 1) * analysis.step)

    def make_store(self, channels: int, first_column: int = 0) -> KernelStore | NumpyStore:
        """One like the ring's own, for so many of a slab's channels. It holds floats unless they are the first."""
        shape = self.streams, self._rows, channels, first_column, self.span, self._fades
        return self._backend.choose(lambda one: KernelStore(one, *shape), lambda _: NumpyStore(*shape))

    def attach(self, cleaner: Cleaner) -> None:
        self._widen()
        self._cleaner = cleaner

    def chunks(self, blocks: Blocks) -> Generator[Chunk, None, None]:
        """Each lasts until the next is asked for."""
        self._coming, self._slab = self._slabs.of(blocks, self._room), None
        try:
            while slab := self._slab or next(self._coming, None):
                chunk = self._take(slab)
                self._slab = slab if slab.left.any() else None
                if len(chunk.streams):
                    yield chunk
                self.store.wait()
        finally:
            self._coming, self._slab = iter(()), None
            self.store.let_go()
            if self._cleaner:
                self._cleaner.let_go()

    def released(self, streams: Ints) -> Generator[Chunk, None, None]:
        """At the end of their recordings: the frames that the cleaner has withheld."""
        while self._cleaner and self._cleaner.withheld[streams].any():
            rows, withheld = np.zeros(self.streams, int), self._cleaner.withheld
            room = self._rooms[self._first_frame % PERIOD] - self._usable(self.held)
            rows[streams] = np.minimum(withheld, room)[streams]
            self._spans["rows"] = 0
            self._cleaner.release(self._spans, rows)
            if len((chunk := self._chunk(self.held.copy(), describes=True)).streams):
                yield chunk

    def prefetch(self) -> None:
        """Start to upload the next chunk's samples, while the device works on this one."""
        self._slab = self._slab or next(self._coming, None)

    def frames_at(self, first_sample: int, frames: int = 1) -> Floats:
        """Their (samples, channels) on the host."""
        return self.store.read(first_sample, self._overlap + frames * self.step)

    def has_samples(self) -> Flags:
        return (self._age > 0) & (self.held > 0)

    def beyond_the_last_frame(self) -> tuple[Ints, Ints]:
        """For each stream, where those samples lie, and how many there are."""
        return self._first_sample + self._overlap, (self._usable(self.held) - self._overlap).clip(
            0
        ) * self.has_samples()

    def drain(self, streams: Ints, before: Ints) -> Chunk:
        """What each of them holds, so many samples into one frame, which is padded with each channel's mean."""
        spans = self._spans.copy()
        spans["frames"], spans["held_at"], spans["first_sample"] = 0, self._first_sample, self._first_sample + self.held
        spans["frames"][streams], spans["block_row"][streams] = 1, before
        self.store.pad(spans)
        self.drop(streams)
        self._first_frame[streams] += 1
        return Chunk(spans["frames"], spans["first_frame"], spans["first_sample"])

    def drop(self, streams: Any) -> None:
        """Forget what they hold."""
        self.held[streams], self._age[streams], self._first_sample[streams] = 0, self._fade + 1, self._homes[streams]
        if self._cleaner:
            self._cleaner.drop(streams)

    def rewind(self, streams: Any) -> None:
        """Their audio begins anew, but their frames are counted on."""
        self.drop(streams)
        self.held[streams], self._age[streams] = self.lead, 0

    def restart(self, streams: Any) -> None:
        self.rewind(streams)
        self._first_frame[streams] = 0

    def _room(self) -> Ints:
        room = self._rooms[self._first_frame % PERIOD] - self.held
        return room + self._cleaner.reach if self._cleaner else room

    def _usable(self, rows: Ints) -> Ints:
        return rows - self._cleaner.withheld if self._cleaner else rows

    def _take(self, slab: Slab) -> Chunk:
        block_row, count, held, held_at, first_sample, age, frames, _ = self._views
        if not slab.has_shorts:
            self._widen()
        block_row[:], held_at[:] = slab.rows, first_sample
        total = held + np.minimum(slab.left, self._room(), out=count)
        np.copyto(first_sample, self._homes, where=(first_sample - self._homes >= total) & (count > 0))
        np.maximum((total - self._overlap) // self.step, 0, out=frames)
        self.store.append(slab, spans := self._spans.copy())
        if self._cleaner:
            self._cleaner.take(slab, spans)
        np.minimum(age + count, self._fade + 1, out=age)
        slab.advance(count)
        return self._chunk(total, describes=bool(self._cleaner))

    def _chunk(self, total: Ints, describes: bool) -> Chunk:
        """Of streams that hold so many rows. If it `describes` them, the frames are counted, and the device is told."""
        _, _, held, _, first_sample, _, frames, first_frame = self._views
        if describes:
            np.maximum((self._usable(total) - self._overlap) // self.step, 0, out=frames)
            self.store.describe(self._spans.copy())
        chunk, used = Chunk(frames.copy(), first_frame.copy(), first_sample.copy()), frames * self.step
        first_sample += used
        first_frame += frames
        np.subtract(total, used, out=held)
        return chunk

    def _widen(self) -> None:
        if (store := self.store).are_shorts:
            holding = np.flatnonzero(self.has_samples())
            held = [store.read(self._first_sample[one], self.held[one]) for one in holding]
            store.are_shorts = False
            for stream, samples in zip(holding, held):
                store.write(self._first_sample[stream], as_float(samples))
