"""The sets of microphones that are compared: which of their members share sound, and which are inverted."""

from typing import Any

import numpy as np

from .._types import Flags, Floats, Ints
from ..geometry.array import spacings
from ..geometry.pairing import all_pairs, canonical_order
from ..geometry.vectors import lengths

WHOLE_UP_TO, NEIGHBOURS = 12, 8  # microphones: an array that is checked as one, and a neighbourhood of a larger one
WELL_SHARED = 0.3  # the coherence that the others must have, before one that lacks it is suspect
UNRELATED, RELATED = 0.3, 0.5  # of their coherence: below which a channel is left out, and above which it is taken back
FARTHER = 1.5  # times the others' spacing. A microphone that is farther from them may well share less


def nearest_neighbours(positions: Floats) -> Ints:
    return (spacings(positions) + np.diag(np.full(len(positions), np.inf))).argmin(axis=1)


def choose_sets(positions: Floats) -> list[Ints]:
    """Each is in rising order. The first spans the array, and all together hold every microphone."""
    if len(positions) <= WHOLE_UP_TO:
        return [np.arange(len(positions))]
    apart, order = np.round(spacings(positions), 5), canonical_order(positions)
    spanning = [int(order[lengths(positions[order]).round(5).argmax()])]
    while len(spanning) < WHOLE_UP_TO:
        spanning.append(int(order[apart[spanning].min(axis=0)[order].argmax()]))
    nearest = np.argsort(apart, axis=1, kind="stable")[:, :NEIGHBOURS]
    sets, left = [np.unique(spanning)], np.ones(len(positions), bool)
    # More microphones may share one place than a set holds.
    while (new := left[nearest[order]].sum(axis=1)).any():
        sets.append(np.sort(nearest[order[new.argmax()]]))
        left[sets[-1]] = False
    return sets


def sharing(positions: Floats, heights: Floats) -> tuple[Flags, Flags]:
    """From the (looks, pairs) heights of the peaks: the members that surely share no sound, and those that do."""
    count, (first, second) = len(positions), all_pairs(len(positions)).T
    table = np.zeros((len(heights), count, count))
    table[:, first, second] = table[:, second, first] = heights
    # With half of the others, so that two bad channels neither vouch for each other nor drag a good one down.
    shared = np.sort(table)[..., (count + 1) // 2]
    usual = np.sort(shared)[:, count // 2, None]
    is_telling = (usual >= WELL_SHARED) & (count >= 3)
    unrelated, related = is_telling & (shared < UNRELATED * usual), is_telling & (shared > RELATED * usual)
    for look in np.flatnonzero(unrelated.any(axis=1)):
        apart = spacings(positions)[:, related[look]]
        among = apart[related[look]]
        unrelated[look] &= apart.min(axis=1) < FARTHER * np.median(among[among > 0].tolist() or [0])
    return unrelated, related


# Which channels are inverted.
#
# A pair's correlation peaks upward, for the direct sound and for each reflection, wherever the source is. If one of the
# two is inverted, it peaks downward. So this needs no geometry and no track.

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
