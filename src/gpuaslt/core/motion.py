"""The core on an array that moves. It follows directions in the array's own axes, and carries them along."""

import numpy as np

from .._types import Floats
from ..findings import Findings
from ..geometry.poses import Pose
from ..geometry.space import Volume
from .crossings import MOST_SOURCES, USUAL_M, Crossings
from .decision_records import Move
from .decisions import Decisions


class Motion:
    def __init__(self, region: Volume | None) -> None:
        """With a `region`, which is in the world's axes, bearings are crossed into positions."""
        self._crossings, self._gives_positions = Crossings(region), region is not None
        self._pose: Pose | None = None

    def begin(self, pose: Pose, step: Floats, decisions: Decisions) -> None:
        """Tell the kernels and the decisions how the array has moved since the last frame."""
        before, self._pose = self._pose or pose, pose
        move = pose.centre - before.centre
        decisions.follow(pose, move, lambda source: self._crossings.nearness(source, before.centre), step)

    def move_to(self, pose: Pose) -> Move:
        """In the place of `begin`, where the device decides."""
        before, self._pose = self._pose or pose, pose
        sources = self._crossings.sources
        nearnesses = [self._crossings.nearness(source, before.centre) for source in sources]
        unused, shift = [0] * (MOST_SOURCES - len(sources)), (pose.centre - before.centre) @ pose.facing
        known = len(sources), np.array(sources + unused), np.array(nearnesses + unused)
        return Move(pose.facing.T @ before.facing, shift, 1 / USUAL_M, *known)

    def in_world(self, found: Findings, heard: set[int]) -> Findings:
        """The frame's findings, from the array's centre. The tracks of the ids in `heard` have a new bearing."""
        assert self._pose
        pose, crossings = self._pose, self._crossings
        observations, estimates = (
            list(map(pose.in_world, found.observations)),
            list(map(pose.in_world, found.estimates)),
        )
        for one in estimates:
            if one.id in heard and not pose.problem:
                crossings.hear(one, pose.centre)
        if not self._gives_positions:
            return found._replace(observations=observations, estimates=estimates)
        estimates = [crossings.placed(one, pose.centre) for one in estimates]
        observations = [crossings.placed_detection(one, estimates, pose.centre) for one in observations]
        return found._replace(observations=observations, estimates=estimates)
