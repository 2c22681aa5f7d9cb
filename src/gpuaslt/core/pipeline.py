"""The core as the engine sees it: runs of audio in, and each frame's detections and tracks out."""

import math
from collections.abc import Mapping
from dataclasses import fields, replace

import numpy as np
from numpy.typing import ArrayLike

from ..audio.framing import IN_PLACE, Intake, Run
from ..devices.backend import KernelBackend
from ..findings import Findings, FindingsTable, Tally
from ..formats.options import read_options
from ..geometry.array import with_hardware
from ..geometry.resolution import aperture_m
from ..geometry.space import Sphere
from ..pipeline import CORE_METHOD, CORE_TRACKER, Choice, Job, PipelineSetup, Recipe
from ..verdict import Verdict
from .constants import Fixed, Tuned
from .decision_records import Cue, Rules
from .decisions import Decisions
from .exactness import Exactness
from .matching import Matcher
from .model import Model, make_model
from .motion import Motion
from .options import USUAL_THRESHOLD, Finding, Tracking
from .records import Step, zeros_of
from .runners import KernelRunner, NumpyRunner, Runner, blank_arrays, slots_for
from .seats import scale_of
from .submissions import Submissions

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
        lambda context, rng: SpsmFast(context, options, tracking),
        (SUITE,),
        overlapping=True,
        takes_any_array=True,
        most_pairs=Fixed.MOST_PAIRS,
    )


