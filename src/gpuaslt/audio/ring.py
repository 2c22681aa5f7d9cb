"""Every stream's latest audio, where the kernels read it. Blocks of any length go in, and whole frames come out.

A stream has room for two chunks, and for a last frame. Its new samples go behind those that it holds, and these move to
the front as soon as they can without overlapping. The ring holds integers of 16 bits until anything else comes.
"""

from collections.abc import Generator, Iterator
from typing import Any, NamedTuple

import numpy as np

from .. import limits
from .._types import Flags, Floats, Ints
from ..devices.backend import Backend, KernelBackend
from ..devices.launcher import DeviceArray
from ..devices.records import struct_definitions, zeros_of
from ..formats.samples import as_float
from .analysis import Analysis
from .slabs import Blocks, Slab, Slabs

PERIOD = 16  # frames. No chunk reaches across a multiple, so what happens there does not depend on the blocks' lengths
FADES_IN_LEAD = 8  # the audio fades in over this part of the lead: an abrupt start would be a click on all channels
FADE_S = 0.004  # at the end of a recording, likewise
GROUP_SAMPLES = 2**15, 2**13  # that one work-group copies, on a CPU and on a GPU
FULL_SCALE = 2**15


class Span(NamedTuple):
    """Of one stream: what is added to the ring, and the frames that this completes. Places count rows."""

    block_row: int
    rows: int  # that are new
    held: int  # rows before the new ones
    held_at: int
    first_sample: int  # where they are to lie
    age: int  # the samples since the start, up to the end of the fade. At 0, the lead is still to be filled
    frames: int
    first_frame: int


class Fades(NamedTuple):
    lead: int  # samples, by which the first frame starts early
    rise: Floats  # the gains of the first samples, and one more
    falling: Floats  # and of the last


class Chunk:
    """The whole frames that each stream has in the ring. All of them are listed, one stream's after another's."""

    def __init__(self, frames: Ints, first_frame: Ints, first_sample: Ints) -> None:
        self.frames, self.first_frame, self.first_sample = frames, first_frame, first_sample  # for each stream
        self.places = frames.cumsum() - frames  # of each stream's first frame in the list
        self.streams = np.arange(len(frames)).repeat(frames)  # for each frame of the list
        self.indices = np.arange(len(self.streams)) - self.places[self.streams]  # within its stream's part

    def part(self, first: Ints, frames: Ints, step: int) -> "Chunk":
        return Chunk(frames, self.first_frame + first, self.first_sample + first * step)


