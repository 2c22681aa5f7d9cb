"""What the device tells of every frame, so that the host need look only at the streams that may have a fault."""

import math
from typing import NamedTuple

import numpy as np

from .._types import Floats, Ints
from ..audio.analysis import Analysis
from ..audio.ring import PERIOD, Ring
from ..audio.store import KernelStore, NumpyStore, Span
from ..devices.backend import KernelBackend
from ..devices.records import declared_in, struct_definitions, zeros_of
from ..io.read.samples import as_float, without_invalid
from ..limits import LARGEST_SAMPLE
from .glitches import Crackle, Gaps, lone_peaks


class Screening:
    INSPECT_EVERY = PERIOD  # frames, of which one has its channels' statistics taken
    SAMPLES_LOOKED_AT = 512  # of each channel there: enough to see a share of clipped ones
    CLIPPED_SHARE, LOWEST_RAIL = 0.01, 0.02  # of the samples at one rail: unclipped sound reaches its peak once
    FEW_VALUES = 8  # that a channel takes, which then only flickers
    SILENCE_S, LATER_SILENCE_S = 3.0, 10.0  # from the start, or after sound, until it is reported
    SILENCE_STRIDE = 7  # of the samples that must all be the same


class Screened(NamedTuple):
    """Of one stream. The first five have a bit for each frame of the chunk."""

    flagged: int  # by any of the next four
    gaps: int
    wraps: int
    falls_silent: int
    sounds: int  # for the first time, or again
    has_static: int  # perhaps, in the frame that was inspected
    level: float  # of the loudest recent frame
    peak: float  # of the recent samples that were glanced at
    zeros: float  # the sum of the recent frames' shares of zeros
    frames: float  # and their number
    silent_frames: int
    has_sounded: int
    is_silent: int


class Statistics(NamedTuple):
    """Of one channel, in the frame that was inspected."""

    low: float
    high: float
    moment: float  # which, with the rest, only a duplicate has too
    energy: float  # about its mean
    product: float  # with its nearest neighbour, likewise
    is_clipped: int
    has_few_values: int


def _kept(analysis: Analysis) -> float:
    return math.exp(-analysis.step_s / Gaps.MEMORY_S)


class KernelScreen:
    def __init__(self, backend: KernelBackend, ring: Ring, analysis: Analysis, neighbours: Ints) -> None:
        store = ring.store
        assert isinstance(store, KernelStore)
        self._backend, self._store, self._streams = backend, store, ring.streams
        self._screened = backend.holding(zeros_of(Screened, ring.streams))
        self._statistics = backend.holding(zeros_of(Statistics, ring.streams, ring.channels))
        self._levels, self._neighbours = backend.zeros(ring.streams, PERIOD), backend.holding(neighbours.astype("i4"))
        values = declared_in(Screening) | declared_in(Crackle) | declared_in(Gaps)
        values |= {"RECORDS": struct_definitions(Span, Screened, Statistics), "LARGEST_SAMPLE": LARGEST_SAMPLE}
        values |= {"channels": ring.channels, "span": analysis.span, "step": analysis.step, "lead": ring.lead}
        values |= {"are_shorts": 0, "frame_s": analysis.step_s, "kept": _kept(analysis)}
        values |= {"spans": store.spans, "audio": store.audio, "neighbours": self._neighbours}
        values |= {"screened": self._screened, "gap_levels": self._levels, "statistics": self._statistics}
        self._kernel = backend.bound("screen", values)

    def screen(self) -> Floats:
        """(streams,) of Screened, for the ring's latest chunk."""
        self._kernel.again(self._streams, self._store.are_shorts)
        return self._backend.download(self._screened)

    def statistics(self) -> Floats:
        """(streams, channels) of Statistics."""
        return self._backend.download(self._statistics)

    def level_of(self, stream: int, index: int) -> float:
        """At that frame of the chunk."""
        return float(self._backend.download(self._levels[stream : stream + 1])[0, index])

    def restart(self, streams: Ints) -> None:
        self._backend.memory.clear_rows(self._screened, streams)


