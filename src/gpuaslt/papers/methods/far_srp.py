"""Far-field SRP-PHAT for a uniform line: all pairs, searched over one angle."""

import numpy as np

from ..._types import Floats
from ...geometry.vectors import highest
from ..response.frontend import FrameSpectra, SearchSetup
from ..response.pairs import PairResponse
from .line import LineMethod, LineOptions

ANGLES = 721  # a quarter of a degree apart


class FarSrp(LineMethod):
    def __init__(self, setup: SearchSetup, options: LineOptions) -> None:
        super().__init__(setup, options)
        self.response, self._cosines = PairResponse(setup, self.layout), np.cos(np.linspace(0, np.pi, ANGLES))
        self._directions = self.directions(self._cosines)

    def bearings(self, frame: FrameSpectra, spectra: Floats) -> Floats:
        self.response.load(frame)
        scores = np.sum([self.response(self._directions, snapshot) for snapshot in range(len(spectra))], axis=0)
        padded = np.pad(scores, 1, constant_values=-np.inf)
        peaks = np.flatnonzero((scores >= padded[:-2]) & (scores > padded[2:]))
        return self._cosines[peaks[highest(scores[peaks], self.sources)]]
