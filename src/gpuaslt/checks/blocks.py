"""The checks of the channels, for whoever has blocks of samples and no engine."""

from typing import Any

import numpy as np

from .._types import Floats, Ints
from ..errors import Wording
from ..geometry.array import MicArray, has_microphones
from ..results.frames import Fault
from .health import Health
from .neighbours import nearest_neighbours
from .report import Reports
from .screening import Screening, statistics_of


class BlockChecks:
    def __init__(self, array: MicArray, recordings: int, names: Ints, wording: Wording) -> None:
        """`names` are the microphones' channels."""
        self._reports, self._all = Reports(recordings, len(array), 1e-9, wording), np.arange(recordings)
        self._reports.name_channels(self._all, names)
        self._neighbours = nearest_neighbours(array.positions)
        self._health = Health(self._reports, self._neighbours, has_microphones(array))
        self.faults: list[Fault] = []

    def alive(self, glance: Floats, lows: Floats, highs: Floats) -> Floats:
        """(recordings, channels), from a block's extremes of that shape and its `glance_at`."""
        rows = glance.transpose(0, 2, 1).reshape(-1, glance.shape[1])
        neighbours = (self._all[:, None] * len(self._neighbours) + self._neighbours).ravel()
        statistics = statistics_of(rows, neighbours).reshape(lows.shape)
        statistics["low"], statistics["high"] = lows, highs
        self._health.inspect(self._all, statistics, 0 * self._all)
        for recording in sorted(self._reports.waiting):
            self.faults += [fault for fault in self._reports.of(recording).take(0) if fault not in self.faults]
        return ~self._health.dead


def glance_at(samples: Any) -> Any:
    """Of (recordings, samples, channels)."""
    return samples[:, :: max(samples.shape[1] // Screening.SAMPLES_LOOKED_AT, 1)]
