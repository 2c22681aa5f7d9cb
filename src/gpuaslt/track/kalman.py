"""A Kalman filter a track, on detections alone."""

from .bank import GaussianBank
from .motion import Motion
from .roster import Roster, RosterOptions
from .tracker import Arena


class Kalman(Roster):
    def __init__(self, arena: Arena, options: RosterOptions) -> None:
        super().__init__(arena, options, GaussianBank(arena.space, Motion(options, arena.space), arena.rng))
