"""The papers' path: a method finds detections in each frame, and a tracker follows them."""

import math
from collections.abc import Iterator, Mapping
from itertools import repeat
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .._types import Estimate, Voice
from ..audio.framing import Run
from ..core.pipeline import SpsmFast
from ..pipeline import Findings, Job, Pipeline, PipelineSetup
from ..response.frontend import FrameSpectra, Frontend
from ..track.particle import Particle
from ..track.registry import TRACKERS
from ..track.seats import Seats
from ..track.tracker import Tracker, TrackerSetup
from .method import Method
from .registry import CORE, METHODS

Options = Mapping[str, Any] | None


def make_pipeline(
    context: PipelineSetup,
    method: str,
    method_options: Options,
    tracker: str,
    tracker_options: Options,
    rng: np.random.Generator,
) -> Pipeline:
    """The core's own particle filter knows Langevin's model. Any other tracker follows the core's detections."""
    tracking, setup = TRACKERS.options_of(tracker, tracker_options), context.setup
    if method == CORE and tracker == "particle" and tracking.motion in ("langevin", "cu-tcve"):
        return SpsmFast(context, METHODS.options_of(method, method_options), tracking)
    finder: SpsmFast | Method
    if method == CORE:
        finder = SpsmFast(context, METHODS.options_of(method, method_options), Particle.Options())
    else:
        finder = METHODS.build(method, setup, method_options)
    follower = TRACKERS.build(tracker, TrackerSetup(setup.space, rng, context.most_reported, setup), tracker_options)
    return DetectAndTrack(context, finder, follower)


class DetectAndTrack:
    def __init__(self, context: PipelineSetup, finder: SpsmFast | Method, tracker: Tracker) -> None:
        setup = context.setup
        self.core = finder if isinstance(finder, SpsmFast) else None
        self.method = None if isinstance(finder, SpsmFast) else finder
        self.tracker, self._context, self._seats = tracker, context, Seats(setup.space)
        self.lead = self.core.lead if self.core else 0
        shape = (2, context.run_samples, len(setup.array))
        self.buffers = self.core.buffers if self.core else list(np.zeros(shape, np.float32))
        self._frontend = None
        if self.method or tracker.listens:
            self._frontend = Frontend(setup, context.batch, context.mend, not self.method or self.method.whitened)
        self._estimates: list[Estimate] = []
        self._spectra: Iterator[FrameSpectra | None] = repeat(None)  # of the run's frames that are still to come
        self._started = False

    def send(self, run: Run) -> None:
        if self.core:
            self.core.send(run)

    def begin(self, job: Job) -> None:
        if self._frontend and not job.number:
            self._spectra = self._frontend.spectra_of(job.run.samples, job.verdict.signs)
        self._heard, self._gap_s = next(self._spectra), job.gap_s
        if self.core:
            self.core.begin(job)

    def finish(self) -> Findings:
        context, spectra = self._context, self._heard
        observations = self.core.finish().observations if self.core else []
        elapsed_s = context.setup.analysis.step_s + self._gap_s * self._started
        hints, self._started = self.tracker.predict(elapsed_s, spectra), True
        if self.method and spectra:
            observations = context.zones.filter(self.method.locate(spectra, hints))
        observations = context.reportable(Findings(observations, [])).observations
        estimates = context.reportable(Findings([], self.tracker.update(observations))).estimates
        self._estimates = self._seats.label(estimates, elapsed_s)
        return Findings(observations, self._estimates)

    def voices(self) -> list[Voice]:
        return [
            Voice(one.id, one.id, one.point, math.hypot(*one.velocity), 1.0 - one.active) for one in self._estimates
        ]

    def set_heads(self, positions: ArrayLike) -> bool:
        take = getattr(self.method, "set_heads", None)
        if take:
            take(positions)
        return take is not None
