"""Twins of core.h and matrix.h. `v` holds the plan's values by name, and every function takes batches of points."""

from types import SimpleNamespace

import numpy as np

from ..._types import Flags, Floats, Ints
from ...geometry.vectors import lengths, unit
from .. import constants as c
from ..layout import AT

Values = SimpleNamespace
EYE = np.eye(3)


def entries(v: Values) -> tuple[Ints, Ints]:
    """The slot and the rank of each entry: the settled ones, then the fresh one."""
    listed = v.decisions[AT.ENTRIES : AT.ENTRIES + 2 * (v.decisions[AT.SETTLED] + 1)]
    return listed[::2], listed[1::2]


def snapshots(v: Values) -> slice:
    """This frame's, within the run."""
    return slice(v.decisions[AT.FIRST_SNAPSHOT], v.decisions[AT.FIRST_SNAPSHOT] + v.SNAPSHOTS)


def vector(block: Floats, at: int) -> Floats:
    return block[..., at : at + 3].astype(float)


def matrix(block: Floats, at: int) -> Floats:
    return block[..., at : at + 9].astype(float).reshape(*block.shape[:-1], 3, 3)


def outer(first: Floats, second: Floats) -> Floats:
    return first[..., :, None] * second[..., None, :]


def apply(matrices: Floats, vectors: Floats) -> Floats:
    return (matrices @ vectors[..., None])[..., 0]


def quadratic(matrices: Floats, vectors: Floats) -> Floats:
    return np.vecdot(vectors, apply(matrices, vectors))


def root(m: Floats) -> Floats:
    lower = np.zeros(m.shape)
    a = lower[..., 0, 0] = np.sqrt(np.maximum(m[..., 0, 0], 1e-14))
    b = lower[..., 1, 0] = m[..., 1, 0] / a
    d = lower[..., 2, 0] = m[..., 2, 0] / a
    middle = lower[..., 1, 1] = np.sqrt(np.maximum(m[..., 1, 1] - b * b, abs(1e-6 * m[..., 1, 1]) + 1e-14))
    e = lower[..., 2, 1] = (m[..., 2, 1] - b * d) / middle
    lower[..., 2, 2] = np.sqrt(np.maximum(m[..., 2, 2] - d * d - e * e, abs(1e-6 * m[..., 2, 2]) + 1e-14))
    return lower


def inverse(m: Floats) -> Floats:
    undone = np.linalg.inv(root(m))
    return undone.mT @ undone


def paths(v: Values, anchors: Floats, points: Floats) -> Floats:
    """(..., anchors)"""
    if v.FAR:
        return -points @ anchors[:, :3].T
    x, y, z = (points[..., axis, None] - anchors[:, axis] for axis in range(3))
    return np.sqrt(x * x + y * y + z * z)


def delays(v: Values, anchors: Floats, pairs: Ints, points: Floats) -> Floats:
    """(..., pairs) in metres."""
    each = paths(v, anchors, points)
    return each.take(pairs[:, 0], -1) - each.take(pairs[:, 1], -1)


def gradients(v: Values, anchors: Floats, pairs: Ints, points: Floats) -> Floats:
    """(..., pairs, 3) of the delays."""
    each = 0 * points[..., None, :] - anchors[:, :3] if v.FAR else unit(points[..., None, :] - anchors[:, :3])
    return each.take(pairs[:, 0], -2) - each.take(pairs[:, 1], -2)


def hears(v: Values, anchors: Floats, pairs: Ints, points: Floats) -> Flags:
    """(..., pairs)"""
    if not v.DIRECTIONAL:
        return np.ones((*points.shape[:-1], len(pairs)), bool)
    towards = points[..., None, :] if v.FAR else unit(points[..., None, :] - anchors[:, :3])
    angle = np.arccos(np.vecdot(towards, anchors[:, 3:6]).clip(-1, 1))
    gains = 1 / (1 + np.exp(np.minimum(anchors[:, 7] * (angle - anchors[:, 6]), 50)))
    return gains[..., pairs[:, 0]] * gains[..., pairs[:, 1]] >= v.space[AT.LEAST_GAIN]


def freedom(v: Values, points: Floats) -> Floats:
    return EYE - outer(points, points) if v.FAR else EYE * vector(v.space, AT.FREE) + 0 * points[..., None]


def boxed(v: Values, points: Floats) -> Floats:
    return np.minimum(np.maximum(points, vector(v.space, AT.LOW)), vector(v.space, AT.HIGH))


def within_space(v: Values, points: Floats) -> Floats:
    return unit(points) if v.FAR else boxed(v, points)


def confined(v: Values, points: Floats) -> Floats:
    points, front, line = within_space(v, points), vector(v.space, AT.FRONT), vector(v.space, AT.LINE)
    if not front.any():
        return points
    offsets = points - vector(v.space, AT.CENTRE)
    if line.any():
        aside = offsets - (offsets @ line)[..., None] * line
        twins = points - aside + lengths(aside)[..., None] * front
    else:
        twins = points - 2 * np.minimum(offsets @ front, 0)[..., None] * front
    return twins if v.FAR else np.where((lengths(twins - boxed(v, twins)) < 1e-5)[..., None], twins, points)


def drawn(v: Values, first: int, count: int, centres: Floats, factors: Floats) -> Floats:
    """(..., count, 3)"""
    return within_space(v, centres[..., None, :] + (factors @ v.cloud[:, first % c.CLOUD :][:, :count]).mT)


def interpolated(table: Floats, starts: Ints, sizes: Ints | int, positions: Floats) -> Floats:
    positions = np.minimum(np.maximum(positions, 0), np.float32(sizes - 2))
    cells = np.floor(positions)
    positions -= cells
    at = cells.astype(np.intp) + starts
    before = table.take(at, mode="clip")
    return before + (table[1:].take(at, mode="clip") - before) * positions


def phasors(turns: Floats, bins: int) -> Floats:
    """(len(turns), bins) of exp(2 pi i turns bin), as the product of a coarse and a fine table."""
    angle = np.outer(turns, np.concatenate([np.arange(16), np.arange(0, bins, 16)]))
    angle = (2 * np.pi * (angle - np.rint(angle))).astype(np.float32)
    both = np.cos(angle) + np.complex64(1j) * np.sin(angle)
    return (both[:, 16:, None] * both[:, None, :16]).reshape(len(turns), bins)


def crossed(signals: Floats, pairs: Ints, weights: Floats) -> Floats:
    """(pairs, bins): the pairs' cross-spectra, summed over the snapshots under (snapshots, bins) weights."""
    total = np.zeros((len(pairs), signals.shape[-1]), np.complex64)
    for snapshot, weight in zip(signals, weights):
        if len(some := np.flatnonzero(weight)):
            bins = some if len(some) < len(weight) // 6 else slice(some[0], some[-1] + 1)
            part = snapshot[:, bins]
            cross = part.take(pairs[:, 0], 0)
            cross *= (part.conj() * weight[bins].astype(np.complex64)).take(pairs[:, 1], 0)
            total[:, bins] += cross
    return total


def signals_of(v: Values, entry: int) -> Floats:
    return v.signals[entry * v.SNAPSHOTS :][: v.SNAPSHOTS] if v.GROUPED else v.whitened_spectra[snapshots(v)]
