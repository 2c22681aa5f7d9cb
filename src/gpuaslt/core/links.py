"""Which signals are correlated, and how far each delay may be trusted. All of it follows from the geometry.

A board is a set of microphones that were made as one piece. It is hung by hand, so delays within it are good to a
degree of bearing, and delays between boards only to a centimetre or two.
"""

from dataclasses import dataclass

import numpy as np
from scipy.sparse.csgraph import connected_components

from .._types import Floats, Ints
from ..geometry.array import BOARD_GAP_M, SAME_PLACE_M, spacings
from ..geometry.pairing import all_pairs, canonical_order, pair_lengths, split_into_groups
from . import constants as c


def find_boards(positions: Floats, far: bool) -> Ints:
    """Each microphone's board. An array that is used for directions is taken as one."""
    return np.zeros(len(positions), int) if far else connected_components(spacings(positions) < BOARD_GAP_M)[1]


def choose_links(positions: Floats, boards: Ints, count: int) -> Ints:
    """Up to `count` pairs, half of them within boards if there are so many. Among those, long ones are favoured."""
    pairs = canonical_order(positions)[all_pairs(len(positions))]
    length = np.round(pair_lengths(positions, pairs) + 1.234e-7, 5)
    pairs, length = pairs[length > SAME_PLACE_M], length[length > SAME_PLACE_M]
    within = boards[pairs[:, 0]] == boards[pairs[:, 1]]
    lottery = np.random.default_rng(0).exponential(size=len(pairs)) / np.where(within, length, 1)
    turn = np.empty(len(pairs))
    for kind in within, ~within:
        turn[kind] = lottery[kind].argsort().argsort()
    return pairs[np.sort(np.argsort(turn, kind="stable")[:count])]


def slack_m(positions: Floats, boards: Ints, pairs: Ints) -> Floats:
    """How far a pair's path difference may lie from the plan's: three standard deviations, and none within a board."""
    length = pair_lengths(positions, pairs)
    spread = np.minimum(np.hypot(c.SLACK_M, 0.004 * length.clip(0, 8)), 0.04 * length)
    return 3 * spread * (boards[pairs[:, 0]] != boards[pairs[:, 1]])


def plan_variance(positions: Floats, boards: Ints, pairs: Ints) -> Floats:
    """Of each pair's path difference, in square metres. Pairs that share an error are each given all of their sum."""
    length, (first, second) = pair_lengths(positions, pairs), boards[pairs.T]
    within = first == second
    squares = np.bincount(first[within], length[within] ** 2, boards.max() + 1)[first]
    between = 2 * np.count_nonzero(~within) / max(len(np.unique(boards[pairs])) - 1, 1)
    return np.where(
        within,
        np.maximum(squares / 2, length**2) * c.TURN_RAD**2,
        between * np.minimum(np.hypot(c.SHIFT_M, 0.002 * length), 0.03 * length) ** 2,
    )


@dataclass(frozen=True)
class Network:
    """Groups of microphones that are each summed to a beam, and the links between those beams."""

    members: list[Ints]
    centres: Floats
    boards: Ints
    links: Ints

    @classmethod
    def of(cls, positions: Floats, boards: Ints, facing: Floats) -> "Network":
        if len(positions) <= c.BEAMS:
            return cls(
                list(np.arange(len(positions))[:, None]), positions, boards, choose_links(positions, boards, c.LINKS)
            )
        # Microphones on different boards, or that face different ways, never share a beam.
        apart = np.column_stack([positions, np.round(facing)])
        members = []
        for board in dict.fromkeys(boards[canonical_order(positions)].tolist()):
            own = np.flatnonzero(boards == board)
            wanted = min(max(round(c.BEAMS * len(own) / len(positions)), 4), len(own))
            members += [own[group] for group in split_into_groups(apart[own], c.GROUP_RADIUS_M, wanted)]
        centres = np.array([positions[group].mean(axis=0) for group in members])
        of_groups = np.array([boards[group[0]] for group in members])
        used, links = np.unique(choose_links(centres, of_groups, c.LINKS), return_inverse=True)
        return cls([members[at] for at in used], centres[used], of_groups[used], links.reshape(-1, 2))


def diffuse_coherence(positions: Floats, pairs: Ints, wavenumbers: Floats) -> Floats:
    """(pairs, bins)"""
    return np.sinc(np.outer(pair_lengths(positions, pairs), wavenumbers) / np.pi)


def weigh_links(network: Network, wavenumbers: Floats) -> tuple[Floats, Floats]:
    """Each link's weight, (links, bins); and of their sum, (3, bins): the mean in diffuse sound, the factor that
    standardises it, and the standardised value for a plane wave.

    A link counts for less where its own ends share the diffuse sound, and where other links hear the same as it does.
    """
    shared, bins = diffuse_coherence(network.centres, network.links, wavenumbers) ** 2, len(wavenumbers)
    some, (first, second) = np.unique(np.geomspace(1, bins, 64).round().astype(int)) - 1, network.links.T
    alike = np.sinc(wavenumbers[some, None, None] * spacings(network.centres) / np.pi) ** 2
    firsts, seconds = alike[:, first], alike[:, second]
    together = firsts[..., first] * seconds[..., second] + firsts[..., second] * seconds[..., first]

    def crowding(weights: Floats) -> Floats:
        counts = (np.einsum("flm,mf->lf", together, weights[:, some]) + 1e-6) / (weights[:, some] + 1e-6)
        return np.array([np.interp(np.arange(bins), some, row) for row in counts])

    trust = (1 - shared) / np.sqrt(np.maximum(crowding(1 - shared), 1))
    trust *= (1 - shared).sum(axis=0) / (trust.sum(axis=0) + 1e-9)
    usual, variance = (trust * shared).sum(axis=0) / 2, (trust**2 * crowding(trust)).sum(axis=0) / 2
    scale = trust.mean(axis=0) / np.sqrt(variance * trust.mean(axis=0) + 1e-6)
    return trust, np.stack([usual, scale, (trust.sum(axis=0) - usual) * scale])
