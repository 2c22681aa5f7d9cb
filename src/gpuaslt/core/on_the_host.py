"""The core with Python's decisions, for one stream. That is the reference, and it serves NumPy, two ears and the
papers' trackers."""

from dataclasses import replace

import numpy as np
from numpy.typing import ArrayLike

from .._types import Ints
from ..audio.ring import LONE, PERIOD, Ring
from ..devices.records import zeros_of
from ..geometry.array import with_hardware
from ..geometry.poses import Pose, Poses
from ..geometry.shape import aperture_m
from ..geometry.space import Sphere
from ..pipeline import PipelineSetup, Segment
from ..results.findings import Findings, FindingsTable
from ..setup import Setup, Status
from .constants import Tuned
from .decision_records import Move, Rules
from .decisions import Decisions
from .exactness import Exactness
from .matching import Matcher
from .model import Model, make_model
from .motion import Motion
from .options import USUAL_THRESHOLD, Finding, Tracking
from .records import Step
from .runners import KernelRunner, NumpyRunner, Runner
from .table import scale_of


def rules_for(context: PipelineSetup, options: Finding, tracking: Tracking) -> Rules:
    setup, space = context.setup, context.setup.space
    return Rules(
        most_tracks=setup.max_sources,
        learning_frames=context.learning_frames,
        crossing_frames=int(aperture_m(setup.array.positions) / setup.analysis.speed_of_sound / setup.analysis.step_s),
        voices=context.most_voices,
        hold_s=1e9 if context.hindsight else tracking.hold_s,
        lasting_score=Tuned.LASTING_SCORE * context.hindsight,
        strictness=options.threshold / USUAL_THRESHOLD,
        per_m=scale_of(space),
        measure=2 * np.pi if space.far else space.measure,
    )


def is_a_correction(before: Status, status: Status) -> bool:
    """Whether what was found so far may be a ghost. A few inverted or late channels among many mislead no track."""
    wrong = np.count_nonzero(status.signs * before.signs < 0) + status.late - before.late
    return bool(16 * wrong > len(before.signs) or (status.scale, status.ball) != (before.scale, before.ball))


def reshaped(setup: Setup, status: Status) -> Setup:
    """With the ball or the size that the sound has shown."""
    if status.ball:
        return replace(setup, array=with_hardware(setup.array, steering=status.ball))
    return replace(setup, analysis=replace(setup.analysis, speed_of_sound=setup.analysis.speed_of_sound / status.scale))


def signs_for(status: Status, model: Model) -> Ints:
    """Ambisonics has more virtual microphones than channels."""
    return np.pad(status.signs, (0, model.sizes.channels - len(status.signs)), constant_values=1)


class HostCore:
    def __init__(
        self,
        context: PipelineSetup,
        ring: Ring,
        options: Finding,
        tracking: Tracking,
        on_kernels: type[KernelRunner] = KernelRunner,
    ) -> None:
        setup, space = context.setup, context.setup.space
        self._context, self._ring, self._tracking, self._on_kernels = context, ring, tracking, on_kernels
        self.rules, self._status = rules_for(context, options, tracking), Status(np.ones(len(setup.array), int))
        self.runner = self._runner_for(setup)
        self._filtered = space if isinstance(space, Sphere) and (space.filters or space.coverage) else None
        model = self.runner.model
        self._decisions = Decisions(setup, model.region, self.rules)
        self._decisions.matcher = Matcher(setup, model) if Matcher.wanted_for(setup) else None
        self._exactness = Exactness(model, setup.steering.searched.positions, setup.position_error_m, 1)
        self._motion, self._step, self._frames = Motion(setup.world, int(setup.posed)), zeros_of(Step, 1), 0
        self._step["live_channels"], self._step["error_share"] = model.sizes.channels, 1

    def track(self, segment: Segment, index: int, pose: Pose | None) -> Findings:
        step, decisions, analysis = self._step, self._decisions, self._context.setup.analysis
        step["corrected"] = not segment.status.says_the_same_as(self._status) and self._heed(segment.status)
        model, cycle = self.runner.model, self.runner.model.sizes.frame_cycle
        if (segment.first_frame + index) % PERIOD == 0:
            step["error_share"] = self._exactness.error_shares
        step["frame"], step["most_quiet_count"] = self._frames, model.quiet_counts.take(self._frames, mode="clip")
        step["first_sample"], step["are_shorts"] = (
            segment.first_sample + index * analysis.step,
            self._ring.store.are_shorts,
        )
        self._frames = self._frames + 1 if self._frames + 1 < 2 * cycle else cycle
        if step["corrected"]:
            decisions.put_on_probation()
        decisions.fill_in(step)
        if pose:
            move = Move._make(self._motion.move_to(LONE, poses := Poses([pose], LONE))[0])
            nearnesses = dict(zip(move.sources[: move.known].tolist(), move.nearnesses.tolist()))
            decisions.follow(pose, lambda source: nearnesses.get(source, float(move.usual_nearness)), step)

        sources = self.runner.run(step)
        if decisions.matcher:
            entries, signs = step["known"][0] + 1, segment.status.signs
            decisions.matcher.listen(lambda: (segment.samples_of(index), signs, self.runner.masks(entries)))
        elapsed_s = analysis.step_s + segment.gap_s * (not index)
        found = self._searched(decisions.update(sources, elapsed_s, segment.status.doubtful))
        wants_a_look = self._exactness.wants_a_look[0] and self._status.scale == 1
        if wants_a_look and (slot := decisions.reviewed_track) is not None:
            peak_delays = self.runner.steerings_of(slot)["peak_delay"]
            self._exactness.look(LONE, sources["stationary_point"][[slot]], peak_delays[None])
        if pose:
            table = FindingsTable.of([found])
            self._motion.in_world(table, LONE, poses, np.isin(table.rows["id"], [*decisions.heard - {0}]))
            (found,) = table.each_frame()
        is_bad, voices = (
            sources["bad_frame"][0] == step["frame"][0] + 1,
            decisions.voices() if self.rules.voices else (),
        )
        return self._context.reportable(found, pose)._replace(
            is_bad=is_bad, withholds=decisions.withholds, voices=voices
        )

    def set_heads(self, positions: ArrayLike) -> bool:
        return False

    def _runner_for(self, setup: Setup) -> Runner:
        model, ring = make_model(setup, self._tracking), self._ring
        return setup.backend.choose(
            lambda one: self._on_kernels(one, ring, model, self.rules), lambda _: NumpyRunner(ring, model, self.rules)
        )

    def _searched(self, found: Findings) -> Findings:
        """Without the directions that the array's file rules out."""
        if not self._filtered:
            return found
        inside = self._filtered.contains
        observations = [one for one in found.observations if inside(one.point)]
        return Findings(observations, [one for one in found.estimates if inside(one.point)])

    def _heed(self, status: Status) -> bool:
        before, self._status = self._status, status
        if (status.scale, status.ball) != (before.scale, before.ball):
            lasting, self.runner = self.runner.lasting_state(0), self._runner_for(reshaped(self._context.setup, status))
            self.runner.take_over(lasting, 0)
        self.runner.set_signs(signs := signs_for(status, self.runner.model), 0)
        self._step["live_channels"] = max(np.count_nonzero(signs), 1)
        return is_a_correction(before, status)
