"""The core as the engine sees it: runs of audio in, and each frame's detections and tracks out."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import ArrayLike

from .._types import Voice
from ..audio.framing import Run
from ..checks.verdict import Verdict
from ..formats.options import number
from ..pipeline import Findings, PipelineSetup
from ..track.particle import Particle
from .decisions import Decisions
from .model import make_model
from .records import Step, zeros_of
from .runners import lanes_of, make_runner

USUAL_THRESHOLD = 6.0  # the option's value at which the constants hold, the same as in the other methods


class SpsmFast:
    @dataclass(frozen=True)
    class Options:
        threshold: float = number(USUAL_THRESHOLD, 1.0, 1000.0)  # the evidence that a source needs grows with it

    def __init__(self, context: PipelineSetup, options: Options, tracking: Particle.Options) -> None:
        setup, analysis = context.setup, context.setup.analysis
        self._context, self._tracking, self._verdict = context, tracking, Verdict.of_healthy(len(setup.array))
        self.model = make_model(setup, tracking, lanes_of(setup.backend))
        strictness = options.threshold / USUAL_THRESHOLD
        self._decisions = Decisions(setup, self.model.region, tracking.hold_s, strictness, context.learning_frames)
        self.runner = make_runner(setup.backend, context.run_samples, len(setup.array))
        self.runner.start(self.model, self._decisions.slots)
        self.buffers = self.runner.buffers
        self.lead = analysis.frame_length // 2  # so that the first window does not hide a sound at the very start
        self._step, self._frames = zeros_of(Step, 1), 0
        self._step["live_channels"] = len(setup.array)

    def send(self, run: Run) -> None:
        self.runner.send(run)

    def findings(self, run: Run, verdict: Verdict, gap_s: float) -> Iterator[Findings]:
        if verdict is not self._verdict:
            self._heed(verdict)
        analysis, step = self._context.setup.analysis, self._step
        for index in range(run.frames):
            step["frame"], step["first_sample"] = self._frames, run.first_sample + index * analysis.step
            sizes = self.model.sizes
            kept = sizes.background_kept
            step["most_quiet_count"] = sizes.audio_snapshots * (1 - kept ** max(self._frames, 1)) / (1 - kept)
            self._decisions.fill_in(step)
            sources = self.runner.run(step, run)
            if sources["bad_frame"][0] == self._frames + 1:
                self._context.mend(run.samples)
            self._frames = self._next_frame()
            found = self._decisions.update(sources, analysis.step_s + (0.0 if index else gap_s), verdict.doubtful)
            yield self._context.reportable(found)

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
            self.runner.start(self.model, self._decisions.slots)
            self._frames = 0
        self.runner.set_signs(verdict.signs)
        self._step["live_channels"] = max(np.count_nonzero(verdict.signs), 1)
