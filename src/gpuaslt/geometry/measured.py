"""A body whose responses were measured from many directions, as a SOFA file has them.

Between the measured directions and frequencies, the delays are taken off, what is left is interpolated, and the delays
are put back. What all channels and directions share, such as the loudspeaker's own response, is left out.
"""

from functools import cached_property
from typing import Self

import numpy as np

from .._types import Floats, Ints
from ..formats.geometry.layout import Responses
from .body import TOP_WAVENUMBER, Body
from .coverage import Coverage

SPEED = 343.0  # of sound, in m/s, when the responses were measured
MOST_FITTED = 800  # directions that delays are fitted to
NEIGHBOURS = 3  # measured directions that another is interpolated from
LONGEST_DELAY_M = 3.0


class Measured(Body):
    coverage: Coverage

    def __init__(self, table: Responses, coverage: Coverage | None = None) -> None:
        self._table, self._wavenumbers = table, 2 * np.pi * table.hertz / SPEED
        self.coverage, self.top_wavenumber = coverage or Coverage.of(table.directions), float(self._wavenumbers[-1])
        self.description = f"measured from {len(table.directions)} directions, {self.coverage}"

    def responses(self, directions: Floats, wavenumbers: Floats) -> Floats:
        places = np.interp(wavenumbers, self._wavenumbers, np.arange(len(self._wavenumbers)))
        below = np.minimum(places.astype(int), len(self._wavenumbers) - 2)
        share = (places - below).astype(np.float32)[:, None, None]
        gains = self._gains[below] * (1 - share) + self._gains[below + 1] * share

        squared_angles = np.maximum(2 - 2 * directions @ self._table.directions.T, 1e-9)
        nearest = np.argpartition(squared_angles, NEIGHBOURS, axis=1)[:, :NEIGHBOURS]
        weights = 1 / np.take_along_axis(squared_angles, nearest, 1)
        weights = (weights / weights.sum(axis=1, keepdims=True)).astype(np.float32)
        between = sum(gains[:, own] * weight[:, None] for own, weight in zip(nearest.T, weights.T))
        return between * super().responses(directions, wavenumbers)

    def subset(self, kept: Ints) -> Self:
        if len(kept) == self._table.values.shape[2]:
            return self
        return type(self)(self._table._replace(values=self._table.values[..., kept]), self.coverage)

    def turned(self, turn: Floats) -> Self:
        return type(self)(self._table._replace(directions=self._table.directions @ turn.T), self.coverage.turned(turn))

    @cached_property
    def _gains(self) -> Floats:
        """(wavenumbers, directions, channels): the responses without their delays."""
        gains = self._table.values * super().responses(self._table.directions, self._wavenumbers).conj()
        shared = (gains * abs(gains)).sum(axis=2, keepdims=True)
        levels = np.sqrt((abs(gains) ** 2).mean(axis=(1, 2), keepdims=True))
        return (gains * np.exp(-1j * np.angle(shared)) / (levels + 1e-30)).astype(np.complex64)

    def _sample(self) -> tuple[Floats, Floats, Floats, float]:
        """A file that reaches far beyond hearing is taken to be for such sound."""
        directions, _, values = self._table
        top = max(min(TOP_WAVENUMBER, 0.95 * self.top_wavenumber), self.top_wavenumber / 8)
        bins = (self._wavenumbers > 0) & (self._wavenumbers <= max(top, self._wavenumbers[3]))
        chosen = np.sort(np.random.default_rng(0).permutation(len(directions))[:MOST_FITTED])
        unambiguous_m = np.pi / np.median(np.diff(self._wavenumbers[bins]))
        longest_m = min(unambiguous_m, LONGEST_DELAY_M * TOP_WAVENUMBER / top)
        return directions[chosen], self._wavenumbers[bins], values[bins][:, chosen], longest_m
