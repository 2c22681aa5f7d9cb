"""The types that the stages share. A point is a position in metres, or a unit direction."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from numpy.typing import NDArray

Floats = NDArray[Any]
Ints = NDArray[Any]
Flags = NDArray[Any]
Response = Callable[[Floats], Floats]  # (points, 3) in, (points,) out


@dataclass(frozen=True, eq=False, slots=True)
class Observation:
    """A source found in one frame."""

    point: Floats  # (3,)
    covariance: Floats  # (3, 3), positive definite
    score: float  # the mean coherence of the pairs, at most 1
    significance: float  # standard deviations above what noise and reverberation score by chance
    response: Response | None = None  # the same for all of a frame's observations; valid until the next frame
    sharpness: float = 0.0  # times the response near the point, is the log-likelihood, up to a constant
    echo_prone: float = 0.5  # from 0 to 1: how like a source a reflection would look here
    blur: float = 0.0  # within this distance of a known source, it is no sign of a second one


@dataclass(frozen=True, eq=False, slots=True)
class Estimate:
    """Where a tracker holds a source to be. Its id is 0 while it is on probation."""

    id: int
    point: Floats  # (3,)
    velocity: Floats  # (3,)
    covariance: Floats  # (3, 3)
    active: bool
    source: int = 0  # the talker's number
    power: float | None = None  # the mean square of its sound at the microphones
    steady: bool = False
