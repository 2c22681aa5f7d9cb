"""Pairs of microphones, chosen from the geometry alone, whatever the order of the channels."""

import numpy as np

from .._types import Floats, Ints
from .array import SAME_PLACE_M
from .vectors import lengths

SHORT_PAIR_M = 0.2003


def all_pairs(count: int) -> Ints:
    return np.column_stack(np.less.outer(numbers := np.arange(count), numbers).nonzero())


def pair_lengths(positions: Floats, pairs: Ints) -> Floats:
    return lengths(positions[pairs[:, 0]] - positions[pairs[:, 1]])


def canonical_order(positions: Floats) -> Ints:
    """An order of the microphones that survives reordering the channels and moving the array."""
    return np.lexsort(np.round(positions - positions.min(axis=0) + 1.234e-7, 5).T)


def candidate_pairs(positions: Floats) -> tuple[Ints, Floats]:
    """All pairs of microphones that stand apart, in canonical order, and their lengths, rounded so that equals tie."""
    pairs = canonical_order(positions)[all_pairs(len(positions))]
    length = np.round(pair_lengths(positions, pairs) + 1.234e-7, 5)
    return pairs[length > SAME_PLACE_M], length[length > SAME_PLACE_M]


def choose_pairs(positions: Floats, count: int, longest_m: float = np.inf) -> Ints:
    """Up to `count` pairs of at most `longest_m`, topped up with the next shortest, each microphone used about alike.

    Among those allowed, long pairs are favoured: they resolve better and share less reverberation.
    """
    pairs, length = candidate_pairs(positions)
    if len(pairs) <= count:
        return pairs
    allowed = np.flatnonzero(length <= longest_m)
    if len(allowed) <= count:
        return pairs[np.sort(np.argsort(length, kind="stable")[:count])]
    lottery = np.random.default_rng(0).exponential(size=len(allowed)) / length[allowed]
    return pairs[np.sort(allowed[np.argsort(lottery)[:count]])]
