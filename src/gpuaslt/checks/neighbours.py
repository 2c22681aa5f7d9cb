"""The sets of microphones that are compared with each other, and whether each member shares sound with the rest."""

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
