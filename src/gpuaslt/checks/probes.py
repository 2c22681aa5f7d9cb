"""Probes are a few channels that stand for all. Their median ignores one or two that are faulty."""

import numpy as np

from .._types import Floats


def median_of_few(values: Floats) -> Floats:
    """Over the first axis; of an even number, the lower one. For so few, a sort of each column would be slow."""
    left = list(values)
    while True:
        least, others = left[0], []
        for row in left[1:]:
            others.append(np.maximum(least, row))
            least = np.minimum(least, row)
        if len(values) - len(left) == (len(values) - 1) // 2:
            return least
        left = others
