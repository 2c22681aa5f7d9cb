"""What every part of an engine is built from."""

from dataclasses import dataclass

import numpy as np

from ._types import Floats
from .audio.analysis import Analysis
from .devices.backend import Backend
from .geometry.array import USUAL_POSITION_ERROR_M, MicArray, steering_of
from .geometry.space import Space, Volume
from .geometry.steering import Steering


@dataclass(frozen=True)
class Setup:
    backend: Backend
    array: MicArray
    space: Space
    analysis: Analysis
    seed: int
    max_sources: int
    origin: Floats  # where the user's coordinates put the origin of the array and the space
    position_error_m: float = USUAL_POSITION_ERROR_M  # the standard deviation of a microphone's coordinates
    posed: bool = False  # whether the array moves. `space` is then of directions, in the array's own axes
    world: Volume | None = None  # in which such an array's bearings are crossed into positions

    def generators(self) -> list[np.random.Generator]:
        """New ones, for the method and for the tracker."""
        return np.random.default_rng(self.seed).spawn(2)

    @property
    def steering(self) -> Steering:
        return steering_of(self.array)
