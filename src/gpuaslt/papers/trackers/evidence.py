"""How much an observation says that a source is real, and how long that buys it."""

import math

from ..._types import Observation
from ...core.constants import Tuned

DOUBTFUL, PER_UNIT = 4.3, 5.0  # significance that counts for nothing, and each further unit
MOST = 2.4  # so that no single observation confirms a track
CONFIRMING = 2.5  # evidence that makes a track: just more than one observation can give
FADING_PER_S = 0.5  # on probation


class Evidence:
    """A source is now and then the strongest thing heard. A reflection or a side lobe never is."""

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
