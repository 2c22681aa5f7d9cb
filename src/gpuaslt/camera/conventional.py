"""Delay-and-sum beamforming, without each channel's own power, so that a channel's own noise adds nothing.

A band is steered on a grid as coarse as its beam allows, and its map is then enlarged by cubic interpolation.
"""

from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np

from .._types import Floats, Ints
from ..dsp.stft import power_of
from .bands import runs
from .beams import Beams, grid_of

STEP_CYCLES = 0.4  # by which the phases across the array may change between a coarse grid's points
RUN_RATIO = 1.5  # of the frequencies that share a grid
CPU_VALUES, GPU_VALUES = 2**20, 2**25  # of steering that is made at once: on a CPU, what stays in its cache
KEPT_BYTES = 2**29  # of steering, for the next frames


class _Run(NamedTuple):
    band: int
    bins: Ints
    points: Floats
    enlargers: list[Floats]  # for each axis, (ticks, coarse ticks)


def values_at_once(xp: Any) -> int:
    return CPU_VALUES if xp is np else GPU_VALUES


def response_of_matrices(xp: Any, matrices: Floats, table: Floats) -> Floats:
    """(bins, points): w* C w for each column w.

    As C is Hermitian, that is Re((1 + i) w* (Re C + Im C) w), a real product at half the cost.
    """
    parts = table.view(np.float32)
    product = xp.ascontiguousarray((matrices.real + matrices.imag) @ parts)
    turned = product.view(np.complex64)
    turned *= np.complex64(1 + 1j)
    product *= parts
    summed = product.sum(axis=1)
    return summed[:, ::2] + summed[:, 1::2]


class Conventional:
    """A lone source reaches its mean square at the microphones."""

    def __init__(self, beams: Beams, bins: Ints, weights: Floats, is_repeated: bool) -> None:
        """`weights` are (bands, bins)."""
        self._beams, self._xp, self._first_bin = beams, beams.xp, bins[0]
        self._weights = beams.xp.asarray(weights / (beams.channels * (beams.channels - 1)), np.float32)
        self._runs = [
            self._run(band, run) for band, own in enumerate(weights) for run in runs(bins[own > 0], RUN_RATIO)
        ]
        self._searched = beams.xp.asarray(np.flatnonzero(beams.lattice.searched))
        self._kept, self._room = dict[tuple[int, int, int], Floats](), KEPT_BYTES * is_repeated

    def of_matrices(self, matrices: Floats) -> Floats:
        """(bands, points), from the cross-spectral matrices (bins, channels, channels)."""

        def response(rows: slice, table: Floats) -> Floats:
            return response_of_matrices(self._xp, matrices[rows], table)[:, None]

        return self._maps(response, matrices.trace(axis1=1, axis2=2).real[:, None], 1)[0]

    def of_spectra(self, spectra: Floats) -> Floats:
        """(frames, bands, points), from (bins, frames, pieces, channels). A few pieces cost less than their matrix."""
        bins, frames, pieces, channels = spectra.shape
        flat = spectra.conj().reshape(bins, -1, channels) * np.float32(pieces**-0.5)

        def response(rows: slice, table: Floats) -> Floats:
            return power_of(flat[rows] @ table).reshape(len(table), frames, pieces, -1).sum(axis=2)

        return self._maps(response, power_of(flat).reshape(bins, frames, -1).sum(axis=2), frames * pieces)

    def _maps(self, response: Callable[[slice, Floats], Floats], own_powers: Floats, vectors: int) -> Floats:
        xp, frames = self._xp, own_powers.shape[1]
        maps = xp.zeros((frames, len(self._weights), len(self._searched)), np.float32)
        for number, run in enumerate(self._runs):
            coarse, weights = xp.zeros((frames, len(run.points)), np.float32), self._weights[run.band]
            for rows, columns, table in self._tables(number, vectors):
                each_bin = response(rows, table)
                coarse[:, columns] += (weights[rows] @ each_bin.reshape(len(table), -1)).reshape(frames, -1)
            rows = slice(run.bins[0] - self._first_bin, run.bins[-1] + 1 - self._first_bin)
            coarse -= (weights[rows] @ own_powers[rows])[:, None]
            maps[:, run.band] += self._enlarged(coarse, run.enlargers)
        return maps

    def _tables(self, number: int, vectors: int) -> Iterator[tuple[slice, slice, Floats]]:
        run, channels, most = self._runs[number], self._beams.channels, values_at_once(self._xp)
        width = min(len(run.points), max(most // (4 * channels), 1))
        height = max(most // (width * channels), 1)
        used_at_once = max(4 * most // (width * vectors), 1)  # which bounds the responses
        for column in range(0, len(run.points), width):
            for row in range(0, len(run.bins), height):
                if (table := self._kept.get((number, column, row))) is None:
                    table = self._beams.table(run.points[column : column + width], run.bins[row : row + height])
                    if table.nbytes <= self._room:
                        self._kept[number, column, row], self._room = table, self._room - table.nbytes
                for start in range(0, len(table), used_at_once):
                    part, first = table[start : start + used_at_once], run.bins[row + start] - self._first_bin
                    yield slice(first, first + len(part)), slice(column, column + width), part

    def _run(self, band: int, bins: Ints) -> _Run:
        lattice, ticks = self._beams.lattice, self._beams.coarse_ticks(bins[-1], STEP_CYCLES)
        if tuple(map(len, ticks)) == lattice.searched.shape:
            return _Run(band, bins, lattice.points, [])
        from scipy.interpolate import CubicSpline

        enlargers = [
            CubicSpline(few, np.eye(len(few)))(np.arange(many)) if many > 1 else np.ones((1, 1))
            for few, many in zip(ticks, lattice.searched.shape)
        ]
        return _Run(band, bins, lattice.at(grid_of(ticks)), [self._xp.asarray(one, np.float32) for one in enlargers])

    def _enlarged(self, maps: Floats, enlargers: list[Floats]) -> Floats:
        if not enlargers:
            return maps
        frames = len(maps)
        for enlarger in enlargers:  # each takes the first axis, and puts it last
            maps = maps.reshape(frames, enlarger.shape[1], -1).transpose(0, 2, 1) @ enlarger.T
        maps = maps.reshape(frames, -1)
        return maps if maps.shape[1] == len(self._searched) else maps[:, self._searched]
