"""One call of each kernel on awkward sizes. A case takes a backend and returns what it computed."""

import numpy as np

from gpuaslt.backends.tables import PairLayout
from gpuaslt.geometry.directivity import Directivity
from gpuaslt.geometry.pairing import all_pairs, pair_lengths
from gpuaslt.response.grids import make_scan_grid

TURNS_PER_BIN_M = 16000 / 512 / 343


def noise(*shape):
    return np.random.default_rng(sum(shape)).standard_normal(shape, np.float32)


def holding(backend, values):
    buffer = backend.zeros(*values.shape)
    backend.upload(buffer, values)
    return buffer


def layout_of(channels, bins=80, far=False, directional=False, margin=0, scale=0.15):
    anchors, pairs = scale * noise(channels, 3), all_pairs(channels)
    cones = Directivity(noise(channels, 1, 3)[:, 0], np.tile([80.0, 100.0], (channels, 1))) if directional else None
    return PairLayout.covering(anchors, pairs, pair_lengths(anchors, pairs), bins, TURNS_PER_BIN_M, far, cones, margin)


def table_of(layout, rows=2):
    table = noise(rows, layout.length)
    table[:, : layout.starts[0]] = table[:, layout.starts[-1] :] = 0
    return table


def transform(backend, channels=19, length=256, bins=112, snapshots=2):
    spectra = backend.zeros(snapshots, channels, 2, bins)
    backend.transform(noise(length + 101 * (snapshots - 1), channels), noise(length), 101, spectra)
    return backend.download(spectra)


def transform_long(backend):
    return transform(backend, channels=2, length=32768, bins=16384, snapshots=1)


def whiten(backend):
    values = noise(2, 5, 2, 272)
    values[:, 3] = 0
    spectra = holding(backend, values)
    return np.concatenate([backend.whiten(spectra).ravel(), backend.download(spectra).ravel()])


def accumulate(backend):
    pairs, sums = all_pairs(5).astype(np.int32), holding(backend, noise(1, 11, 2, 144))
    backend.accumulate(holding(backend, noise(3, 5, 2, 144)), pairs, sums)
    return backend.download(sums)


def correlate(backend, bins=80, **kind):
    layout = layout_of(4, bins, **kind)
    table = backend.zeros(3, layout.length)
    backend.correlate(
        holding(backend, noise(3, 4, 2, bins + 16))[1:], holding(backend, noise(3, bins + 16))[1:], layout, table[1:]
    )
    return backend.download(table)


def correlate_long(backend):
    """Its lags are few, so its bins are folded."""
    assert layout_of(4, 2064, scale=0.02).fold > 1
    return np.hstack([correlate(backend, 2064), correlate(backend, 2064, scale=0.02)])


def evaluate_pairs(backend, **kind):
    layout = layout_of(13, **kind)
    points = noise(37, 3)
    points /= np.linalg.norm(points, axis=1, keepdims=True)
    return backend.evaluate_pairs(holding(backend, table_of(layout))[1:], layout, points, 0.1 * noise(13), 1.0)


def evaluate_directions(backend):
    return evaluate_pairs(backend, far=True)


def evaluate_with_directivity(backend):
    return evaluate_pairs(backend, directional=True)


def evaluate_many_microphones(backend):
    anchors, pairs = 0.15 * noise(257, 3), np.column_stack([np.arange(9), 256 - np.arange(9)])
    layout = PairLayout.covering(anchors, pairs, pair_lengths(anchors, pairs), 80, TURNS_PER_BIN_M, False)
    return backend.evaluate_pairs(holding(backend, table_of(layout))[1:], layout, noise(5, 3), np.zeros(257), 1.0)


def scan(backend):
    layout = layout_of(6, directional=True, margin=3)
    widths = (np.arange(len(layout.pairs)) % 4).astype(np.int32)
    return backend.scan(holding(backend, table_of(layout))[1:], layout, widths, make_scan_grid(layout, noise(150, 3)))


def peaks(backend):
    from gpuaslt.geometry.space import Sphere
    from gpuaslt.geometry.symmetry import Symmetry
    from gpuaslt.response.hierarchy import make_hierarchy

    layout = layout_of(6, far=True, directional=True, margin=2)
    widths = np.array([[2] * 15, [0, 1, 0] * 5], np.int32)
    hierarchy = make_hierarchy(layout, Sphere(Symmetry(np.zeros(3))), (1, 2), widths, 3)
    return backend.peaks(
        holding(backend, table_of(layout, 3))[1:],
        layout,
        hierarchy,
        noise(2, 2 * layout.longest),
        np.float32([-9, 9]),
        3,
    )


QUICK = [
    transform,
    whiten,
    accumulate,
    correlate,
    evaluate_pairs,
    evaluate_directions,
    evaluate_with_directivity,
    scan,
    peaks,
]
CASES = [*QUICK, transform_long, correlate_long, evaluate_many_microphones]
