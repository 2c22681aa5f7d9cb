"""Names for NumPy arrays, and the small vector helpers that every stage needs."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[Any]
Ints = NDArray[Any]
Flags = NDArray[Any]


def lengths(vectors: Floats) -> Floats:
    """The length of each vector along the last axis; quicker than `numpy.linalg.norm` on small arrays."""
    return np.sqrt(np.vecdot(vectors, vectors))


def unit(vectors: Floats) -> Floats:
    return vectors / np.maximum(lengths(vectors), 1e-12)[..., None]


def round_up(count: int, multiple: int) -> int:
    return -(-count // multiple) * multiple


def power_of_two_from(count: float) -> int:
    """The smallest power of two that is at least `count`."""
    return 1 << max(int(np.ceil(count)) - 1, 0).bit_length()


def highest(scores: Floats, count: int) -> Ints:
    """The indices of the `count` highest scores, highest first."""
    top = np.argpartition(scores, -count)[-count:] if count < len(scores) else np.arange(len(scores))
    return top[np.argsort(-scores[top], kind="stable")]
