"""A Kalman filter a track, on detections alone."""

from .bank import GaussianBank
from .motion import Motion
from .table import TableOptions, TrackTable
from .tracker import TrackerSetup


class Kalman(TrackTable):
    def __init__(self, context: TrackerSetup, options: TableOptions) -> None:
        super().__init__(context, options, GaussianBank(context.space, Motion(options, context.space), context.rng))
