"""The vectors that steer an array at a map's points. Each has a squared length of the number of channels."""

from functools import cached_property
from typing import Any

import numpy as np

from .._types import Floats, Ints
from ..geometry.lattice import Lattice
from ..geometry.steering import NEAREST_M, Steering
from .arrays import phasors, to_host

APERTURE_STDS = 4.0  # a disc is as wide as so many standard deviations of its points along an axis
FEWEST_TICKS, PROBES = 8, 7  # along an axis: of a coarse grid, and where the beam's width is looked at
VALUES_AT_ONCE = 2**20


class Beams:
    """In free air, by phase alone. Points are NumPy's, about the array's centre."""

    is_free_air = True

    def __init__(self, xp: Any, positions: Floats, far: bool, bin_wavenumber: float, lattice: Lattice) -> None:
        self.xp, self.lattice, self.channels, self.bin_wavenumber = xp, lattice, len(positions), bin_wavenumber
        self._positions, self._far = xp.asarray(positions, np.float32), far
        self._squares = (self._positions**2).sum(axis=1)
        self._radius_m = float(np.sqrt((positions**2).sum(axis=1).mean()))
        self._spreads_m = self._path_spreads()

    def detours(self, points: Floats) -> Floats:
        """(..., channels): how much further each microphone is than the centre."""
        points = self.xp.asarray(points, np.float32)
        along = points @ self._positions.T
        if self._far:
            return -along
        squares, excess = (points**2).sum(axis=-1, keepdims=True), self._squares - 2 * along
        return excess / (self.xp.sqrt(abs(squares + excess)) + self.xp.sqrt(squares) + 1e-9)  # loses no digits

    def table(self, points: Floats, bins: Ints) -> Floats:
        """(bins, channels, points), for bins that follow each other."""
        xp = self.xp
        phases = xp.ascontiguousarray(self.detours(points).T) * self.bin_wavenumber
        if xp is not np:
            return phasors(xp, xp.asarray(bins, np.float32)[:, None, None] * phases)
        table, turn = np.empty((len(bins), *phases.shape), np.complex64), phasors(np, phases)
        table[0] = phasors(np, float(bins[0]) * phases)
        for row in range(1, len(bins)):
            np.multiply(table[row - 1], turn, out=table[row])
        return table

    @cached_property
    def to_centre(self) -> Floats:
        """For each of the map's points: a source's mean square at the centre, over its response.

        Within an array, the centre is taken to be no nearer than the microphones are to it.
        """
        xp, points = self.xp, self.lattice.points
        if self._far:
            return xp.ones(len(points), np.float32)
        factors = []
        for part in np.array_split(points, len(points) * self.channels // VALUES_AT_ONCE + 1):
            ranges = xp.asarray(np.linalg.norm(part, axis=1, keepdims=True), np.float32)
            amplitudes = xp.maximum(ranges, self._radius_m) / xp.maximum(ranges + self.detours(part), NEAREST_M)
            products = amplitudes.sum(axis=1) ** 2 - (amplitudes**2).sum(axis=1)
            factors.append(self.channels * (self.channels - 1) / products)
        return xp.concatenate(factors)

    def coarse_ticks(self, top_bin: int, cycles: float) -> list[Floats]:
        """Along each axis, as far apart as lets the phases across the array change by so many cycles."""
        shape, per_metre = np.array(self.lattice.searched.shape), self.bin_wavenumber * top_bin / (2 * np.pi)
        counts = np.ceil((shape - 1) * self._spreads_m * per_metre / cycles).astype(int) + 1
        return [np.linspace(0, many - 1, min(max(few, FEWEST_TICKS), many)) for few, many in zip(counts, shape)]

    def apart(self, points: Floats, bin_number: int) -> Floats:
        """(points, points), in widths of the beam."""
        detours = to_host(self.detours(points)).astype(float)
        detours -= detours.mean(axis=1, keepdims=True)
        products = detours @ detours.T / self.channels
        variances = (products.diagonal()[:, None] + products.diagonal() - 2 * products).clip(0)
        return APERTURE_STDS * np.sqrt(variances) * self.bin_wavenumber * bin_number / (2 * np.pi)

    def _path_spreads(self) -> Floats:
        """For each axis: by how much the paths across the array change from one tick to the next, at the most."""
        shape = self.lattice.searched.shape
        probes = grid_of([np.linspace(0, count - 1, min(count, PROBES)) for count in shape])
        steps = np.eye(len(shape))[:, None] / 2
        changes = self.detours(self.lattice.at(probes + steps)) - self.detours(self.lattice.at(probes - steps))
        return APERTURE_STDS * to_host(changes).std(axis=2).max(axis=1)


class BodyBeams(Beams):
    """By the responses of a body or of Ambisonics, at every point of the map."""

    is_free_air = False

    def __init__(self, xp: Any, steering: Steering, scales: Floats, bin_wavenumber: float, lattice: Lattice) -> None:
        """`scales` are those that the channels have been multiplied by."""
        super().__init__(xp, steering.positions, True, bin_wavenumber, lattice)
        self._steering, self._scales, self.channels = steering, scales, len(scales)

    def table(self, points: Floats, bins: Ints) -> Floats:
        responses = self._steering.responses(points, self.bin_wavenumber * bins) * self._scales
        responses *= self.channels**0.5 / (np.linalg.norm(responses, axis=2, keepdims=True) + 1e-20)
        return self.xp.asarray(np.ascontiguousarray(responses.mT, np.complex64))

    def coarse_ticks(self, top_bin: int, cycles: float) -> list[Floats]:
        return [np.arange(count, dtype=float) for count in self.lattice.searched.shape]

    def apart(self, points: Floats, bin_number: int) -> Floats:
        vectors = to_host(self.table(points, np.array([bin_number])))[0]
        likeness = abs(vectors.conj().T @ vectors) ** 2 / self.channels**2
        return APERTURE_STDS * np.sqrt(-np.log(likeness.clip(1e-9, 1))) / (2 * np.pi)


def grid_of(ticks: list[Floats]) -> Floats:
    """(points, axes)"""
    return np.stack(np.meshgrid(*ticks, indexing="ij"), axis=-1).reshape(-1, len(ticks))
