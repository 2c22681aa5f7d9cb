"""The papers' path: a method finds detections in each frame, and a tracker follows them."""

import math
from dataclasses import fields, replace

import numpy as np
from numpy.typing import ArrayLike

from .._types import Estimate
from ..audio.ring import Ring
from ..core import pipeline as core
from ..core.constants import Fixed
from ..core.on_the_host import HostCore
from ..core.options import Tracking
from ..core.table import Seats
from ..geometry.poses import Pose
from ..io.read.samples import levels_db
from ..pipeline import CORE_METHOD, CORE_TRACKER, Choice, EachStream, PipelineSetup, Recipe, Segment
from ..registry import METHODS, TRACKERS
from ..results.findings import Findings, Voice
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

    def one_stream(context: PipelineSetup, ring: Ring) -> DetectAndTrack:
        setup, method = SearchSetup.of(context.setup), METHODS.find(choice.method)
        finder = HostCore(context, ring, finding, Tracking()) if on_core else method(setup, finding)
        tracker_setup = TrackerSetup(setup.space, setup.generators()[1], context.most_reported, setup)
        return DetectAndTrack(context, setup, finder, TRACKERS.find(choice.tracker)(tracker_setup, tracking))

    def build(context: PipelineSetup) -> EachStream:
        return EachStream(context, one_stream)

    if on_core:
        return Recipe(build, (core.SUITE, SUITE), overlapping=True, most_pairs=Fixed.MOST_PAIRS)
    return Recipe(build, (SUITE,), overlapping=False, most_pairs=getattr(finding, "most_pairs", None) or math.inf)


class DetectAndTrack:
    def __init__(self, context: PipelineSetup, setup: SearchSetup, finder: HostCore | Method, tracker: Tracker) -> None:
        self.operations = setup.operations
        self.core = finder if isinstance(finder, HostCore) else None
        self.method = None if isinstance(finder, HostCore) else finder
        self.tracker, self._context, self._seats = tracker, context, Seats(setup.space)
        self._frontend = None
        if self.method or tracker.listens:
            self._frontend = Frontend(setup, context, not self.method or self.method.whitened)
        self._estimates: list[Estimate] = []
        self._started = False

    def track(self, segment: Segment, index: int, pose: Pose | None) -> Findings:
        context, frontend = self._context, self._frontend
        spectra = frontend.spectra_of(segment, index) if frontend else None
        power = float(np.mean(10 ** (levels_db(segment.samples_of(index)) / 10)))
        found = (
            self.core.track(segment, index, pose)
            if self.core
            else Findings([], [], bool(frontend and frontend.has_mended))
        )
        observations = found.observations
        elapsed_s = context.setup.analysis.step_s + segment.gap_s * (self._started and not index)
        hints, self._started = self.tracker.predict(elapsed_s, spectra), True
        if self.method and spectra:
            observations = context.zones.filter(self.method.locate(spectra, hints))
        observations = context.reportable(Findings(observations, [])).observations
        estimates = context.reportable(Findings([], self.tracker.update(observations))).estimates
        # These methods do not share the sound out, so each active track has the level of all of it.
        powers = {one.id: one.power for one in self._estimates}
        self._estimates = [
            replace(one, power=power if one.active else powers.get(one.id, power))
            for one in self._seats.label(estimates, elapsed_s)
        ]
        voices = [
            Voice(one.id, one.id, one.source, 1.0 - one.active, math.hypot(*one.velocity), one.point)
            for one in self._estimates
        ]
        return found._replace(observations=observations, estimates=self._estimates, voices=voices)

    def set_heads(self, positions: ArrayLike) -> bool:
        take = getattr(self.method, "set_heads", None)
        if take:
            take(positions)
        return take is not None
