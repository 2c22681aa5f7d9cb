"""The part of the sphere in which a body's responses were measured: a range of elevations, and an arc of azimuths."""

from dataclasses import dataclass, replace

import numpy as np

from .._types import Flags, Floats
from .vectors import unit

MARGIN_RAD = 0.1  # beyond the last measured direction, within which a source is still reported
WIDEST_STEP_RAD = 1.1  # between azimuths, that is interpolated over


@dataclass(frozen=True, eq=False)
class Coverage:
    axes: Floats  # (3, 3): the rows point to the middle of the arc, to its left, and up
    half_arc_rad: float
    elevations_rad: tuple[float, float]

    @classmethod
    def of(cls, directions: Floats) -> "Coverage":
        x, y, z = directions.T
        azimuths = np.sort(np.arctan2(y, x)[abs(z) < 0.999]) if (abs(z) < 0.999).any() else np.zeros(1)
        gaps = np.diff(azimuths, append=azimuths[0] + 2 * np.pi)
        is_round = gaps.max() < WIDEST_STEP_RAD
        middle = 0.0 if is_round else azimuths[gaps.argmax()] + gaps.max() / 2 + np.pi
        axes = np.array([[np.cos(middle), np.sin(middle), 0], [-np.sin(middle), np.cos(middle), 0], [0, 0, 1]])
        low, high = np.arcsin(np.clip([z.min(), z.max()], -1, 1)).tolist()
        # A ring near a pole closes it.
        low, high = (np.copysign(np.pi / 2, one) if abs(one) > 1.3 and high > low + 0.5 else one for one in (low, high))
        return cls(axes, np.pi if is_round else np.pi - gaps.max() / 2, (low, high))

    @property
    def middle(self) -> Floats:
        """A direction that is covered: in the middle of the arc, and as level as may be."""
        elevation = np.clip(0, *self.elevations_rad)
        return np.cos(elevation) * self.axes[0] + np.sin(elevation) * self.axes[2]

    def contains(self, directions: Floats, margin_rad: float = MARGIN_RAD) -> Flags:
        ahead, left, up = np.moveaxis(directions @ self.axes.T, -1, 0)
        level, (low, high) = np.hypot(ahead, left), self.elevations_rad
        elevations, beyond_the_arc = np.arctan2(up, level), (abs(np.arctan2(left, ahead)) - self.half_arc_rad) * level
        return (beyond_the_arc <= margin_rad) & (elevations >= low - margin_rad) & (elevations <= high + margin_rad)

    def grid(self, step_rad: float) -> Floats:
        """(directions, 3) that fill it, ring by ring."""
        (low, high), rings = self.elevations_rad, []
        for elevation in np.linspace(low, high, round((high - low) / step_rad) + 1):
            level, is_round = np.cos(elevation), self.half_arc_rad == np.pi
            count = round(2 * self.half_arc_rad * level / step_rad) + 1
            azimuths = np.linspace(-self.half_arc_rad, self.half_arc_rad, count, endpoint=not is_round)
            heights = np.full(count, np.sin(elevation))
            rings.append(np.column_stack([level * np.cos(azimuths), level * np.sin(azimuths), heights]))
        return np.vstack(rings) @ self.axes

    def turned(self, turn: Floats) -> "Coverage":
        return replace(self, axes=self.axes @ turn.T)

    def __str__(self) -> str:
        low, high = np.degrees(self.elevations_rad).round() + 0
        arc = "all round" if self.half_arc_rad == np.pi else f"over {2 * np.degrees(self.half_arc_rad):.0f} degrees"
        return f"{arc}, " + (
            f"at an elevation of {low:g}" if low == high else f"at elevations from {low:g} to {high:g}"
        )


def within_heights(directions: Floats, up: Floats, lowest: float, highest: float) -> Floats:
    """Unit vectors, each turned up or down until its part along `up` lies between those two."""
    heights = directions @ up
    allowed = np.clip(heights, lowest, highest)[..., None]
    return unit(directions - heights[..., None] * up) * np.sqrt(1 - allowed**2) + allowed * up
