"""The core as the engine sees it: runs of audio in, and each frame's detections and tracks out."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from ..arrays import Ints
from ..audio.framing import Run
from ..backends.kernel_backend import KernelBackend
from ..observation import Estimate, Observation
from ..options import number
from ..response.frontend import Setup
from ..track.particle import Particle
from .constants import PEAKS, ROUND_POINTS
from .launches import KernelStages
from .layout import AT
from .plan import make_plan
from .table import TrackTable
from .twins import NumpyStages

USUAL_THRESHOLD = 6.0


class SpsmFast:
    @dataclass(frozen=True)
    class Options:
        threshold: float = number(USUAL_THRESHOLD, 1.0, 1000.0)  # the evidence that a source needs grows with it

    def __init__(
        self, setup: Setup, options: Options, tracking: Particle.Options, batch: int, learning_frames: int
    ) -> None:
        self._analysis, backend = setup.analysis, setup.backend
        self._table = TrackTable(
            setup.space, setup.max_sources, tracking.hold_s, options.threshold / USUAL_THRESHOLD, learning_frames
        )
        plan = make_plan(setup, tracking, tracking.particles, self._table.slots, batch)
        self.stages = KernelStages(backend, plan) if isinstance(backend, KernelBackend) else NumpyStages(plan)
        self._decisions, self._frames = np.zeros(plan["decisions"].shape, np.int32), 0
        self._cycle = 128 * plan["floor_period"]
        self.points_a_frame = plan["padded"] + PEAKS * plan["rounds"] * ROUND_POINTS  # in the search for new sources
        self.faulty = False  # whether a sample of the last run was NaN or absurd

    def frames(self, run: Run, signs: Ints, gap_s: float) -> Iterator[tuple[list[Observation], list[Estimate]]]:
        """`run` was sent to the stages before, and follows `gap_s` of lost audio. `signs` multiply its channels."""
        analysis, table = self._analysis, self._table
        self._decisions[AT.SIGNS :] = signs
        for index in range(run.frames):
            decided = [self._frames, run.frames * analysis.snapshots, index * analysis.snapshots, *table.decide()]
            self._decisions[: len(decided)] = decided
            slots = self.stages.run(self._decisions, None if index else run)
            if not index:
                self.faulty = bool(slots[0, AT.FAULT] == self._frames + 1)
            # The count goes round before it can overflow, in step with the noise floor and the cloud.
            self._frames = self._frames + 1 if self._frames + 1 < 2 * self._cycle else self._cycle
            yield table.update(slots, analysis.step_s + (0.0 if index else gap_s))
