"""NumPy references of lookup.h, widen.h and peaks.cl: reading and searching tables of correlations."""

import numpy as np

from ..._types import Floats, Ints
from ...geometry.vectors import unit
from .tables import Hierarchy, PairLayout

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
