"""The role of a tracker."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np

from ..._types import Estimate, Observation
from ...geometry.space import Space
from ..response.frontend import FrameSpectra, SearchSetup


@dataclass(frozen=True)
class TrackerSetup:
    """All that a tracker is built from. With detections alone, as in fusion, there is no setup and no sound."""

    space: Space
    rng: np.random.Generator
    max_sources: int
    setup: SearchSetup | None = None


class Tracker(ABC):
    """Built from a TrackerSetup and an instance of its own `Options`, a frozen dataclass."""

    Options: ClassVar[Any]
    listens = False  # whether `predict` needs the sound

    @abstractmethod
    def predict(self, elapsed_s: float, frame: FrameSpectra | None) -> list[Estimate]:
        """Move on in time, and say where sources are expected, the likeliest first."""

    @abstractmethod
    def update(self, observations: list[Observation]) -> list[Estimate]:
        """Take in the frame's observations, and give the tracks."""
