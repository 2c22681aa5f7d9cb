"""The one role that the engine knows: something that turns runs of audio into each frame's detections and tracks."""

import math
from collections.abc import Callable, Hashable, Mapping
from dataclasses import dataclass, field
from operator import attrgetter
from typing import Any, NamedTuple, Protocol

import numpy as np
from numpy.typing import ArrayLike

from ._types import Floats
from .audio.analysis import Analysis
from .audio.framing import Intake, Run
from .errors import TooManyStreamsError
from .findings import Findings, FindingsTable
from .formats.samples import as_float
from .geometry.poses import Pose
from .geometry.zones import Zones
from .setup import Setup
from .verdict import Verdict

USABLE_SHARE = 0.8  # of the free memory, that a group may take
CORE_METHOD, CORE_TRACKER = "spsm-fast", "particle"


class Job(NamedTuple):
    """Some frames of a run, all of whose frames have the same verdict."""

    run: Run
    number: int  # of the first, within the run
    verdict: Verdict
    gap_s: float  # of audio that was lost just before it
    pose: Pose | None = None
    frames: int = 1
    start: int = 0  # the number of its first sample in the stream

    def samples(self, analysis: Analysis, index: int = 0) -> Floats:
        """Of one of its frames, as floats."""
        first = (self.number + index) * analysis.step
        return as_float(self.run.samples[first : first + analysis.span])

    def each_frame(self, step: int) -> list["Job"]:
        return [
            Job(
                self.run,
                self.number + index,
                self.verdict,
                self.gap_s * (not index),
                self.pose,
                1,
                self.start + index * step,
            )
            for index in range(self.frames)
        ]


@dataclass
class Sharing:
    """What the engines of a group have in common. The first to need something makes it."""

    streams: int = 1
    made: dict[Hashable, Any] = field(default_factory=dict)
    has_room: bool = False  # whether that has been checked

    def check_room(self, bytes_each: int, free_bytes: Callable[[], int]) -> None:
        if self.streams > 1 and (fitting := int(USABLE_SHARE * free_bytes() / bytes_each)) < self.streams:
            raise TooManyStreamsError(self.streams, bytes_each, fitting)
        self.has_room = True


@dataclass(frozen=True)
class PipelineSetup:
    """All that a pipeline is built from."""

    setup: Setup
    batch: int  # the most frames in a run
    zones: Zones
    most_reported: int
    learning_frames: int  # in which every source is learnt as background
    mend: Callable[[Floats], Floats]  # reports samples that are NaN or absurd, and gives the audio without them
    period: int = 1  # no run reaches across a multiple of so many frames
    sharing: Sharing = field(default_factory=Sharing)
    stream: int = 0  # this engine's number in its group
    hindsight: bool = False  # whether the recording will be heard twice, so that its sources are worth keeping
    separation_bytes: int = 0  # that the separation takes on the device, if there is one

    @property
    def separates(self) -> bool:
        """Whether each frame's voices are wanted."""
        return self.separation_bytes > 0

    @property
    def run_samples(self) -> int:
        return self.setup.analysis.span + (self.batch - 1) * self.setup.analysis.step

    def reportable(self, found: Findings, pose: Pose | None = None) -> Findings:
        """Without what the user excluded, the strongest first, and no more than the user asked for."""
        observations, estimates = found.observations, [one for one in found.estimates if one.id]
        if self.zones:
            observations = [one for one in observations if not self.zones.excludes(one.point, pose)]
            estimates = [one for one in estimates if not self.zones.excludes(one.point, pose)]
        observations = sorted(observations, key=attrgetter("score"), reverse=True)
        return Findings(observations[: self.most_reported], estimates[: self.most_reported])


class Pipeline(Protocol):
    intake: Intake
    most_frames: int  # of a job

    def send(self, run: Run) -> None:
        """Start the upload of a run. The one before it may still be waiting."""

    def begin(self, job: Job) -> None:
        """Take on some frames of a run that was sent."""

    def submit(self) -> None:
        """Start on them, and on those that others of its group have taken on. The host is free until `finish`."""

    def finish(self) -> FindingsTable:
        """Wait for them."""

    def set_heads(self, positions: ArrayLike) -> bool:
        """Say where a camera sees heads. False if the method has no use for that."""


class Choice(NamedTuple):
    """What the user has asked for. The names are known ones; the options are not yet checked."""

    method: str
    method_options: Mapping[str, Any] | None
    tracker: str
    tracker_options: Mapping[str, Any] | None


class Recipe(NamedTuple):
    """How to make a pipeline, and what the engine must know before that."""

    build: Callable[[PipelineSetup, np.random.Generator], Pipeline]
    suites: tuple[str, ...]  # the modules that test its kernels on a device
    overlapping: bool  # whether it takes short, overlapping snapshots, and can heed an array of the wrong scale
    takes_any_array: bool = False  # one that moves, or is not in free air
    most_pairs: float = math.inf  # that it correlates
