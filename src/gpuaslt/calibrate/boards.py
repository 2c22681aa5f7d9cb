"""Boards, which are microphones that were made as one piece, and the pairs whose delays calibration measures."""

import numpy as np
from scipy.sparse.csgraph import connected_components

from .._types import Floats, Ints
from ..geometry.array import BOARD_GAP_M, spacings
from ..geometry.pairing import candidate_pairs


def find_boards(positions: Floats) -> Ints:
    """Each microphone's board."""
    return connected_components(spacings(positions) < BOARD_GAP_M)[1]


def choose_links(positions: Floats, boards: Ints, count: int) -> Ints:
    """Up to `count` pairs, half of them within boards if there are so many. Among those, long ones are favoured."""
    pairs, length = candidate_pairs(positions)
    within = boards[pairs[:, 0]] == boards[pairs[:, 1]]
    lottery = np.random.default_rng(0).exponential(size=len(pairs)) / np.where(within, length, 1)
    turn = np.empty(len(pairs))
    for kind in within, ~within:
        turn[kind] = lottery[kind].argsort().argsort()
    return pairs[np.sort(np.argsort(turn, kind="stable")[:count])]
