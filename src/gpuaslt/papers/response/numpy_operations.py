"""The NumPy reference of each of the papers' kernels."""

import numpy as np
from scipy import fft

from ..._types import Floats, Ints
from ...devices.backend import Backend
from ...devices.host import usable_cores
from ...geometry.vectors import unit
from .spectra import as_complex, transform, zero_spectra
from .tables import ECHO_SHARE, NO_CEILING, Hierarchy, PairLayout, ScanGrid

STENCIL = np.array([(u - 1.5, v - 1.5) for v in range(4) for u in range(4)], np.float32)
NEARLY = 0.95  # after two refinements, a peak has this much of its height


def correlation_at(table: Floats, starts: Ints | int, sizes: Ints | int, lags: Floats) -> Floats:
    """The cubic B-spline of each segment, at `lags`."""
    position = np.clip(lags + np.float32(sizes // 2 - 1), 0, np.float32(sizes - 4))
    cell = np.floor(position)
    t = position - cell
    cell = cell.astype(np.intp) + starts
    a, b, c, d = (table[tap:].take(cell, mode="wrap") for tap in range(4))
    cubic, square = (d - a) / 6 + (b - c) / 2, (a + c) / 2 - b
    return ((cubic * t + square) * t + (c - a) / 2) * t + (a + c + 4 * b) / 6


def widen(table: Floats, layout: PairLayout, widths: Ints) -> Floats:
    start, end = layout.starts[[0, -1]]
    width, widened = np.repeat(widths, layout.sizes), table.copy()
    inner = widened[start:end]
    for shift in range(1, widths.max() + 1):
        np.maximum(
            inner,
            np.maximum(table[start - shift : end - shift], table[start + shift : end + shift]),
            out=inner,
            where=width >= shift,
        )
    widened[layout.starts[:-1]] = 0
    return widened


def take_peak(table: Floats, layout: PairLayout, hierarchy: Hierarchy, shape: Floats, floor: float) -> list[float]:
    """Find the strongest direction in one snapshot's table, and subtract it. Nothing, if it is below the floor."""

    def best(rows: Ints, widths: Ints) -> int:
        return rows[
            (widen(table, layout, widths).take(hierarchy.entries[rows]).sum(axis=1) * hierarchy.shares[rows]).argmax()
        ]

    bounds = hierarchy.match_bounds
    row = best(np.arange(len(bounds) - 1), hierarchy.widths[0])
    row = best(hierarchy.matches[bounds[row] : bounds[row + 1]], hierarchy.widths[1])
    heard, direction, share = hierarchy.entries[row] > 0, hierarchy.frames[row, 0], hierarchy.shares[row]
    for refinement in range(hierarchy.refinements):
        points = unit(direction + STENCIL @ hierarchy.frames[row, 1:] * (hierarchy.first_spacing / 2**refinement))
        scores = (
            correlation_at(table, layout.starts[:-1, None], layout.sizes[:, None], hierarchy.baselines @ points.T)[
                heard
            ].sum(axis=0)
            * share
        )
        direction, height = points[scores.argmax()], scores.max()
        if refinement == 1 and height < NEARLY * floor:
            return []
    beside = correlation_at(
        table,
        layout.starts[:-1, None],
        layout.sizes[:, None],
        (hierarchy.baselines @ direction)[:, None] + np.array([-1, 1], np.float32),
    )
    bend = 2 * height - beside[heard].sum() * share
    start, end = layout.starts[[0, -1]]
    centres = layout.starts[:-1] + layout.sizes // 2 + hierarchy.baselines @ direction
    lags = (np.arange(start, end) - np.repeat(centres, layout.sizes)).astype(np.float32)
    table[start:end] -= np.repeat(heard * height, layout.sizes) * correlation_at(shape, 0, len(shape), lags)
    return [*direction, height, share, bend]


POWER_FLOOR = np.float32(1e-30)
CHUNK_VALUES = 2**17  # temporaries of this many values stay in cache


def folded(spectra: Floats, fold: int) -> Floats:
    """The sum of each `fold` neighbouring bins."""
    return spectra if fold == 1 else folded(spectra[..., ::2] + spectra[..., 1::2], fold // 2)


def _correlations(table: Floats, layout: PairLayout, points: Floats, delayed: Floats) -> Floats:
    """(pairs, points)"""
    lags = layout.lags(points.astype(np.float32)) * delayed
    return correlation_at(table[0], layout.starts[:-1, None], layout.sizes[:, None], lags)


class NumpyOperations:
    def __init__(self, backend: Backend) -> None:
        self.backend = backend
        self._picks: dict[PairLayout, tuple[Ints, Floats | None]] = {}
        self._entries: dict[ScanGrid, Ints] = {}

    def zeros(self, *shape: int) -> Floats:
        return zero_spectra(shape[0], shape[1], shape[3]) if len(shape) == 4 else np.zeros(shape, np.float32)

    def upload(self, buffer: Floats, values: Floats) -> None:
        buffer[...] = values

    def download(self, buffer: Floats) -> Floats:
        return buffer.copy()

    def transform(self, audio: Floats, window: Floats, hop: int, spectra: Floats) -> None:
        transform(audio, window, hop, spectra)

    def whiten(self, spectra: Floats, normalise: bool = True) -> Floats:
        with np.errstate(all="ignore"):
            values = as_complex(spectra)
            squared = np.square(abs(values))
            if normalise:
                values *= 1 / np.sqrt(squared + POWER_FLOOR)
            return squared.mean(axis=1)

    def accumulate(self, spectra: Floats, pairs: Ints, sums: Floats) -> None:
        values, rows = as_complex(spectra).T, as_complex(sums)[0]
        step = max(4 * CHUNK_VALUES // values.shape[1] ** 2, 1)
        for at in range(0, len(values), step):
            some = np.ascontiguousarray(values[at : at + step])  # (bins, channels, snapshots)
            rows[:-1, at : at + step] += (some @ some.conj().mT)[:, pairs[:, 0], pairs[:, 1]].T
        rows[-1] = 1

    def correlate(self, spectra: Floats, weights: Floats, layout: PairLayout, table: Floats) -> None:
        fold, size = layout.fold, layout.size // layout.fold
        step = max(4 * CHUNK_VALUES // size, 1)
        if layout not in self._picks:
            pair = np.repeat(np.arange(len(layout.pairs)), layout.sizes)
            lag = np.arange(layout.starts[0], layout.starts[-1]) - (layout.starts[:-1] + layout.sizes // 2)[pair]
            turn = np.exp(1j * np.pi * lag * (fold - 1) / layout.size).astype(np.complex64) if fold > 1 else None
            self._picks[layout] = (pair % step * size + lag % size).astype(np.int32), turn
        picks, turn = self._picks[layout]
        for snapshot, row in enumerate(table):
            first = as_complex(spectra[snapshot, :, :, : layout.bins])
            second = first.conj() * (weights[snapshot, : layout.bins] * layout.sharpen)
            if turn is None:
                second[:, 1:] /= 2
            for at in range(0, len(layout.pairs), step):
                pairs = layout.pairs[at : at + step]
                cross, (start, end) = first[pairs[:, 0]] * second[pairs[:, 1]], layout.starts[[at, at + len(pairs)]]
                part = slice(start - layout.starts[0], end - layout.starts[0])
                if turn is None:
                    row[start:end] = fft.irfft(cross, size, norm="forward", workers=usable_cores()).take(picks[part])
                else:
                    whole = fft.ifft(folded(cross, fold), size, norm="forward", workers=usable_cores())
                    row[start:end] = (whole.take(picks[part]) * turn[part]).real

    def evaluate_pairs(
        self,
        table: Floats,
        layout: PairLayout,
        points: Floats,
        ceilings: Floats | float = NO_CEILING,
        delayed: Floats | float = 1.0,
    ) -> Floats:
        step, scores = max(CHUNK_VALUES // 4 // len(layout.pairs), 16), []
        ceilings, delayed = (np.full(len(points), values, np.float32) for values in (ceilings, delayed))
        for at in range(0, len(points), step):
            some = slice(at, at + step)
            values = np.minimum(_correlations(table, layout, points[some], delayed[some]), ceilings[some])
            if layout.directivity is None:
                scores.append(values.mean(axis=0))
            else:
                heard = layout.heard(points[some])
                scores.append((values * heard).sum(axis=0) / np.maximum(heard.sum(axis=0), 1))
        return np.concatenate(scores)

    def scan(self, table: Floats, layout: PairLayout, widths: Ints, grid: ScanGrid) -> Floats:
        if grid not in self._entries:
            self._entries[grid] = grid.entries[:, : len(grid.shares)] + layout.starts[:-1, None].astype(np.intp)
        widened, entries = widen(table[0], layout, widths), self._entries[grid]
        sums = sum(widened.take(entries[at : at + 16], mode="wrap").sum(axis=0) for at in range(0, len(entries), 16))
        return sums * grid.shares

    def peaks(
        self, table: Floats, layout: PairLayout, hierarchy: Hierarchy, shapes: Floats, floors: Floats, sources: int
    ) -> Floats:
        found = np.zeros((len(table), sources, 6), np.float32)
        for row, shape, floor, peaks in zip(table, shapes, floors, found):
            for source in range(sources):
                if not (peak := take_peak(row, layout, hierarchy, shape, floor + ECHO_SHARE * peaks[0, 3])):
                    break
                peaks[source] = peak
        return found