class SpsmFast:
    """The device decides, a run of frames at a time, unless the host has a part in each frame."""

    Options = Finding

    def __init__(
        self, context: PipelineSetup, options: Finding, tracking: Tracking, runner: Runner | None = None
    ) -> None:
        """With a `runner` of the caller's own, the host decides."""
        setup, space = context.setup, context.setup.space
        self._context, self._tracking, self._verdict = context, tracking, Verdict.of_healthy(len(setup.array))
        self.rules = Rules(
            most_tracks=setup.max_sources,
            learning_frames=context.learning_frames,
            crossing_frames=int(
                aperture_m(setup.array.positions) / setup.analysis.speed_of_sound / setup.analysis.step_s
            ),
            hold_s=1e9 if context.hindsight else tracking.hold_s,
            lasting_score=Tuned.LASTING_SCORE * context.hindsight,
            strictness=options.threshold / USUAL_THRESHOLD,
            per_m=scale_of(space),
            measure=2 * np.pi if space.far else space.measure,
        )
        self._filtered = space if isinstance(space, Sphere) and (space.filters or space.coverage) else None
        self._decisions: Decisions | None = None
        self.submissions: Submissions | None = None
        self._stream = self._frames = 0
        if isinstance(setup.backend, KernelBackend) and not (runner or setup.posed or Matcher.wanted_for(setup)):
            self._join_the_device(setup.backend)
        else:
            self._decide_on_the_host(runner)
        self.most_frames = self.submissions.runner.frames if self.submissions else 1
        in_place = bool(self.submissions and self.submissions.runner.reads_in_place)
        self.intake = Intake(self._buffers, setup.analysis.hop, bool(self.submissions), in_place)
        self._exactness = Exactness(self.model, setup.steering.searched.positions, setup.position_error_m)
        self._live_channels, self._error_share, self._corrected = self.model.sizes.channels, 1.0, False

    def _join_the_device(self, backend: KernelBackend) -> None:
        context, setup, sharing = self._context, self._context.setup, self._context.sharing
        key, shape = len(setup.array), (context.run_samples, len(setup.array))
        if (submissions := sharing.made.get(key)) is None:
            model = make_model(setup, self._tracking)
            arrays = blank_arrays(model, slots_for(self.rules)).values()
            bytes_each = sum(one.nbytes for one in arrays) + 12 * math.prod(shape) + context.separation_bytes
            sharing.check_room(bytes_each, backend.free_bytes)
            frames = max(context.batch, context.period) if sharing.streams == 1 else context.batch
            runner = KernelRunner(backend, *shape, frames, sharing.streams)
            runner.restart(model, self.rules)
            submissions = sharing.made[key] = Submissions(runner, context.separates)
        else:
            submissions.runner.clear(context.stream)
        self.submissions, self._stream = submissions, context.stream
        self.runner: Runner = submissions.runner
        self.model: Model = submissions.runner.model
        self._buffers = self.runner.buffers if sharing.streams == 1 else list(np.zeros((2, *shape), np.float32))

    def _decide_on_the_host(self, runner: Runner | None) -> None:
        setup = self._context.setup
        shape = self._context.run_samples, len(setup.array)
        self.model = make_model(setup, self._tracking)
        self.runner = runner or setup.backend.choose(
            lambda one: KernelRunner(one, *shape), lambda _: NumpyRunner(*shape)
        )
        self.runner.restart(self.model, self.rules)
        self._decisions, self._buffers = Decisions(setup, self.model.region, self.rules), self.runner.buffers
        self._decisions.matcher = Matcher(setup, self.model) if Matcher.wanted_for(setup) else None
        self._motion, self._step = Motion(setup.world), zeros_of(Step, 1)

    def send(self, run: Run) -> None:
        if self._buffers is self.runner.buffers and run.buffer != IN_PLACE:
            self.runner.send(run)

    def begin(self, job: Job) -> None:
        if job.verdict is not self._verdict:
            self._heed(job.verdict)
        # What the looks have shown counts from where no run reaches across, so that the blocks' lengths do not matter.
        if (job.run.first_frame + job.number) % self._context.period == 0:
            self._error_share = self._exactness.error_share
        if self.submissions:
            is_packed = self._buffers is not self.runner.buffers
            run = job.run.part(job.number, job.number + job.frames, self._context.setup.analysis.step)
            self.submissions.queue(self._stream, self._cues(job, *self.submissions.place_for(run, is_packed)))
            return
        assert self._decisions
        self._job = job
        (cue,) = self._cues(job, job.run.first_sample + job.number * self._context.setup.analysis.step, 0)
        for name in "frame", "first_sample", "live_channels", "most_quiet_count", "error_share", "corrected":
            self._step[name] = getattr(cue, name)
        if cue.corrected:
            self._decisions.put_on_probation()
        self._decisions.fill_in(self._step)
        if job.pose:
            self._motion.begin(job.pose, self._step, self._decisions)
        self.runner.begin(self._step, job.run)

    def submit(self) -> None:
        if self.submissions:
            self.submissions.submit()

    def finish(self) -> FindingsTable:
        if not self.submissions:
            return self._decided_here(self._job)
        decided = self.submissions.take(self._stream)
        for point, peak_delays in decided.looks() if self._exactness.wants_a_look else ():
            if self._exactness.wants_a_look:
                self._exactness.look(point, peak_delays[: self.model.sizes.pair_count])
        table = decided.table
        if not (self._filtered or self._context.zones):
            return table
        reported = [self._context.reportable(self._searched(found)) for found in table.each_frame()]
        return FindingsTable.of(reported, table.voices).flagged_like(table)

    def set_heads(self, positions: ArrayLike) -> bool:
        return False

    def _cues(self, job: Job, first_sample: int, first_place: int) -> list[Cue]:
        analysis, sizes, cues = self._context.setup.analysis, self.model.sizes, []
        are_shorts = job.run.samples.dtype == np.int16
        kept, cycle = sizes.background_kept, 1024 * sizes.floor_period
        for index in range(job.frames):
            quiet_count = analysis.snapshots * (1 - kept ** max(self._frames, 1)) / (1 - kept)
            start, elapsed_s = first_sample + index * analysis.step, analysis.step_s + job.gap_s * (not index)
            numbers = self._frames, start, are_shorts, self._live_channels, quiet_count, self._error_share, elapsed_s
            cues.append(Cue(first_place + index, *numbers, job.verdict.doubtful, self._corrected))
            # The count goes round before it can overflow, in step with the period of the noise floor.
            self._frames, self._corrected = self._frames + 1 if self._frames + 1 < 2 * cycle else cycle, False
        return cues

    def _decided_here(self, job: Job) -> FindingsTable:
        analysis, decisions, sources = self._context.setup.analysis, self._decisions, self.runner.finish()
        assert decisions
        if decisions.matcher:
            entries = self._step["known"][0] + 1
            decisions.matcher.listen(lambda: (job.samples(analysis), job.verdict.signs, self.runner.masks(entries)))
        found = self._searched(decisions.update(sources, analysis.step_s + job.gap_s, job.verdict.doubtful))
        if self._exactness.wants_a_look and (slot := decisions.reviewed_track) is not None:
            point = sources["stationary_point"][slot].astype(float)
            self._exactness.look(point, self.runner.steerings_of(slot)["peak_delay"])
        if job.pose:
            found = self._motion.in_world(found, decisions.heard)
        found, is_bad = self._context.reportable(found, job.pose), sources["bad_frame"][0] == self._step["frame"][0] + 1
        tally = Tally(len(found.observations), len(found.estimates), is_bad, decisions.withholds)
        table = FindingsTable.of([found], [decisions.voices()] if self._context.separates else ())
        return table._replace(tallies=[tally])

    def _searched(self, found: Findings) -> Findings:
        """Without the directions that the array's file rules out."""
        if not self._filtered:
            return found
        inside = self._filtered.contains
        observations = [one for one in found.observations if inside(one.point)]
        return Findings(observations, [one for one in found.estimates if inside(one.point)])

    def _heed(self, verdict: Verdict) -> None:
        before, self._verdict = self._verdict, verdict
        # A few inverted or late channels among many mislead no track. Otherwise, what was found so far may be a ghost.
        wrong = np.count_nonzero(verdict.signs * before.signs < 0) + verdict.late - before.late
        is_reshaped = (verdict.scale, verdict.ball) != (before.scale, before.ball)
        self._corrected = bool(16 * wrong > len(before.signs) or is_reshaped)
        if is_reshaped:
            self._reshape(verdict)
        signs = np.pad(verdict.signs, (0, self.model.sizes.channels - len(verdict.signs)), constant_values=1)
        self.runner.set_signs(signs, self._stream)
        self._live_channels = max(int(np.count_nonzero(signs)), 1)

    def _reshape(self, verdict: Verdict) -> None:
        """Go on with the ball or the size that the sound has shown. A stream that shared its tables gets its own."""
        setup, before = self._context.setup, self.runner
        if verdict.ball:
            setup = replace(setup, array=with_hardware(setup.array, steering=verdict.ball))
        else:
            speed_of_sound = setup.analysis.speed_of_sound / verdict.scale
            setup = replace(setup, analysis=replace(setup.analysis, speed_of_sound=speed_of_sound))
        self.model, lasting = make_model(setup, self._tracking), before.lasting_state(self._stream)
        if isinstance(before, KernelRunner) and before.streams > 1:
            samples, channels = self._buffers[0].shape
            self.runner = KernelRunner(before.backend, samples, channels, before.frames)
            self.submissions, self._stream = Submissions(self.runner, self._context.separates), 0
        self.runner.restart(self.model, self.rules)
        self.runner.take_over(lasting)
