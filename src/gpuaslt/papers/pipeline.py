"""The papers' path: a method finds detections in each frame, and a tracker follows them."""

import math
from dataclasses import fields, replace

import numpy as np
from numpy.typing import ArrayLike

from .._types import Estimate, Voice
from ..audio.framing import Intake, Run
from ..core import pipeline as core
from ..core.constants import Fixed
from ..core.options import Tracking
from ..core.pipeline import SpsmFast
from ..core.seats import Seats
from ..findings import Findings, FindingsTable
from ..formats.samples import levels_db
from ..pipeline import CORE_METHOD, CORE_TRACKER, Choice, Job, PipelineSetup, Recipe
from ..registry import METHODS, TRACKERS
from .methods.method import Method
from .response.frontend import Frontend, SearchSetup
from .response.operations import SUITE
from .trackers.tracker import Tracker, TrackerSetup


def recipe_for(choice: Choice) -> Recipe:
    """The core's own particle filter knows Langevin's model. Any other tracker follows the core's detections."""
    finding = METHODS.options_of(choice.method, choice.method_options)
    tracking = TRACKERS.options_of(choice.tracker, choice.tracker_options)
    on_core = choice.method == CORE_METHOD
    if on_core and choice.tracker == CORE_TRACKER and tracking.motion in ("langevin", "cu-tcve"):
        given = {one.name for one in fields(Tracking)} & set(choice.tracker_options or ())
        return core.recipe_with(choice, Tracking(**{name: getattr(tracking, name) for name in given}))

    def build(context: PipelineSetup, rng: np.random.Generator) -> DetectAndTrack:
        setup = SearchSetup.of(context.setup)
        finder = SpsmFast(context, finding, Tracking()) if on_core else METHODS.find(choice.method)(setup, finding)
        follower = TRACKERS.find(choice.tracker)(TrackerSetup(setup.space, rng, context.most_reported, setup), tracking)
        return DetectAndTrack(context, setup, finder, follower)

    if on_core:
        return Recipe(build, (core.SUITE, SUITE), overlapping=True, most_pairs=Fixed.MOST_PAIRS)
    return Recipe(build, (SUITE,), overlapping=False, most_pairs=getattr(finding, "most_pairs", None) or math.inf)


class DetectAndTrack:
    most_frames = 1

    def __init__(self, context: PipelineSetup, setup: SearchSetup, finder: SpsmFast | Method, tracker: Tracker) -> None:
        self.operations = setup.operations
        self.core = finder if isinstance(finder, SpsmFast) else None
        self.method = None if isinstance(finder, SpsmFast) else finder
        self.tracker, self._context, self._seats = tracker, context, Seats(setup.space)
        if self.core:
            self.intake = Intake(self.core.intake.buffers, self.core.intake.lead)
        else:
            self.intake = Intake(list(np.zeros((2, context.run_samples, len(setup.array)), np.float32)))
        self._frontend = None
        if self.method or tracker.listens:
            self._frontend = Frontend(setup, context, not self.method or self.method.whitened)
        self._estimates: list[Estimate] = []
        self._started = False

    def send(self, run: Run) -> None:
        if self.core:
            self.core.send(run)

    def begin(self, job: Job) -> None:
        self._heard, self._gap_s = self._frontend.spectra_of(job) if self._frontend else None, job.gap_s
        self._power = float(np.mean(10 ** (levels_db(job.samples(self._context.setup.analysis)) / 10)))
        if self.core:
            self.core.begin(job)

    def submit(self) -> None:
        if self.core:
            self.core.submit()

    def finish(self) -> FindingsTable:
        context, spectra = self._context, self._heard
        of_core = self.core.finish() if self.core else None
        observations = next(of_core.each_frame()).observations if of_core else []
        elapsed_s = context.setup.analysis.step_s + self._gap_s * self._started
        hints, self._started = self.tracker.predict(elapsed_s, spectra), True
        if self.method and spectra:
            observations = context.zones.filter(self.method.locate(spectra, hints))
        observations = context.reportable(Findings(observations, [])).observations
        estimates = context.reportable(Findings([], self.tracker.update(observations))).estimates
        # These methods do not share the sound out, so each active track has the level of all of it.
        powers = {one.id: one.power for one in self._estimates}
        self._estimates = [
            replace(one, power=self._power if one.active else powers.get(one.id, self._power))
            for one in self._seats.label(estimates, elapsed_s)
        ]
        table = FindingsTable.of([Findings(observations, self._estimates)], [self._voices()])
        return table.flagged_like(of_core) if of_core else table

    def _voices(self) -> list[Voice]:
        return [
            Voice(one.id, one.id, one.point, math.hypot(*one.velocity), 1.0 - one.active, True, one.source)
            for one in self._estimates
        ]

    def set_heads(self, positions: ArrayLike) -> bool:
        take = getattr(self.method, "set_heads", None)
        if take:
            take(positions)
        return take is not None
