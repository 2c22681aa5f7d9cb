"""What the checks conclude, as far as a pipeline must act on it."""

from dataclasses import dataclass

from ._types import Ints
from .geometry.ball import Ball
from .results import Vector


@dataclass(frozen=True, eq=False)
class Status:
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
