"""The role of a search method."""

from abc import ABC, abstractmethod
from typing import Any, ClassVar

import numpy as np

from ..._types import Estimate, Floats, Observation
from ...errors import InputError, option_named
from ...geometry.space import Sphere, Volume
from ...geometry.vectors import lengths
from ..response.frontend import FrameSpectra, SearchSetup

BESIDE_M = 0.15  # from a track: what a walker covers in a frame or two
BESIDE_SHARE = 0.5  # of the threshold there, where a few dozen peaks fit and not a million


class Method(ABC):
    """Built from a SearchSetup and an instance of its own `Options`, a frozen dataclass."""

    Options: ClassVar[Any]
    whitened = True  # whether it wants the phase transform applied to the spectra

    @abstractmethod
    def locate(self, frame: FrameSpectra, hints: list[Estimate]) -> list[Observation]:
        """The sources in one frame. `hints` are where the tracker expects some, the likeliest first."""


def volume_of(setup: SearchSetup) -> Volume:
    if not isinstance(setup.space, Volume):
        raise InputError(f"this method finds positions, so it needs {option_named('room')} or {option_named('region')}")
    return setup.space


def sphere_of(setup: SearchSetup) -> Sphere:
    if not isinstance(setup.space, Sphere):
        raise InputError(
            f"this method finds directions, so it takes no {option_named('room')} or {option_named('region')}"
        )
    return setup.space


def threshold_at(points: Floats, hints: list[Estimate], threshold: float) -> Floats:
    """The threshold allows for chance to peak anywhere in the region. Beside a track there are far fewer places."""
    tracks = np.reshape([one.point for one in hints if one.id], (-1, 3))
    beside = (lengths(points[..., None, :] - tracks) < BESIDE_M).any(axis=-1)
    return np.where(beside, threshold * BESIDE_SHARE, threshold)
