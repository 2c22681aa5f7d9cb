"""A Kalman filter a track, on detections alone."""

from .association import AssociatingTracker, TableOptions
from .bank import GaussianBank
from .motion import Motion
from .tracker import TrackerSetup


class Kalman(AssociatingTracker):
    def __init__(self, context: TrackerSetup, options: TableOptions) -> None:
        super().__init__(context, options, GaussianBank(context.space, Motion(options, context.space), context.rng))
