"""The role of a tracker, and how much an observation says that a source is real."""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np

from ..._types import Estimate, Observation
from ...core.constants import Tuned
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
    """The role of a tracker.

    Built from a TrackerSetup and an instance of its own `Options`, a frozen dataclass.
    """

    Options: ClassVar[Any]
    listens = False  # whether `predict` needs the sound

    @abstractmethod
    def predict(self, elapsed_s: float, frame: FrameSpectra | None) -> list[Estimate]:
        """Move on in time, and say where sources are expected, the likeliest first."""

    @abstractmethod
    def update(self, observations: list[Observation]) -> list[Estimate]:
        """Take in the frame's observations, and give the tracks."""


DOUBTFUL, PER_UNIT = 4.3, 5.0  # significance that counts for nothing, and each further unit
MOST = 2.4  # so that no single observation confirms a track
CONFIRMING = 2.5  # evidence that makes a track: just more than one observation can give
FADING_PER_S = 0.5  # on probation


class Evidence:
    """How much an observation says that a source is real, and how long that buys it.

    A source is now and then the strongest thing heard. A reflection or a side lobe never is.
    """

    def __init__(self) -> None:
        self._strongest = 0.0

    def wait(self, elapsed_s: float) -> None:
        self._strongest *= math.exp(-elapsed_s / Tuned.RINGING_S)

    def weigh(self, observations: list[Observation]) -> list[float]:
        self._strongest = max([self._strongest, 1e-9, *(one.score for one in observations)])
        return [
            min(max(one.significance * (one.score / self._strongest) ** one.echo_prone - DOUBTFUL, 0) / PER_UNIT, MOST)
            for one in observations
        ]


def held_s(hold_s: float, evidence: float) -> float:
    """What was heard only briefly is held only briefly."""
    return hold_s * min(evidence / (2 * CONFIRMING), 1)
