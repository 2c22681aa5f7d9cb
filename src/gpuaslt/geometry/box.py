"""A box to search, or to ignore."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from .._types import Floats
from ..errors import InputError


@dataclass(frozen=True, init=False)
class Box:
    """Two opposite corners, in metres. A side of zero length makes a plane or a line."""

    low: tuple[float, ...]
    high: tuple[float, ...]

    def __init__(self, low: Sequence[float], high: Sequence[float]) -> None:
        try:
            corners = np.array([low, high], dtype=float)
        except (TypeError, ValueError):
            corners = np.empty(0)
        if corners.shape != (2, 3) or not np.isfinite(corners).all():
            raise InputError(f"a region needs two corners of three finite numbers each, not {low!r} and {high!r}")
        for name, start, end in zip("xyz", *corners):
            if start > end:
                raise InputError(f"the region is empty: {name} runs from {start:g} down to {end:g}")
        object.__setattr__(self, "low", tuple(corners[0].tolist()))
        object.__setattr__(self, "high", tuple(corners[1].tolist()))


def moved(box: Box, shift: Floats) -> Box:
    """Rounded, so that the result does not depend on how far from their origin the user's coordinates lie."""
    return Box(*np.round([box.low + shift, box.high + shift], 7))
