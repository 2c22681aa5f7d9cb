"""CLEAN-SC (Sijtsma, 2007): in each bin, the strongest source is read, and all that is coherent with it is taken out.

The dirty map only has to tell where the next peak is. So it is made on a coarse grid, and loses a term of rank one in
each step. The peak is refined between the grid's points, and its level is read there from the matrix. In free air the
matrix has no diagonal, which holds the channels' own noise. The channels of a body differ in level, and need it.
"""

import numpy as np

from .._types import Floats, Ints
from ..dsp.stft import power_of
from .arrays import phasors, side_by_side, to_host
from .beams import Beams, grid_of
from .conventional import response_of_matrices, values_at_once

STEP_CYCLES = 0.8  # by which the phases across the array may change between the searched points
RUN_RATIO = 1.3  # of the frequencies that share a grid on a CPU. On a GPU, launches cost more than points do
MOST_STEPS, REFINEMENTS, DIAGONAL_STEPS = 20, 2, 4
RANGE_DB = 30.0  # below a bin's strongest source, at which its search ends
DAMPING, TINY = 1e-4, 1e-12


def deconvolved(beams: Beams, matrices: Floats, bins: Ints, weights: Floats) -> Floats:
    """(bands, points) on the host, from (bins, channels, channels) and (bands, bins). The scale is Conventional's."""
    xp, lattice = beams.xp, beams.lattice
    numbers = np.cumsum(lattice.searched).reshape(lattice.searched.shape) - 1
    maps, most = np.zeros((len(weights), len(lattice.points)), np.float32), values_at_once(xp) * (1 if xp is np else 4)
    tasks, end = [], len(bins)
    while end:
        # A run takes the bins that need about as fine a grid, and more if they are too few to be worth a loop.
        search = _Search(beams, bins[end - 1])
        at_once = max(most // (len(search.points) * beams.channels), 1)
        first = max(min(int(bins.searchsorted(bins[end - 1] / RUN_RATIO)), end - at_once), 0) if xp is np else 0
        parts = np.array_split(np.arange(first, end), -(-(end - first) // at_once))
        tasks += [(search, slice(part[0], part[-1] + 1)) for part in parts]
        end = first

    def clean(task: tuple[_Search, slice]) -> tuple[Floats, Floats]:
        return task[0].clean(matrices[task[1]], bins[task[1]])

    with side_by_side(xp) as each:
        for (_, rows), (ticks, powers) in zip(tasks, each(clean, tasks)):
            nearest = numbers[tuple(np.rint(ticks).astype(int).reshape(-1, ticks.shape[2]).T)]
            for band in np.flatnonzero(weights[:, rows].any(axis=1)):
                np.add.at(maps[band], nearest, (powers * weights[band, rows]).ravel())
    return maps


class _Search:
    def __init__(self, beams: Beams, top_bin: int) -> None:
        self._beams, self._xp, self._lattice = beams, beams.xp, beams.lattice
        each_axis = beams.coarse_ticks(top_bin, STEP_CYCLES)
        self._longest_move = np.array([ticks[1] if len(ticks) > 1 else 0 for ticks in each_axis])
        self._last_ticks, ticks = np.subtract(self._lattice.searched.shape, 1), grid_of(each_axis)
        self._ticks = ticks[self._lattice.has(ticks)]
        self.points = self._lattice.at(self._ticks)
        self._free = np.flatnonzero(self._longest_move)
        self._nudges = np.vstack([np.zeros(len(each_axis)), np.eye(len(each_axis))[self._free] / 4])
        self._kept = 1 - beams.xp.eye(beams.channels, dtype=np.float32) * beams.is_free_air

    def clean(self, matrices: Floats, bins: Ints) -> tuple[Floats, Floats]:
        """Each source's ticks (steps, bins, axes) and power (steps, bins)."""
        xp, table, found = self._xp, self._beams.table(self.points, bins), []
        scales = xp.maximum(matrices.diagonal(axis1=1, axis2=2).real.max(axis=1), 1e-30)
        matrices = matrices * (self._kept / scales[:, None, None])
        dirty, going = response_of_matrices(xp, matrices, table), xp.ones(len(bins), bool)
        floors = xp.maximum(dirty.max(axis=1) * 10 ** (-RANGE_DB / 10), TINY)
        wavenumbers = xp.asarray(self._beams.bin_wavenumber * bins[:, None], np.float32)
        for _ in range(MOST_STEPS):
            peaks = dirty.argmax(axis=1)
            ticks, steering = self._ticks[to_host(peaks)], table[xp.arange(len(bins)), :, peaks]
            if self._beams.is_free_air and len(self._free):
                ticks, steering = self._refined(matrices, ticks, steering, wavenumbers)
            heard = (matrices @ steering[:, :, None])[:, :, 0]
            response = (steering.conj() * heard).real.sum(axis=1)
            going &= response > floors
            source = self._coherent_part(heard, steering, going / xp.sqrt(xp.maximum(response, TINY)))
            own = power_of(source)
            overlap = (source.conj() * (matrices @ source[:, :, None])[:, :, 0]).real.sum(axis=1)
            size = own.sum(axis=1) ** 2 - (own**2).sum(axis=1) * self._beams.is_free_air
            going &= 2 * overlap > size  # to take it out must shrink the matrix
            found.append((ticks, to_host(going * response * scales)))
            if not found[-1][1].any():
                break
            source *= going[:, None]
            matrices -= source[:, :, None] * source.conj()[:, None] * self._kept
            dirty -= power_of(source.conj()[:, None] @ table)[:, 0]
            dirty += (own.sum(axis=1) * going * self._beams.is_free_air)[:, None]
        ticks, powers = map(np.stack, zip(*found))
        return ticks, powers / float(self._kept.sum())

    def _coherent_part(self, heard: Floats, steering: Floats, scales: Floats) -> Floats:
        """The source's vector, as if the matrix had its diagonal."""
        source = heard = heard * (scales := scales[:, None].astype(np.float32))
        for _ in range(DIAGONAL_STEPS * self._beams.is_free_air):
            own = power_of(source) * scales
            source = (heard + own * steering) / self._xp.sqrt(1 + (own * scales).sum(axis=1, keepdims=True))
        return source

    def _refined(self, matrices: Floats, ticks: Floats, steering: Floats, wavenumbers: Floats) -> tuple[Floats, Floats]:
        """Gauss-Newton steps on the phases that the matrix gives back."""
        xp, beams, lattice = self._xp, self._beams, self._lattice
        detours = beams.detours(lattice.at(ticks[:, None] + self._nudges))
        slopes = (detours[:, 1:] - detours[:, :1]) * (4 * wavenumbers[:, None])  # of the phases, for each tick
        slopes -= slopes.mean(axis=2, keepdims=True)
        normal = to_host(slopes @ slopes.transpose(0, 2, 1)) / beams.channels
        damping = DAMPING * normal.trace(axis1=1, axis2=2) + TINY
        inverse = np.linalg.inv(normal + damping[:, None, None] * np.eye(len(self._free)))
        for _ in range(REFINEMENTS):
            shares = steering.conj() * (matrices @ steering[:, :, None])[:, :, 0]
            pulls = (slopes * shares.imag[:, None]).sum(axis=2) / xp.maximum(shares.real.sum(axis=1), TINY)[:, None]
            moves = np.zeros_like(ticks)
            moves[:, self._free] = -(inverse @ to_host(pulls)[:, :, None])[:, :, 0]
            moved = (ticks + moves.clip(-self._longest_move, self._longest_move)).clip(0, self._last_ticks)
            ticks = np.where(lattice.has(moved)[:, None], moved, ticks)
            steering = phasors(xp, wavenumbers * beams.detours(lattice.at(ticks)))
        return ticks, steering


JOINED_WIDTHS = 0.6  # of a band's beam, within which a part belongs to a source
LISTED_DB = 30.0  # below the sum of all, down to which sources are listed
MOST_PARTS = 1000  # of a band


def list_sources(beams: Beams, powers: Floats, middle_bins: Ints) -> tuple[Floats, Floats]:
    """Their points and their (sources, bands) powers, loudest first, from a map of (bands, points).

    Bands with narrow beams go first, since they place a source best, and each band's loudest parts.
    """
    points, places, weights, totals = beams.lattice.points, list[Floats](), list[float](), list[Floats]()
    for band in reversed(range(len(powers))):
        parts = np.flatnonzero(powers[band])
        parts = parts[np.argsort(-powers[band, parts])][:MOST_PARTS]
        if not len(parts):
            continue
        apart = beams.apart(np.vstack([*places, points[parts]]), middle_bins[band])[len(places) :]
        columns = list(range(len(places)))  # of each source in `apart`
        for row, part in enumerate(parts):
            widths, weight = apart[row, columns], float(powers[band, part]) * float(middle_bins[band]) ** 2
            claims = np.where(widths < JOINED_WIDTHS, np.divide(weights, widths**2 + 1e-4), 0)
            source = int(claims.argmax()) if claims.any() else len(places)
            if source == len(places):
                columns.append(apart.shape[1] - len(parts) + row)
                places.append(points[part])
                weights.append(0.0)
                totals.append(np.zeros(len(powers)))
            totals[source][band] += powers[band, part]
            weights[source] += weight
            places[source] = places[source] + (points[part] - places[source]) * weight / weights[source]
    by_band = np.reshape(totals, (-1, len(powers)))
    order = np.argsort(-by_band.sum(axis=1))
    order = order[by_band[order].sum(axis=1) > by_band.sum() * 10 ** (-LISTED_DB / 10)]
    return np.reshape(places, (-1, 3))[order], by_band[order]
