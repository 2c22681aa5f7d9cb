"""The one role that the engine knows: something that turns chunks of audio into detections and tracks."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from operator import attrgetter
from typing import Any, NamedTuple, Protocol

import numpy as np
from numpy.typing import ArrayLike

from ._types import Floats, Ints
from .audio.ring import Chunk, Ring
from .devices.host import free_host_bytes, traced_bytes
from .errors import TooManyStreamsError, quietly
from .geometry.poses import Pose, Poses
from .geometry.zones import Zones
from .io.read.samples import as_float
from .results.findings import Findings, FindingsTable
from .setup import Setup, Status

USABLE_SHARE = 0.8  # of the free memory, that a group may take
GROWTH = 1.5  # of a stream's memory on the host, once it has heard audio
CORE_METHOD, CORE_TRACKER = "spsm-fast", "particle"


def check_room(streams: int, bytes_each: int, free_bytes: Callable[[], int]) -> None:
    if streams > 1 and (fitting := int(USABLE_SHARE * free_bytes() / bytes_each)) < streams:
        raise TooManyStreamsError(streams, bytes_each, fitting)


@dataclass(frozen=True)
class PipelineSetup:
    """All that a pipeline is built from."""

    setup: Setup
    streams: int
    most_frames: int  # of one stream in a chunk
    make_ring: Callable[[int, int], Ring]  # takes the bytes that the pipeline needs for each stream, and the streams
    make_zones: Callable[[], Zones]
    most_reported: int
    learning_frames: int = 0  # in which every source is learnt as background
    hindsight: bool = False  # whether the recording will be heard twice, so that its sources are worth keeping
    most_voices: int = 0  # in a frame, if they are to be separated

    @cached_property
    def zones(self) -> Zones:
        return self.make_zones()

    def reportable(self, found: Findings, pose: Pose | None = None) -> Findings:
        """Without what the user excluded, the strongest first, and no more than the user asked for."""
        observations, estimates = found.observations, [one for one in found.estimates if one.id]
        if self.zones:
            observations = [one for one in observations if not self.zones.excludes(one.point, pose)]
            estimates = [one for one in estimates if not self.zones.excludes(one.point, pose)]
        observations = sorted(observations, key=attrgetter("score"), reverse=True)
        return found._replace(
            observations=observations[: self.most_reported], estimates=estimates[: self.most_reported]
        )


class Pipeline(Protocol):
    ring: Ring
    most_frames: int  # of one stream, in a call

    def heed(self, stream: int, status: Status) -> None:
        """From its next frame on."""

    def begin(self, chunk: Chunk, gaps_s: Floats, poses: Poses | None) -> None:
        """Each stream's first frame follows a gap, which is 0 as a rule. If the array moves, each frame has a pose.

        The host is free until `finish`.
        """

    def finish(self) -> FindingsTable: ...

    def restart(self, streams: Ints) -> None: ...

    def set_heads(self, stream: int, positions: ArrayLike) -> bool:
        """Say where a camera sees heads. False if the method has no use for that."""


@dataclass(frozen=True, eq=False)
class Segment:
    """Some frames of one stream, for a pipeline in which the host has a part in every frame."""

    ring: Ring
    first_sample: int  # in the ring
    first_frame: int
    frames: int
    status: Status
    gap_s: float = 0.0

    @cached_property
    def samples(self) -> Floats:
        return as_float(self.ring.frames_at(self.first_sample, self.frames))

    def samples_of(self, index: int) -> Floats:
        return self.samples[index * self.ring.step :][: self.ring.span]


class StreamPipeline(Protocol):
    def track(self, segment: Segment, index: int, pose: Pose | None) -> Findings:
        """Give every frame in turn."""

    def set_heads(self, positions: ArrayLike) -> bool: ...


class EachStream:
    """A Pipeline that takes one stream after another."""

    def __init__(self, context: PipelineSetup, make: Callable[[PipelineSetup, Ring], StreamPipeline]) -> None:
        self._context, self._make, self.most_frames = context, make, context.most_frames
        self._statuses: dict[int, Status] = {}
        self.ring = context.make_ring(self._bytes_each() if context.streams > 1 else 0, context.streams)
        self.pipelines = [self._another(self.ring)]
        with quietly():
            self.pipelines += [self._another(self.ring) for _ in range(context.streams - 1)]

    def heed(self, stream: int, status: Status) -> None:
        self._statuses[stream] = status

    def begin(self, chunk: Chunk, gaps_s: Floats, poses: Poses | None) -> None:
        self._work = chunk, gaps_s, poses

    def finish(self) -> FindingsTable:
        (chunk, gaps_s, poses), found = self._work, list[Findings]()
        for stream in np.flatnonzero(chunk.frames).tolist():
            segment = segment_of(
                self.ring, chunk, stream, self._statuses.get(stream), self._context.setup, gaps_s[stream]
            )
            for index in range(segment.frames):
                found.append(self.pipelines[stream].track(segment, index, poses[len(found)] if poses else None))
        return FindingsTable.of(found, self._context.most_voices)

    def restart(self, streams: Ints) -> None:
        for stream in streams.tolist():
            self._statuses.pop(stream, None)
            with quietly():
                self.pipelines[stream] = self._another(self.ring)

    def set_heads(self, stream: int, positions: ArrayLike) -> bool:
        return self.pipelines[stream].set_heads(positions)

    def _bytes_each(self) -> int:
        """Of a stream that is made just to see, after another has filled the caches."""
        ring, backend = self._context.make_ring(0, 1), self._context.setup.backend
        with quietly():
            self._another(ring)
            before = backend.traffic.bytes_allocated
            host_bytes = traced_bytes(lambda: self._another(ring))[1]
        if backend.device.endswith("GPU)"):
            check_room(self._context.streams, round(GROWTH * host_bytes), free_host_bytes)
            return round(GROWTH * (backend.traffic.bytes_allocated - before))
        return round(GROWTH * host_bytes)

    def _another(self, ring: Ring) -> StreamPipeline:
        setup = self._context.setup
        return self._make(replace(self._context, setup=replace(setup, backend=setup.backend.sibling())), ring)


def segment_of(
    ring: Ring, chunk: Chunk, stream: int, status: Status | None, setup: Setup, gap_s: float = 0.0
) -> Segment:
    numbers = (int(values[stream]) for values in (chunk.first_sample, chunk.first_frame, chunk.frames))
    first_sample, first_frame, frames = numbers
    return Segment(
        ring, first_sample, first_frame, frames, status or Status(np.ones(len(setup.array), int)), float(gap_s)
    )


class Choice(NamedTuple):
    """What the user has asked for. The names are known ones; the options are not yet checked."""

    method: str
    method_options: Mapping[str, Any] | None
    tracker: str
    tracker_options: Mapping[str, Any] | None


class Recipe(NamedTuple):
    """How to make a pipeline, and what the engine must know before that."""

    build: Callable[[PipelineSetup], Pipeline]
    suites: tuple[str, ...]  # the modules that test its kernels on a device
    overlapping: bool  # whether it takes short, overlapping snapshots, and can heed an array of the wrong scale
    takes_any_array: bool = False  # one that moves, or is not in free air
    most_pairs: float = math.inf  # that it correlates
