"""Which channels are inverted.

A pair's correlation peaks upward, for the direct sound and for each reflection, wherever the source is. If one of the
two is inverted, it peaks downward. So this needs no geometry and no track.
"""

from typing import Any

import numpy as np

from .._types import Flags, Floats, Ints

CHANCE_LEAN = 0.08  # the standard deviation of a lean, for a correlation of noise
SURE = 5.0  # standard deviations, by which the pairs around some channels must lean down
SURE_EACH = 3.0  # and their mean, however many they are: a walker's smeared peaks can all lean a little one way


def leans(correlations: Floats) -> Floats:
    """How far each row peaks upward rather than downward, in standard deviations of chance. A tone does neither."""
    return lean_of(correlations.max(axis=-1), correlations.min(axis=-1))


def lean_of(high: Floats, low: Floats) -> Floats:
    return (high + low) / (high - low + 1e-12) / CHANCE_LEAN


def find_inverted(count: int, pairs: Ints, evidence: Floats) -> tuple[Flags, Flags]:
    """From each pair's lean: the inverted channels, and those of them that are only half of their neighbourhood."""
    inverted, tied = np.zeros((2, count), bool)
    if not len(evidence) or evidence.min() > -SURE_EACH:
        return inverted, tied
    from scipy.sparse.csgraph import connected_components  # slow to import, and seldom needed

    signs, parts = _signs(count, pairs, evidence)
    for part in np.unique(parts[signs < 0]):
        own = np.flatnonzero(parts == part)
        balance = signs[own].sum()
        signs[own] *= np.sign(balance) or signs[own[0]]
        tied[own] = balance == 0
    down = signs[pairs] < 0
    across = down.sum(axis=1) == 1
    clusters = connected_components(_graph(count, pairs, down[:, 0] & down[:, 1]), directed=False)[1]
    for cluster in np.unique(clusters[signs < 0]):
        border = evidence[across & (clusters[pairs] == cluster).any(axis=1)]
        inverted[clusters == cluster] = len(border) and -border.mean() > max(SURE / np.sqrt(len(border)), SURE_EACH)
    return inverted, tied & inverted


def _signs(count: int, pairs: Ints, evidence: Floats) -> tuple[Floats, Ints]:
    """The signs that agree best with the pairs, and the parts of the array within which they can be compared."""
    from scipy.sparse.csgraph import breadth_first_order, connected_components, minimum_spanning_tree

    full = _graph(count, pairs, evidence).toarray()
    full += full.T
    tree = minimum_spanning_tree(_graph(count, pairs, (abs(evidence) > 2) / (1 + abs(evidence))))
    signs, parts = np.ones(count), connected_components(tree, directed=False)[1]
    for root in np.unique(parts, return_index=True)[1]:
        order, parents = breadth_first_order(tree, root, directed=False)
        for channel in order[1:]:
            signs[channel] = signs[parents[channel]] * np.sign(full[channel, parents[channel]])
    full *= parts == parts[:, None]
    while (support := signs * (full @ signs)).min() < -1e-6:
        signs[support.argmin()] *= -1
    return signs, parts


def _graph(count: int, pairs: Ints, values: Floats) -> Any:
    from scipy.sparse import coo_array

    some = values != 0
    return coo_array((values[some].astype(float), tuple(pairs[some].T.astype(np.int32))), (count, count))
