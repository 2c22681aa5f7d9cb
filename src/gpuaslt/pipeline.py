"""The one role that the engine knows: something that turns runs of audio into each frame's detections and tracks."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Protocol

import numpy as np
from numpy.typing import ArrayLike

from ._types import Estimate, Floats, Observation, Voice
from .audio.analysis import Analysis
from .audio.framing import Run
from .geometry.poses import Pose
from .geometry.zones import Zones
from .setup import Setup
from .verdict import Verdict

CORE_METHOD, CORE_TRACKER = "spsm-fast", "particle"


class Findings(NamedTuple):
    observations: list[Observation]
    estimates: list[Estimate]

    def widened(self, covariance: Floats) -> "Findings":
        return Findings(
            [replace(one, covariance=one.covariance + covariance) for one in self.observations],
            [replace(one, covariance=one.covariance + covariance) for one in self.estimates],
        )


class Job(NamedTuple):
    """One frame of a run, all of whose frames have the same verdict."""

    run: Run
    number: int  # within the run
    verdict: Verdict
    gap_s: float  # of audio that was lost just before it
    pose: Pose | None = None

    def samples(self, analysis: Analysis) -> Floats:
        return self.run.samples[self.number * analysis.step :][: analysis.span]


@dataclass(frozen=True)
class PipelineSetup:
    """All that a pipeline is built from."""

    setup: Setup
    batch: int  # the most frames in a run
    zones: Zones
    most_reported: int
    learning_frames: int  # in which every source is learnt as background
    mend: Callable[[Floats], Floats]  # reports samples that are NaN or absurd, and gives the audio without them
    note_undelayed: Callable[[], None] = lambda: None  # reports that sound with no delay is being left out

    @property
    def run_samples(self) -> int:
        return self.setup.analysis.span + (self.batch - 1) * self.setup.analysis.step

    def reportable(self, found: Findings, pose: Pose | None = None) -> Findings:
        """Without what the user excluded, the strongest first, and no more than the user asked for."""
        observations = [one for one in found.observations if not self.zones.excludes(one.point, pose)]
        observations.sort(key=lambda one: -one.score)
        estimates = [one for one in found.estimates if one.id and not self.zones.excludes(one.point, pose)]
        return Findings(observations[: self.most_reported], estimates[: self.most_reported])


class Pipeline(Protocol):
    buffers: list[Floats]  # two of (run samples, channels), which the framer fills in turn
    lead: int  # samples by which the first frame starts before the audio

    def send(self, run: Run) -> None:
        """Start the upload of a run. The one before it may still be waiting."""

    def begin(self, job: Job) -> None:
        """Start on a frame of a run that was sent. The host is free for other work until `finish`."""

    def finish(self) -> Findings: ...

    def voices(self) -> list[Voice]:
        """The sources of the last frame, for the separation."""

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
