"""The core as the engine sees it: runs of audio in, and each frame's detections and tracks out."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from .._types import Estimate, Flags, Observation
from ..audio.framing import Run
from ..backends.kernel_backend import KernelBackend
from ..formats.options import number
from ..response.frontend import Setup
from ..track.particle import Particle
from .constants import PEAKS, ROUND_POINTS
from .launches import KernelStages
from .layout import AT
from .plan import make_plan
from .self_check import SelfCheck
from .table import TrackTable
from .twins import NumpyStages

USUAL_THRESHOLD = 6.0  # the option's value at which the constants hold, the same as in the other methods


class SpsmFast:
    @dataclass(frozen=True)
    class Options:
        threshold: float = number(USUAL_THRESHOLD, 1.0, 1000.0)  # the evidence that a source needs grows with it

    def __init__(
        self,
        setup: Setup,
        options: Options,
        tracking: Particle.Options,
        batch: int,
        learning_frames: int,
        check: SelfCheck | None,
    ) -> None:
        self._analysis, self._check, backend = setup.analysis, check, setup.backend
        self.table = TrackTable(
            setup.space, setup.max_sources, tracking.hold_s, options.threshold / USUAL_THRESHOLD, learning_frames
        )
        checked = check.pairs if check else np.array([[0, 1]])
        self._setup, self._planned = setup, (tracking, tracking.particles, self.table.slots, batch, checked)
        plan = make_plan(setup, *self._planned)
        self.stages = KernelStages(backend, plan) if isinstance(backend, KernelBackend) else NumpyStages(plan)
        self._decisions, self._frames = np.zeros(plan["decisions"].shape, np.int32), 0
        self._cycle = 128 * plan["floor_period"]
        self._flipping = False
        self.points_a_frame = plan["padded"] + PEAKS * plan["rounds"] * ROUND_POINTS  # in the search for new sources
        self.faulty = False  # whether a sample of the last run was NaN or absurd

    def set_channels(self, dead: Flags, inverted: Flags) -> None:
        """For the runs to come."""
        self._flipping = bool(inverted.any())
        self._decisions[AT.CHANNEL_FLAGS :] = AT.DEAD * dead + AT.FLIPPED * inverted

    def frames(self, run: Run, gap_s: float) -> Iterator[tuple[list[Observation], list[Estimate]]]:
        """`run` was sent to the stages before, and follows `gap_s` of lost audio."""
        snapshots, table, check = self._analysis.snapshots, self.table, self._check
        for index in range(run.frames):
            checking = check.wants_frame() if check else 0
            decided = [self._frames, run.frames * snapshots, index * snapshots, checking, self._flipping]
            decided += table.decide()
            self._decisions[: len(decided)] = decided
            slots = self.stages.run(self._decisions, None if index else run)
            if not index:
                self.faulty = bool(slots[0, AT.FAULT] == self._frames + 1)
            # The count goes round before it can overflow, in step with the noise floor and the cloud.
            self._frames = self._frames + 1 if self._frames + 1 < 2 * self._cycle else self._cycle
            if check and checking:
                self._follow(check, float(slots[0, AT.GAIN]))
            yield table.update(slots, self._analysis.step_s + (0.0 if index else gap_s))

    def _follow(self, check: SelfCheck, mass: float) -> None:
        before, scale = check.inverted, check.scale
        check.take(mass, lambda: self.stages.read_spectra("checked_pool"))
        self.table.wary = check.suspect
        if check.inverted is not before:
            flags = self._decisions[AT.CHANNEL_FLAGS :]
            self.set_channels(flags & AT.DEAD > 0, check.inverted)
            # A few channels among many mislead no track. Otherwise, what was found so far may be a ghost.
            if 16 * np.count_nonzero(check.inverted != before) > len(before):
                self.table.forget()
        if check.scale != scale:
            analysis = replace(self._analysis, speed_of_sound=self._analysis.speed_of_sound / check.scale)
            self.stages.adopt(make_plan(replace(self._setup, analysis=analysis), *self._planned))
            self.table.forget()
