"""A pinhole camera at the array's centre."""

from dataclasses import dataclass

import numpy as np

from .._types import Floats
from .vectors import unit


@dataclass(frozen=True, eq=False)
class Lens:
    """A place in its picture is to the right of the middle and above it, at a depth of one."""

    axes: Floats  # rows: right, up and ahead
    half_width: float

    @classmethod
    def facing(cls, front: Floats, fov_deg: float, align_deg: Floats) -> "Lens":
        """Up is +z, or +y for a lens that faces along z. It is then turned right, up and clockwise by `align_deg`."""
        right = unit(np.cross(front, (0, 1, 0) if abs(front[2]) > 0.9 else (0, 0, 1)))
        axes = np.array([right, np.cross(right, front), front])
        for angle, (towards, moved) in zip(np.radians(align_deg), [(0, 2), (1, 2), (0, 1)]):
            cosine, sine = np.cos(angle), np.sin(angle)
            axes[[towards, moved]] = np.array([[cosine, -sine], [sine, cosine]]) @ axes[[towards, moved]]
        return cls(axes, float(np.tan(np.radians(fov_deg / 2))))

    def rays(self, places: Floats) -> Floats:
        """(..., 3) at a depth of one, through (..., 2)."""
        return places @ self.axes[:2] + self.axes[2]

    def places(self, offsets: Floats) -> Floats:
        """Where (..., 3) directions, or offsets from the lens, are seen."""
        own = offsets @ self.axes.T
        return own[..., :2] / np.maximum(own[..., 2:], 1e-9)