class Ring:
    def __init__(
        self, backend: Backend, analysis: Analysis, streams: int, channels: int, most_frames: int, lead: int = 0
    ) -> None:
        """The first frame starts `lead` samples early, so that the window hides no sound at the very start."""
        self.streams, self.channels, self.most_frames, self.lead = streams, channels, most_frames, lead
        self.span, self.step, self._fade = analysis.span, analysis.step, lead // FADES_IN_LEAD
        self._overlap = self.span - self.step
        self._rooms = self._overlap + self.step * np.minimum(PERIOD - np.arange(PERIOD), most_frames)
        rows = 2 * int(self._rooms[0]) + self.span
        self._homes = np.arange(streams, dtype=np.int32) * rows
        rise = np.sin(np.pi / 2 * (np.arange(self._fade + 1) + 0.5) / max(self._fade, 1)).astype(np.float32) ** 2
        fade_out = max(round(FADE_S * analysis.sample_rate), self._fade)
        fades = Fades(lead, rise, np.sin(np.pi / 2 * np.arange(fade_out, 0, -1, dtype=np.float32) / fade_out) ** 2)
        self.store = backend.choose(
            lambda one: KernelStore(one, streams, rows, channels, self.span, fades),
            lambda _: NumpyStore(streams * rows, channels, self.span, fades),
        )
        self._slabs = Slabs(backend, streams, channels)
        self._spans = zeros_of(Span, streams)
        self._views = [self._spans[name] for name in Span._fields]
        _, _, self.held, _, self._first_sample, self._age, _, self._first_frame = self._views
        self._coming: Iterator[Slab] = iter(())
        self._slab: Slab | None = None
        self.restart(slice(None))

    @staticmethod
    def bytes_each(analysis: Analysis, channels: int, most_frames: int) -> int:
        """For a stream, with what it may stage."""
        return 4 * channels * (4 * analysis.span + 3 * (most_frames - 1) * analysis.step)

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
        return self._first_sample + self._overlap, (self.held - self._overlap).clip(0) * self.has_samples()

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

    def rewind(self, streams: Any) -> None:
        """Their audio begins anew, but their frames are counted on."""
        self.held[streams], self._age[streams], self._first_sample[streams] = self.lead, 0, self._homes[streams]

    def restart(self, streams: Any) -> None:
        self.rewind(streams)
        self._first_frame[streams] = 0

    def _room(self) -> Ints:
        return self._rooms[self._first_frame % PERIOD] - self.held

    def _take(self, slab: Slab) -> Chunk:
        block_row, count, held, held_at, first_sample, age, frames, first_frame = self._views
        self._suit(slab)
        block_row[:], held_at[:] = slab.rows, first_sample
        total = held + np.minimum(slab.left, self._room(), out=count)
        np.copyto(first_sample, self._homes, where=(first_sample - self._homes >= total) & (count > 0))
        np.maximum((total - self._overlap) // self.step, 0, out=frames)
        spans = self._spans.copy()
        self.store.append(slab, spans)

        used = frames * self.step
        first_sample += used
        first_frame += frames
        np.subtract(total, used, out=held)
        np.minimum(age + count, self._fade + 1, out=age)
        slab.advance(count)
        return Chunk(spans["frames"], spans["first_frame"], spans["first_sample"])

    def _suit(self, slab: Slab) -> None:
        store = self.store
        if store.are_shorts and not slab.has_shorts:
            holding = np.flatnonzero(self.has_samples())
            held = [store.read(self._first_sample[one], self.held[one]) for one in holding]
            store.are_shorts = False
            for stream, samples in zip(holding, held):
                store.write(self._first_sample[stream], as_float(samples))


class KernelStore:
    def __init__(self, backend: KernelBackend, streams: int, rows: int, channels: int, span: int, fades: Fades) -> None:
        self.are_shorts, self._backend, self._channels = True, backend, channels
        # A vec of channels may reach past the last row.
        self.audio = backend.zeros(streams * rows * channels + backend.shape.lanes)
        self.spans = backend.holding(zeros_of(Span, streams))
        self._all_columns = self._columns = np.arange(channels, dtype=np.int32)
        self._arrays = {"columns": backend.holding(self._columns), "rise": backend.holding(fades.rise)}
        self._arrays["falling"] = backend.holding(fades.falling)
        changing = "block_has_shorts stream_stride row_stride channel_stride is_plain are_shorts parts"
        values: dict[str, Any] = dict.fromkeys(changing.split(), 0) | {"RECORDS": struct_definitions(Span)}
        values |= {"block": self.audio, "audio": self.audio, "spans": self.spans, **self._arrays}
        values |= {"channels": channels, "span": span, "lead": fades.lead, "CHANNEL_ROOM": limits.MAX_CHANNELS}
        self._append, self._pad = backend.bound_side_by_side(
            [("append", values | {"fade": len(fades.rise) - 1}, ""), ("pad", values | {"fade": len(fades.falling)}, "")]
        )
        self._group_rows = max(GROUP_SAMPLES[backend.shape.lanes == 1] // channels, 1)
        self._most_rows, self._is_lent = (rows - span) // 2, False

    def pad(self, spans: Floats) -> None:
        self._backend.upload(self.spans, spans)
        self._pad.again(len(spans), self.are_shorts)

    def append(self, slab: Slab, spans: Floats) -> None:
        self._backend.upload(self.spans, spans)
        if (columns := self._all_columns if slab.columns is None else slab.columns) is not self._columns:
            self._backend.upload(self._arrays["columns"], columns.astype(np.int32))
            self._columns = columns
        is_plain = slab.columns is None and slab.strides[1:] == (self._channels, 1)
        is_plain = is_plain and slab.has_shorts == self.are_shorts
        parts, self._is_lent = min(slab.values.shape[1], self._most_rows) // self._group_rows + 1, True
        facts = slab.has_shorts, *slab.strides, is_plain, self.are_shorts, parts
        slab.arrive()
        self._append.again(len(spans) * parts, slab.memory, *facts)

    def wait(self) -> None:
        """Until the slab has been read."""
        self._backend.synchronise()

    def let_go(self) -> None:
        """The caller may want to free or resize its block."""
        if self._is_lent:
            self._backend.synchronise()
            self._append.again(0, self.audio.memory)
            self._is_lent = False

    def read(self, first_row: int, rows: int) -> Floats:
        return self._backend.download(self._rows(first_row, rows))

    def write(self, first_row: int, samples: Floats) -> None:
        samples = (samples * FULL_SCALE).astype(np.int16) if self.are_shorts else samples
        self._backend.upload(self._rows(first_row, len(samples)), samples)

    def _rows(self, first_row: int, rows: int) -> DeviceArray:
        dtype = np.dtype(np.int16 if self.are_shorts else np.float32)
        return DeviceArray(self.audio.memory, (int(rows), self._channels), dtype, int(first_row) * self._channels)


class NumpyStore:
    """The reference of the kernels `append` and `pad`."""

    def __init__(self, rows: int, channels: int, span: int, fades: Fades) -> None:
        self.are_shorts, self.audio = False, np.zeros((rows, channels), np.float32)
        self._span, self._lead = span, fades.lead
        self._rise, self._falling = fades.rise[:-1, None], fades.falling[:, None]

    def pad(self, spans: Floats) -> None:
        self.spans = spans
        for span in map(Span._make, spans[spans["frames"] > 0].tolist()):
            held, frame = self.read(span.held_at, span.held), self.read(span.first_sample, self._span)
            with np.errstate(all="ignore"):
                frame[:] = mean = np.nan_to_num(held.mean(axis=0, dtype=float), posinf=0, neginf=0)
                frame[span.block_row :][: span.held] = held
                last = frame[span.block_row :][: span.held][-len(self._falling) :]
                last[:] = mean + (last - mean) * self._falling[-len(last) :]
                frame[:] = np.where(_are_of_16_bits(held).all(axis=0), _to_16_bits(frame), frame)

    def append(self, slab: Slab, spans: Floats) -> None:
        self.spans = spans
        for stream in np.flatnonzero(spans["rows"]):
            span = Span._make(spans[stream].item())
            own, block = self.audio[span.first_sample :], slab.values[stream % len(slab.values)]
            own[: span.held] = self.audio[span.held_at :][: span.held]
            new, block = own[span.held :][: span.rows], block[span.block_row :][: span.rows]
            new[:] = as_float(block if slab.columns is None else block[:, slab.columns])
            if not span.age:
                own[: self._lead] = new[0]
            if len(gains := self._rise[span.age :][: span.rows]):
                new[: len(gains)] = _faded(new[: len(gains)], own[0], gains)

    def wait(self) -> None:
        """Every call is finished when it returns."""

    def let_go(self) -> None:
        """Nothing is held on to."""

    def read(self, first_row: int, rows: int) -> Floats:
        return self.audio[first_row : first_row + rows]

    def write(self, first_row: int, samples: Floats) -> None:
        self.audio[first_row : first_row + len(samples)] = samples


def _faded(samples: Floats, first: Floats, gains: Floats) -> Floats:
    with np.errstate(all="ignore"):
        faded = first + (samples - first) * gains
        return np.where(_are_of_16_bits(samples) & (abs(first) <= 1), _to_16_bits(faded), faded)


def _are_of_16_bits(samples: Floats) -> Flags:
    return (abs(samples) <= 1) & (samples * FULL_SCALE % 1 == 0)


def _to_16_bits(samples: Floats) -> Floats:
    return np.trunc(samples * FULL_SCALE + np.copysign(0.5, samples)) / FULL_SCALE
