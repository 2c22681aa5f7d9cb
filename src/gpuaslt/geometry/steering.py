"""What each channel makes of a source. The search, the tracks, the maps, the separation and the checks all ask this.

A path is the distance that sound has gone to a channel, in metres, up to a constant. A response is the complex gain of
a channel, so in free air it is exp(-i k path) at the wavenumber k. This class is free air, and the other kinds extend
it.
"""

from typing import Self

import numpy as np

from .._types import Floats, Ints
from .coverage import Coverage
from .vectors import lengths

NEAREST_M = 0.05  # keeps the level of a source finite at a microphone


class Steering:
    description = ""  # for the user; nothing for free air
    error_rad = 0.0  # of a direction, beyond what the delays show
    coverage: Coverage | None = None  # the directions that are known, if not all are

    def __init__(self, positions: Floats) -> None:
        self._positions = positions

    @property
    def positions(self) -> Floats:
        """(channels, 3): the microphones in free air whose delays are most like these channels'."""
        return self._positions

    @property
    def curves(self) -> Floats | None:
        """(channels, terms): what a body adds to the paths of `positions`, for each of `curve_terms`."""
        return None

    @property
    def searched(self) -> "Steering":
        """The microphones whose delays the core searches."""
        return self

    def paths(self, points: Floats, far: bool = True) -> Floats:
        """(..., channels) for (..., 3) directions, or positions."""
        return -points @ self.positions.T if far else lengths(points[..., None, :] - self.positions)

    def amplitudes(self, point: Floats, far: bool = True) -> Floats:
        """(channels,): the levels that go with the paths, over the whole band."""
        return np.ones(len(self.positions)) if far else 1 / (self.paths(point, far) + NEAREST_M)

    def responses(self, directions: Floats, wavenumbers: Floats) -> Floats:
        """(wavenumbers, directions, channels)"""
        return np.exp(-1j * wavenumbers[:, None, None] * self.paths(directions)).astype(np.complex64)

    def diffuse(self, wavenumbers: Floats) -> Floats:
        """(wavenumbers, channels, channels): the covariance of diffuse sound, with a mean diagonal of 1."""
        return np.sinc(wavenumbers[:, None, None] * lengths(self.positions[:, None] - self.positions) / np.pi)

    def subset(self, kept: Ints) -> Self:
        return type(self)(self._positions[kept])

    def turned(self, turn: Floats) -> Self:
        """By a (3, 3) rotation."""
        return type(self)(self._positions @ turn.T)
