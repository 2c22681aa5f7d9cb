"""Grondin and Michaud's model of what a microphone hears (their equations 7 to 9)."""

from dataclasses import dataclass

import numpy as np

from .._types import Floats, Ints
from .vectors import unit

DEFAULT_ANGLES_DEG = (80.0, 100.0)


@dataclass(frozen=True, eq=False)
class Directivity:
    """Cones of hearing: full gain within the first angle of each axis, none beyond the second."""

    axes: Floats  # (cones, 3); a zero axis hears everything
    angles_deg: Floats  # (cones, 2)
    least_gain: float = 0.1  # a pair counts where the product of its gains reaches this

    @property
    def patterns(self) -> Floats:
        """(cones, 5): the axis, then the middle in radians and the slope of the logistic gain."""
        inner, outer = np.radians(self.angles_deg).T
        middle = np.where(self.axes.any(axis=1) & (inner < np.pi), (inner + outer) / 2, 2 * np.pi)
        return np.column_stack([unit(self.axes), middle, 20 / np.maximum(outer - inner, 1e-3)])

    def gains(self, towards: Floats) -> Floats:
        """(..., cones) gains for vectors of shape (..., cones or 1, 3) that point at the source."""
        patterns = self.patterns
        angle = np.arccos(np.clip(np.vecdot(unit(towards), patterns[:, :3]), -1, 1))
        return 1 / (1 + np.exp(np.minimum(patterns[:, 4] * (angle - patterns[:, 3]), 50)))

    def subset(self, indices: Ints) -> "Directivity":
        return Directivity(self.axes[indices], self.angles_deg[indices], self.least_gain)
