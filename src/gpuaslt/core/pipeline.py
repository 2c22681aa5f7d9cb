"""The core as the engine sees it: runs of audio in, and each frame's detections and tracks out."""

from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import ArrayLike

from .._types import Voice
from ..audio.framing import Run
from ..checks.verdict import Verdict
from ..formats.options import number
from ..pipeline import Findings, Job, PipelineSetup
from ..track.particle import Particle
from .decisions import Decisions
from .exactness import Exactness
from .model import make_model
from .records import Step, zeros_of
from .runners import Runner, lanes_of, make_runner

USUAL_THRESHOLD = 6.0  # the option's value at which the constants hold, the same as in the other methods


class SpsmFast:
    @dataclass(frozen=True)
    class Options:
        threshold: float = number(USUAL_THRESHOLD, 1.0, 1000.0)  # the evidence that a source needs grows with it

    def __init__(
        self, context: PipelineSetup, options: Options, tracking: Particle.Options, runner: Runner | None = None
    ) -> None:
        setup, analysis = context.setup, context.setup.analysis
        self._context, self._tracking, self._verdict = context, tracking, Verdict.of_healthy(len(setup.array))
        self.model = make_model(setup, tracking, lanes_of(setup.backend))
        strictness = options.threshold / USUAL_THRESHOLD
        self._decisions = Decisions(setup, self.model.region, tracking.hold_s, strictness, context.learning_frames)
        self.runner = runner or make_runner(setup.backend, context.run_samples, len(setup.array))
        self.runner.restart(self.model, self._decisions.slots)
        self._exactness = Exactness(self.model, setup.array.positions, setup.position_error_m)
        self.buffers = self.runner.buffers
        self.lead = analysis.frame_length // 2  # so that the first window does not hide a sound at the very start
        self._step, self._frames = zeros_of(Step, 1), 0
        self._step["live_channels"] = len(setup.array)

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
        self.runner.begin(step, job.run)

    def finish(self) -> Findings:
        job, analysis, sources = self._job, self._context.setup.analysis, self.runner.finish()
        if sources["bad_frame"][0] == self._frames + 1:
            self._context.mend(job.samples(analysis))
        self._frames = self._next_frame()
        found = self._decisions.update(sources, analysis.step_s + job.gap_s, job.verdict.doubtful)
        if self._exactness.wants_a_look and (slot := self._decisions.reviewed_track) is not None:
            self._exactness.look(sources["seat"][slot].astype(float), self.runner.steerings_of(slot)["peak_delay"])
        return self._context.reportable(found)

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
        # A few inverted channels among many mislead no track. Otherwise, what was found so far may be a ghost.
        misled = 16 * np.count_nonzero(verdict.signs * before.signs < 0) > len(before.signs)
        if misled or verdict.scale != before.scale:
            self._decisions.forget()
        if verdict.scale != before.scale:
            analysis = replace(setup.analysis, speed_of_sound=setup.analysis.speed_of_sound / verdict.scale)
            self.model = make_model(replace(setup, analysis=analysis), self._tracking, lanes_of(setup.backend))
            self.runner.restart(self.model, self._decisions.slots)
            self._frames = 0
        self.runner.set_signs(verdict.signs)
        self._step["live_channels"] = max(np.count_nonzero(verdict.signs), 1)
