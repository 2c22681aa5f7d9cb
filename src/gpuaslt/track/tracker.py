"""The role of a tracker."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np

from ..geometry.space import Space
from ..observation import Estimate, Observation
from ..response.frontend import Setup, Sound


@dataclass(frozen=True)
class Arena:
    """All that a tracker is built from. With detections alone, as in fusion, there is no setup and no sound."""

    space: Space
    rng: np.random.Generator
    max_sources: int
    setup: Setup | None = None


class Tracker(ABC):
    """Built from an Arena and an instance of its own `Options`, a frozen dataclass."""

    Options: ClassVar[Any]
    listens = False  # whether `predict` needs the sound

    @abstractmethod
    def predict(self, elapsed_s: float, sound: Sound | None) -> list[Estimate]:
        """Move on in time, and say where sources are expected, the likeliest first."""

    @abstractmethod
    def update(self, observations: list[Observation]) -> list[Estimate]:
        """Take in the frame's observations, and give the tracks."""
