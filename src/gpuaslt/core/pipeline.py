"""The core as the engine sees it. The device decides, for all streams and a chunk of frames in one submission."""

from collections.abc import Mapping
from dataclasses import fields
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .._types import Floats, Ints
from ..audio.per_stream import forget
from ..audio.ring import PERIOD, Chunk
from ..devices.backend import KernelBackend
from ..devices.records import zeros_of
from ..geometry.poses import Pose, Poses
from ..geometry.space import Sphere
from ..io.read.options import read_options
from ..pipeline import CORE_METHOD, CORE_TRACKER, Choice, EachStream, Pipeline, PipelineSetup, Recipe
from ..results.findings import HEARD_NOW, FindingsTable
from ..setup import Status
from .constants import Fixed
from .decision_records import FrameParameters, Move
from .exactness import Exactness
from .matching import Matcher
from .model import make_model
from .motion import Motion
from .on_the_host import HostCore, is_a_correction, reshaped, rules_for, signs_for
from .options import Finding, Tracking
from .runners import KernelRunner, bytes_each

SUITE, ARRAYS_SUITE = "gpuaslt.core.self_test", "gpuaslt.core.self_test_of_arrays"
FREE = -1  # in the place of a stream's number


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

    def build(context: PipelineSetup) -> Pipeline:
        if decides_on_the_device(context):
            return SpsmFast(context, options, tracking)
        return EachStream(context, lambda own, ring: HostCore(own, ring, options, tracking))

    return Recipe(build, (SUITE,), overlapping=True, takes_any_array=True, most_pairs=Fixed.MOST_PAIRS)


def decides_on_the_device(context: PipelineSetup) -> bool:
    return isinstance(context.setup.backend, KernelBackend) and not Matcher.wanted_for(context.setup)


class _Variant:
    """A runner with other tables, for the streams whose sound has shown the same ball or the same size."""

    def __init__(self, shape: Any, runner: KernelRunner) -> None:
        self.shape, self.runner, self.streams = shape, runner, np.full(runner.streams, FREE)