class NumpyScreen:
    """The reference of the kernel `screen`."""

    def __init__(self, ring: Ring, analysis: Analysis, neighbours: Ints) -> None:
        self._ring, self._analysis, self._neighbours = ring, analysis, neighbours
        self._screened, self._levels = zeros_of(Screened, ring.streams), np.zeros((ring.streams, PERIOD))
        self._statistics = zeros_of(Statistics, ring.streams, ring.channels)

    def screen(self) -> Floats:
        store = self._ring.store
        assert isinstance(store, NumpyStore)
        self._screened[list(Screened._fields[:6])] = 0
        for stream in np.flatnonzero(store.spans["frames"]).tolist():
            span = Span._make(store.spans[stream].item())
            for index in range(span.frames):
                frame = as_float(self._ring.frames_at(span.first_sample + index * self._analysis.step))
                with np.errstate(all="ignore"):
                    self._screen_frame(stream, frame, span.first_frame + index, index)
        return self._screened.copy()

    def statistics(self) -> Floats:
        return self._statistics

    def level_of(self, stream: int, index: int) -> float:
        return float(self._levels[stream, index])

    def restart(self, streams: Ints) -> None:
        self._screened[streams] = 0

    def _screen_frame(self, stream: int, frame: Floats, number: int, index: int) -> None:
        own = self._screened[stream]
        if number % PERIOD == 0:
            heard = frame if number else frame[self._ring.lead :]
            rows = without_invalid(heard[:: max(len(heard) // Screening.SAMPLES_LOOKED_AT, 1)]).T
            self._statistics[stream] = statistics_of(rows, self._neighbours)
            alone = lone_peaks(frame, np.zeros(frame.shape[1], bool))[1]
            own["has_static"] = np.count_nonzero(alone) >= Crackle.STATIC_BLOCKS
        glance, rest = divmod(number, Crackle.GLANCE_EVERY)
        wraps = not rest and self._may_wrap(own, without_invalid(frame[:, glance % frame.shape[1]]))
        has_sound = bool((frame[:: Screening.SILENCE_STRIDE][1:] != frame[0]).any())
        events = self._may_have_a_gap(own, frame), wraps, *self._follow_silence(own, has_sound)
        for name, happens in zip(("flagged", "gaps", "wraps", "falls_silent", "sounds"), (any(events), *events)):
            own[name] |= int(happens) << index
        self._levels[stream, index] = own["level"]

    def _may_wrap(self, own: Floats, channel: Floats) -> bool:
        own["peak"] = max(own["peak"] * _kept(self._analysis), abs(channel).max())
        return bool(np.count_nonzero(abs(np.diff(channel)) > Crackle.WRAP * own["peak"]) >= Crackle.WRAPS)

    def _may_have_a_gap(self, own: Floats, frame: Floats) -> bool:
        glance, kept = without_invalid(frame[:: Gaps.SHORTEST_GAP, 0]), _kept(self._analysis)
        own["level"] = max(own["level"] * kept, np.sqrt(np.mean(glance**2)))
        own["zeros"], own["frames"] = own["zeros"] * kept + np.mean(glance == 0), own["frames"] * kept + 1
        if glance.all() or own["zeros"] >= Gaps.GATED_SHARE * own["frames"]:
            return False
        empty = np.count_nonzero(frame[:: Gaps.SHORTEST_GAP // 2], axis=1) == 0
        return bool((empty[1:] & empty[:-1]).any()) and len(np.unique(frame[:, 0])) > Screening.FEW_VALUES

    def _follow_silence(self, own: Floats, has_sound: bool) -> tuple[bool, bool]:
        """Whether the stream falls silent, and whether it sounds."""
        allowed_s = Screening.LATER_SILENCE_S if own["has_sounded"] else Screening.SILENCE_S
        is_silent = not has_sound and (own["silent_frames"] + own["has_sounded"]) * self._analysis.step_s > allowed_s
        events = is_silent and not own["is_silent"], has_sound and bool(own["is_silent"] or not own["has_sounded"])
        own["silent_frames"] = 0 if has_sound else own["silent_frames"] + (not is_silent)
        own["has_sounded"], own["is_silent"] = own["has_sounded"] or has_sound, is_silent
        return events


def statistics_of(rows: Floats, neighbours: Ints) -> Floats:
    """Of (channels, samples)."""
    found, centred = zeros_of(Statistics, len(rows)), rows - rows.mean(axis=1, keepdims=True)
    found["low"], found["high"] = rows.min(axis=1), rows.max(axis=1)
    found["moment"] = ((rows - rows[:, :1]) * np.arange(rows.shape[1])).sum(axis=1)
    found["energy"], found["product"] = (centred**2).sum(axis=1), (centred * centred[neighbours]).sum(axis=1)
    for rail in found["low"], found["high"]:
        at_rail = rows == rail[:, None]
        is_crowded = at_rail.sum(axis=1) > max(Screening.CLIPPED_SHARE * rows.shape[1], 4)
        is_held = (at_rail[:, 1:] & at_rail[:, :-1]).any(axis=1)
        found["is_clipped"] |= is_crowded & is_held & (abs(rail) > Screening.LOWEST_RAIL)
    found["has_few_values"] = np.count_nonzero(np.diff(np.sort(rows[:, ::4])), axis=1) < Screening.FEW_VALUES
    return found
