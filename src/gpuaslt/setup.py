"""What every part of an engine is built from, and what the checks conclude of its input."""

from dataclasses import dataclass

import numpy as np

from ._types import Floats, Ints
from .audio.analysis import Analysis
from .devices.backend import Backend
from .geometry.array import USUAL_POSITION_ERROR_M, MicArray, steering_of
from .geometry.body import Ball
from .geometry.space import Space, Volume
from .geometry.steering import Steering
from .results.frames import Vector


@dataclass(frozen=True)
class Setup:
    """What every part of an engine is built from."""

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


@dataclass(frozen=True, eq=False)
class Status:
    """What the checks conclude, as far as a pipeline must act on it."""

    signs: Ints  # (microphones,): -1 for one that is inverted, and 0 for one that is left out
    scale: float = 1.0  # of all delays, against what the geometry and the speed of sound give
    doubtful: bool = False  # the geometry seems so wrong that one talker may look like several
    on_a_body: bool = False  # whether the microphones have been found to sit on a body, whose shape is only a guess
    late: int = 0  # how many are left out because they are late
    ball: Ball | None = None  # that they have been found to lie on. `scale` is then what it does to free air's delays
    is_horizontal: bool = False  # whether it is Ambisonics with no height
    hum: Vector | None = None  # the direction from which electrical hum seems to come

    def says_the_same_as(self, other: "Status") -> bool:
        return vars(self) | {"signs": self.signs.tolist()} == vars(other) | {"signs": other.signs.tolist()}