class SpsmFast:
    Options = Finding

    def __init__(self, context: PipelineSetup, options: Finding, tracking: Tracking) -> None:
        setup, space, streams = context.setup, context.setup.space, context.streams
        assert isinstance(setup.backend, KernelBackend)
        self._context, self._tracking, self._backend = context, tracking, setup.backend
        self.rules, model = rules_for(context, options, tracking), make_model(setup, tracking)
        self.ring = context.make_ring(bytes_each(model, self.rules, context.most_frames), streams)
        self.most_frames = 1 if setup.posed else context.most_frames  # each frame's bearings steer the next
        self.runner = KernelRunner(setup.backend, self.ring, model, self.rules, self.most_frames, streams)
        self._variants: list[_Variant] = []
        self._reviews: tuple[Ints, Floats] | None = None  # their streams, and each one's place and pairs' peaks
        self._filtered = space if isinstance(space, Sphere) and (space.filters or space.coverage) else None
        self._exactness = Exactness(model, setup.steering.searched.positions, setup.position_error_m, streams)
        self._parameters, self._moves = zeros_of(FrameParameters, streams), zeros_of(Move, streams * setup.posed)
        self._statuses, self._motion = dict[int, Status](), Motion(setup.world, streams * setup.posed)
        self._is_usual, self._healthy = np.ones(streams, bool), Status(np.ones(len(setup.array), int))
        self._begin_anew(np.arange(streams))

    def restart(self, streams: Ints) -> None:
        self.runner.clear(streams)
        self._begin_anew(streams)

    def runner_of(self, stream: int) -> tuple[KernelRunner, int]:
        """And the stream's row in it."""
        for variant in self._variants:
            for row in np.flatnonzero(variant.streams == stream).tolist():
                return variant.runner, row
        return self.runner, stream

    def heed(self, stream: int, status: Status) -> None:
        before, self._statuses[stream] = self._statuses.get(stream, self._healthy), status
        if (status.scale, status.ball) != (before.scale, before.ball):
            self._reshape(stream, status)
        (runner, row), parameters = self.runner_of(stream), self._parameters[stream]
        runner.set_signs(signs := signs_for(status, runner.model), row)
        parameters["live_channels"], parameters["doubtful"] = max(np.count_nonzero(signs), 1), status.doubtful
        parameters["corrected"] = is_a_correction(before, status)

    def begin(self, chunk: Chunk, gaps_s: Floats, poses: Poses | None) -> None:
        self._chunk, self._poses, parameters = chunk, poses, self._parameters
        parameters["first_sample"], parameters["gap_s"], parameters["are_shorts"] = (
            chunk.first_sample,
            gaps_s,
            self.ring.store.are_shorts,
        )
        if self._exactness.applies:
            # What the looks have shown counts from where no chunk reaches across, whatever the blocks' lengths.
            if np.count_nonzero(are_due := chunk.first_frame % PERIOD == 0):
                self._look_at_the_reviews()
                np.copyto(parameters["error_share"], self._exactness.error_shares, where=are_due)
            parameters["wants_reviews"] = self._exactness.wants_a_look & self._is_usual
        if poses:
            self._moves[chunk.streams] = self._motion.move_to(chunk.streams, poses)
        self.runner.submit(
            parameters.copy(), chunk.frames * self._is_usual if self._variants else chunk.frames, self._moves
        )
        for variant in self._variants:
            frames = chunk.frames[variant.streams] * (variant.streams != FREE)
            variant.runner.submit(
                parameters[variant.streams], frames, self._moves[variant.streams] if poses else self._moves
            )
        if self._statuses:
            parameters["corrected"] *= chunk.frames == 0
        self._look_at_the_reviews()

    def finish(self) -> FindingsTable:
        chunk, (found, reviewed, reviews) = self._chunk, self.runner.take()
        usual = self._is_usual[chunk.streams] if self._variants else slice(None)
        if len(reviewed):
            self._reviews = chunk.streams[usual][reviewed], reviews
        if self._variants:
            own = (one.streams.repeat(chunk.frames[one.streams] * (one.streams != FREE)) for one in self._variants)
            order = np.concatenate([chunk.streams[usual], *own]).argsort(kind="stable")
            found = FindingsTable.joined([found, *(one.runner.take()[0] for one in self._variants)]).in_order(order)
        if self._filtered:
            found = found.where(self._filtered.contains(found.rows["point"]))
        if poses := self._poses:
            self._motion.in_world(found, chunk.streams, poses, found.rows["active"] == HEARD_NOW)
        if not (zones := self._context.zones):
            return found
        frames = found.frames_of_rows()
        pose = Pose(poses.centres[frames], poses.facings[frames]) if poses else None
        return found.where(~zones.excludes(found.rows["point"], pose))

    def set_heads(self, stream: int, positions: ArrayLike) -> bool:
        return False

    def _look_at_the_reviews(self) -> None:
        """Those of the last chunk. As a rule, the device works on the next meanwhile."""
        if self._reviews:
            (streams, reviews), self._reviews = self._reviews, None
            self._exactness.look(streams, reviews[:, :3], reviews[:, 3:])

    def _begin_anew(self, streams: Ints) -> None:
        self._look_at_the_reviews()
        self._parameters[streams], self._is_usual[streams] = 0, True
        self._parameters["live_channels"][streams], self._parameters["error_share"][streams] = (
            self.runner.model.sizes.channels,
            1,
        )
        self._exactness.restart(streams)
        self._motion.restart(streams if len(self._moves) else streams[:0])
        forget(streams, self._statuses)
        self._free_rows_of(streams)

    def _free_rows_of(self, streams: ArrayLike) -> None:
        for variant in self._variants:
            variant.streams[np.isin(variant.streams, streams)] = FREE
        self._variants = [one for one in self._variants if (one.streams != FREE).any()]

    def _reshape(self, stream: int, status: Status) -> None:
        """A further runner is as large as all those of its shape so far, so at most half of the memory lies idle."""
        runner, row = self.runner_of(stream)
        lasting, shape = runner.lasting_state(row), "ball" if status.ball else status.scale
        self._free_rows_of(stream)
        alike = [one for one in self._variants if one.shape == shape]
        if (variant := next((one for one in alike if FREE in one.streams), None)) is None:
            model = make_model(reshaped(self._context.setup, status), self._tracking)
            rows = max(sum(len(one.streams) for one in alike), 1)
            runner = KernelRunner(self._backend, self.ring, model, self.rules, self.most_frames, rows)
            self._variants.append(variant := _Variant(shape, runner))
        variant.streams[row := int(variant.streams.argmin())], self._is_usual[stream] = stream, False
        variant.runner.clear(np.array([row]))
        variant.runner.take_over(lasting, row)
