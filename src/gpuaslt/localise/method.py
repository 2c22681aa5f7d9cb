"""The role of a search method."""

from abc import ABC, abstractmethod
from typing import Any, ClassVar

from ..errors import InputError
from ..geometry.space import Sphere, Volume
from ..observation import Estimate, Observation
from ..response.frontend import Setup, Sound


class Method(ABC):
    """Built from a Setup and an instance of its own `Options`, a frozen dataclass."""

    Options: ClassVar[Any]
    whitened = True  # whether it wants the phase transform applied to the spectra

    @abstractmethod
    def locate(self, sound: Sound, hints: list[Estimate]) -> list[Observation]:
        """The sources in one frame. `hints` are where the tracker expects some, the likeliest first."""


def volume_of(setup: Setup) -> Volume:
    if not isinstance(setup.space, Volume):
        raise InputError("this method finds positions, so it needs --room or --region")
    return setup.space


def sphere_of(setup: Setup) -> Sphere:
    if not isinstance(setup.space, Sphere):
        raise InputError("this method finds directions, so it takes no --room or --region")
    return setup.space
