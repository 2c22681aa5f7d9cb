"""The core as the engine sees it: runs of audio in, and each frame's detections and tracks out."""

from collections.abc import Mapping
from dataclasses import fields, replace

import numpy as np
from numpy.typing import ArrayLike

from .._types import Voice
from ..audio.framing import Run
from ..formats.options import read_options
from ..pipeline import CORE_METHOD, CORE_TRACKER, Choice, Findings, Job, PipelineSetup, Recipe
from ..verdict import Verdict
from .decisions import Decisions
from .exactness import Exactness
from .matching import Matcher
from .model import make_model
from .motion import Motion
from .options import USUAL_THRESHOLD, Finding, Tracking
from .records import Step, zeros_of
from .runners import Runner, make_runner

SUITE, ARRAYS_SUITE = "gpuaslt.core.self_test", "gpuaslt.core.self_test_of_arrays"


def recipe_for(choice: Choice) -> Recipe | None:
    """None unless the default method and tracker are chosen, with no option that only the papers' trackers have."""
    given, known = choice.tracker_options or {}, {one.name for one in fields(Tracking)}
    if (
        (choice.method, choice.tracker) != (CORE_METHOD, CORE_TRACKER)
        or not isinstance(given, Mapping)
        or set(given) - known
    ):
        return None
    return recipe_with(choice, read_options(Tracking, choice.tracker_options, choice.tracker))


def recipe_with(choice: Choice, tracking: Tracking) -> Recipe:
    options = read_options(Finding, choice.method_options, choice.method)
    return Recipe(
        lambda context, rng: SpsmFast(context, options, tracking), (SUITE,), overlapping=True, takes_any_array=True
    )


class SpsmFast:
    Options = Finding

    def __init__(
        self, context: PipelineSetup, options: Finding, tracking: Tracking, runner: Runner | None = None
    ) -> None:
        setup, analysis = context.setup, context.setup.analysis
        self._context, self._tracking, self._verdict = context, tracking, Verdict.of_healthy(len(setup.array))
        self.model = make_model(setup, tracking, setup.backend.shape.lanes)
        strictness = options.threshold / USUAL_THRESHOLD
        self._decisions = Decisions(setup, self.model.region, tracking.hold_s, strictness, context.learning_frames)
        self.runner = runner or make_runner(setup.backend, context.run_samples, len(setup.array))
        self.runner.restart(self.model, self._decisions.slots)
        self._exactness = Exactness(self.model, setup.steering.searched.positions, setup.position_error_m)
        self._decisions.matcher = Matcher(setup, self.model) if Matcher.wanted_for(setup) else None
        self._motion = Motion(setup.world)
        self.buffers = self.runner.buffers
        self.lead = analysis.frame_length // 2  # so that the first window does not hide a sound at the very start
        self._step, self._frames = zeros_of(Step, 1), 0
        self._step["live_channels"] = self.model.sizes.channels

    def send(self, run: Run) -> None:
        self.runner.send(run)

    def begin(self, job: Job) -> None:
        if job.verdict is not self._verdict:
            self._heed(job.verdict)
        self._job, step, kept = job, self._step, self.model.sizes.background_kept
        analysis = self._context.setup.analysis
        step["frame"], step["first_sample"] = self._frames, job.run.first_sample + job.number * analysis.step
        step["most_quiet_count"] = analysis.snapshots * (1 - kept ** max(self._frames, 1)) / (1 - kept)
        step["error_share"] = self._exactness.error_share
        self._decisions.fill_in(step)
        if job.pose:
            self._motion.begin(job.pose, step, self._decisions)
        self.runner.begin(step, job.run)

    def finish(self) -> Findings:
        job, analysis, sources = self._job, self._context.setup.analysis, self.runner.finish()
        if sources["bad_frame"][0] == self._frames + 1:
            self._context.mend(job.samples(analysis))
        self._frames = self._next_frame()
        if matcher := self._decisions.matcher:
            entries = self._step["known"][0] + 1
            matcher.listen(lambda: (job.samples(analysis), job.verdict.signs, self.runner.masks(entries)))
        found = self._decisions.update(sources, analysis.step_s + job.gap_s, job.verdict.doubtful)
        if self._decisions.withholds:
            self._context.note_undelayed()
        if self._exactness.wants_a_look and (slot := self._decisions.reviewed_track) is not None:
            self._exactness.look(
                sources["stationary_point"][slot].astype(float), self.runner.steerings_of(slot)["peak_delay"]
            )
        if job.pose:
            found = self._motion.in_world(found, self._decisions.heard)
        return self._context.reportable(found, job.pose)

    def voices(self) -> list[Voice]:
        return self._decisions.voices()

    def set_heads(self, positions: ArrayLike) -> bool:
        return False

    def _next_frame(self) -> int:
        """The count goes round before it can overflow, in step with the period of the noise floor."""
        cycle = 1024 * self.model.sizes.floor_period
        return self._frames + 1 if self._frames + 1 < 2 * cycle else cycle

    def _heed(self, verdict: Verdict) -> None:
        before, self._verdict, setup = self._verdict, verdict, self._context.setup
        # A few inverted or late channels among many mislead no track. Otherwise, what was found so far may be a ghost.
        wrong = np.count_nonzero(verdict.signs * before.signs < 0) + verdict.late - before.late
        misled = 16 * wrong > len(before.signs)
        if misled or verdict.scale != before.scale:
            self._decisions.forget()
        if verdict.scale != before.scale:
            analysis = replace(setup.analysis, speed_of_sound=setup.analysis.speed_of_sound / verdict.scale)
            self.model = make_model(replace(setup, analysis=analysis), self._tracking, setup.backend.shape.lanes)
            self.runner.restart(self.model, self._decisions.slots)
            self._frames = 0
        signs = np.pad(verdict.signs, (0, self.model.sizes.channels - len(verdict.signs)), constant_values=1)
        self.runner.set_signs(signs)
        self._step["live_channels"] = max(np.count_nonzero(signs), 1)
