"""The self-tests' cases, and some that are too large for a self-test. Each takes a backend."""

from functools import partial

import numpy as np

from gpuaslt.core.separation.self_test import separate
from gpuaslt.geometry.pairing import pair_lengths
from gpuaslt.papers import self_test
from gpuaslt.papers.response.tables import PairLayout
from gpuaslt.papers.self_test import TURNS_PER_BIN_M, layout_of, noise, table_of


def transform_long(on):
    return self_test.transform(on, channels=2, length=32768, bins=16384, snapshots=1)


def correlate_long(on):
    """Its lags are few, so its bins are folded."""
    assert layout_of(4, 2064, scale=0.02).fold > 1
    return np.hstack([self_test.correlate(on, 2064), self_test.correlate(on, 2064, scale=0.02)])


def evaluate_many_microphones(on):
    anchors, pairs = 0.15 * noise(257, 3), np.column_stack([np.arange(9), 256 - np.arange(9)])
    layout = PairLayout.covering(anchors, pairs, pair_lengths(anchors, pairs), 80, TURNS_PER_BIN_M, False)
    return on.evaluate_pairs(table_of(on, layout), layout, noise(5, 3), 1.0)


QUICK = {name.split()[-1]: case for name, case in self_test.CASES.items()} | {"separate": separate}
CASES = QUICK | {
    case.__name__: partial(self_test.run, case) for case in (transform_long, correlate_long, evaluate_many_microphones)
}
