"""What a map's values mean: where its points lie for the user, and how its powers become levels."""

from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from ..._types import Floats
from ...camera.beams import Beams
from ...camera.imager import Plan
from ...geometry.lattice import Lens


@dataclass(frozen=True, eq=False)
class Context:
    plan: Plan
    beams: Beams
    device: AbstractContextManager[Any]
    origin: Floats  # the array's centre, in the user's coordinates
    lens: Lens | None
    full_scale_db: float | None
    name: str
    stretch_s: tuple[float, float] | None
    files: Sequence[Path]  # that the map was made from
    cleaned: Callable[[], Floats] | None  # deconvolves a map that is not yet
    photo: Floats | None

    @property
    def title(self) -> str:
        return self.name if self.stretch_s is None else "{}, {:g} to {:.1f} s".format(self.name, *self.stretch_s)

    @property
    def heading(self) -> str:
        edges = self.plan.bands.edges_hz
        return f"{self.title}, {edges[0, 0]:.0f} to {edges[-1, 1]:.0f} Hz"

    @property
    def unit(self) -> str:
        decibels = "dB(A)" if self.plan.is_a_weighted else "dB"
        return f"{decibels} re full scale" if self.full_scale_db is None else f"{decibels} SPL"

    @property
    def points(self) -> Floats:
        return self.plan.lattice.points + self.origin * (not self.plan.far)

    @property
    def axes_origin(self) -> Floats:
        return self.origin if "x" in self.plan.lattice.axes else np.zeros(2)

    @property
    def axes(self) -> dict[str, Floats]:
        return {name: ticks + shift for (name, ticks), shift in zip(self.plan.lattice.axes.items(), self.axes_origin)}

    def at_the_centre(self, powers: Floats) -> Floats:
        return powers * (self._to_centre_on_the_host if isinstance(powers, np.ndarray) else self.beams.to_centre)

    def decibels(self, powers: Floats) -> Floats:
        with np.errstate(divide="ignore"):
            return 10 * np.log10(np.maximum(powers, 0)) + (self.full_scale_db or 0)

    def in_the_grid(self, values: Floats) -> Floats:
        searched = self.plan.lattice.searched
        image = np.full_like(values, np.nan, shape=(*values.shape[:-1], searched.size))
        image[..., np.flatnonzero(searched)] = values
        return image.reshape(*values.shape[:-1], *searched.shape)

    def columns_of(self, points: Floats) -> dict[str, Floats]:
        """From points about the array's centre."""
        if not self.plan.far:
            return dict(zip("xyz", (points + self.origin).T))
        x, y, z = points.T
        return {"azimuth_deg": np.degrees(np.arctan2(y, x)), "elevation_deg": np.degrees(np.arctan2(z, np.hypot(x, y)))}

    @cached_property
    def _to_centre_on_the_host(self) -> Floats:
        return self.beams.to_centre if self.beams.xp is np else self.beams.to_centre.get()  # type: ignore[attr-defined]
