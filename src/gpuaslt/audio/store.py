"""The ring's memory, on a device or in NumPy."""

from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from .. import limits
from .._types import Flags, Floats, Ints
from ..devices.backend import KernelBackend
from ..devices.launcher import DeviceArray, Kernel
from ..devices.records import struct_definitions, zeros_of
from ..io.read.samples import as_float
from .slabs import Slab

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


class KernelStore:
    def __init__(
        self, backend: KernelBackend, streams: int, rows: int, channels: int, first_column: int, span: int, fades: Fades
    ) -> None:
        self.are_shorts, self._backend, self._channels = not first_column, backend, channels
        self._own = slice(first_column, first_column + channels)
        # A vec of channels may reach past the last row.
        self.audio = backend.zeros(streams * rows * channels + backend.shape.lanes)
        self.spans = backend.holding(zeros_of(Span, streams))
        self._all_columns = np.arange(self._own.stop, dtype=np.int32)
        self._columns: Ints | None = None
        self._arrays = {"columns": backend.holding(self._all_columns[self._own]), "rise": backend.holding(fades.rise)}
        self._arrays["falling"] = backend.holding(fades.falling)
        changing = "block_has_shorts stream_stride row_stride channel_stride is_plain are_shorts parts"
        values: dict[str, Any] = dict.fromkeys(changing.split(), 0) | {"RECORDS": struct_definitions(Span)}
        values |= {"block": self.audio, "audio": self.audio, "spans": self.spans, **self._arrays}
        values |= {"channels": channels, "span": span, "lead": fades.lead, "CHANNEL_ROOM": limits.MAX_CHANNELS}
        self._values = values
        self._append, self._pad = backend.bound_side_by_side(
            [("append", values | {"fade": len(fades.rise) - 1}, ""), ("pad", values | {"fade": len(fades.falling)}, "")]
        )
        self._group_rows = max(GROUP_SAMPLES[backend.shape.lanes == 1] // channels, 1)
        self._most_rows, self._is_lent = (rows - span) // 2, False

    def describe(self, spans: Floats) -> None:
        self._backend.upload(self.spans, spans)

    def sounding_rows(self, silent: float) -> Ints:
        self._sounding.again(self.spans.shape[0], silent)
        return self._backend.download(self._arrays["counts"])

    @cached_property
    def _sounding(self) -> Kernel:
        self._arrays["counts"] = self._backend.holding(np.zeros(self.spans.shape, np.int32))
        return self._backend.bound("sounding", self._values | self._arrays | {"silent": 0.0})

    def pad(self, spans: Floats) -> None:
        self._backend.upload(self.spans, spans)
        self._pad.again(len(spans), self.are_shorts)

    def append(self, slab: Slab, spans: Floats) -> None:
        self._backend.upload(self.spans, spans)
        if slab.columns is not self._columns:
            columns = self._all_columns if slab.columns is None else slab.columns
            self._backend.upload(self._arrays["columns"], columns[self._own].astype(np.int32))
            self._columns = slab.columns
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
    """The reference of the kernels `append`, `sounding` and `pad`."""

    def __init__(self, streams: int, rows: int, channels: int, first_column: int, span: int, fades: Fades) -> None:
        self.are_shorts, self.audio = False, np.zeros((streams * rows, channels), np.float32)
        self._own = slice(first_column, first_column + channels)
        self._span, self._lead = span, fades.lead
        self._rise, self._falling = fades.rise[:-1, None], fades.falling[:, None]

    def describe(self, spans: Floats) -> None:
        self.spans = spans

    def sounding_rows(self, silent: float) -> Ints:
        """For each stream, its new rows from the first one on that has a larger sample."""
        new = map(self.read, self.spans["first_sample"] + self.spans["held"], self.spans["rows"])
        return np.array([np.count_nonzero((abs(own) > silent).any(axis=1).cumsum()) for own in new])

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
            new[:] = as_float(block[:, self._own if slab.columns is None else slab.columns[self._own]])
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
