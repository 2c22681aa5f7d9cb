"""One call of each of the papers' kernels, on awkward sizes. devices/self_test.py says what a suite is."""

from collections.abc import Callable
from functools import partial

import numpy as np

from .._types import Floats
from ..devices.backend import Backend, KernelBackend
from ..devices.self_test import compare_cases
from ..geometry.directivity import Directivity
from ..geometry.pairing import all_pairs, pair_lengths
from ..geometry.shape import Symmetry
from ..geometry.space import Sphere
from ..geometry.vectors import unit
from .response.grids import make_scan_grid
from .response.hierarchy import make_hierarchy
from .response.operations import Buffer, Operations, operations_on
from .response.tables import PairLayout

TURNS_PER_BIN_M = 16000 / 512 / 343


def noise(*shape: int) -> Floats:
    return np.random.default_rng(sum(shape)).standard_normal(shape, np.float32)


def holding(on: Operations, values: Floats) -> Buffer:
    buffer = on.zeros(*values.shape)
    on.upload(buffer, values)
    return buffer


def layout_of(
    channels: int, bins: int = 80, far: bool = False, directional: bool = False, margin: int = 0, scale: float = 0.15
) -> PairLayout:
    anchors, pairs = scale * noise(channels, 3), all_pairs(channels)
    cones = Directivity(noise(channels, 1, 3)[:, 0], np.tile([80.0, 100.0], (channels, 1))) if directional else None
    return PairLayout.covering(anchors, pairs, pair_lengths(anchors, pairs), bins, TURNS_PER_BIN_M, far, cones, margin)


def table_of(on: Operations, layout: PairLayout, rows: int = 1) -> Buffer:
    """It begins after the start of its buffer."""
    table = noise(rows + 1, layout.length)
    table[:, : layout.starts[0]] = table[:, layout.starts[-1] :] = 0
    return holding(on, table)[1:]


def transform(on: Operations, channels: int = 19, length: int = 256, bins: int = 112, snapshots: int = 2) -> Floats:
    spectra = on.zeros(snapshots, channels, 2, bins)
    on.transform(noise(length + 101 * (snapshots - 1), channels), noise(length), 101, spectra)
    return on.download(spectra)


def whiten(on: Operations) -> Floats:
    values = noise(2, 5, 2, 272)
    values[:, 3] = 0
    spectra = holding(on, values)
    return np.concatenate([on.whiten(spectra).ravel(), on.download(spectra).ravel()])


def accumulate(on: Operations) -> Floats:
    pairs, sums = all_pairs(5).astype(np.int32), holding(on, noise(1, 11, 2, 144))
    on.accumulate(holding(on, noise(3, 5, 2, 144)), pairs, sums)
    return on.download(sums)


def correlate(on: Operations, bins: int = 80, scale: float = 0.15) -> Floats:
    layout = layout_of(4, bins, scale=scale)
    table = on.zeros(3, layout.length)
    on.correlate(holding(on, noise(3, 4, 2, bins + 16))[1:], holding(on, noise(3, bins + 16))[1:], layout, table[1:])
    return on.download(table)


def evaluate_pairs(on: Operations) -> Floats:
    """For positions, for directions, and with cones of hearing."""
    layouts = layout_of(13), layout_of(13, far=True), layout_of(13, directional=True)
    points, ceilings, delayed = unit(noise(37, 3)), 1 + abs(noise(37)), np.arange(37) % 5 > 0
    return np.array([on.evaluate_pairs(table_of(on, one), one, points, ceilings, delayed) for one in layouts])


def scan(on: Operations) -> Floats:
    layout = layout_of(6, directional=True, margin=3)
    widths = (np.arange(len(layout.pairs)) % 4).astype(np.int32)
    return on.scan(table_of(on, layout), layout, widths, make_scan_grid(layout, noise(150, 3)))


def peaks(on: Operations) -> Floats:
    layout = layout_of(6, far=True, directional=True, margin=2)
    widths = np.array([[2] * 15, [0, 1, 0] * 5], np.int32)
    hierarchy = make_hierarchy(layout, Sphere(Symmetry(np.zeros(3))), (1, 2), widths, 3)
    shapes, floors = noise(2, 2 * layout.longest), np.array([-9, 9], np.float32)
    return on.peaks(table_of(on, layout, 2), layout, hierarchy, shapes, floors, 3)


def run(case: Callable[[Operations], Floats], backend: Backend) -> Floats:
    return case(operations_on(backend))


CASES = {
    f"the kernel {case.__name__}": partial(run, case)
    for case in (transform, whiten, accumulate, correlate, evaluate_pairs, scan, peaks)
}


def check(backend: KernelBackend) -> None:
    compare_cases(backend, CASES)
