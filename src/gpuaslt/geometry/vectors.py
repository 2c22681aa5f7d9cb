"""Small helpers for arrays of vectors and of scores."""

import numpy as np

from .._types import Floats, Ints


def lengths(vectors: Floats) -> Floats:
    """The length of each vector along the last axis; quicker than `numpy.linalg.norm` on small arrays."""
    return np.sqrt(np.vecdot(vectors, vectors))


def unit(vectors: Floats) -> Floats:
    return vectors / np.maximum(lengths(vectors), 1e-12)[..., None]


def highest(scores: Floats, count: int) -> Ints:
    """The indices of the `count` highest scores, highest first."""
    top = np.argpartition(scores, -count)[-count:] if count < len(scores) else np.arange(len(scores))
    return top[np.argsort(-scores[top], kind="stable")]
