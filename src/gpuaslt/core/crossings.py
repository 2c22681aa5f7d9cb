"""Bearings-only triangulation (Stansfield, 1947): where a source stands, from its bearings as the array moves.

The place x minimises the sum of (x - c)^T W (x - c) over the bearings, for the array's centre c, where W is a bearing's
information across its ray, over the squared distance. Bearings from one place share their errors, so only one is kept.
"""

from typing import NamedTuple

import numpy as np

from .._types import Flags, Floats, Ints
from ..geometry.space import Volume
from ..geometry.vectors import lengths, unit
from .decision_records import MOST_SOURCES
from .matrix import EYE

USUAL_M = 2.0  # the distance of a source, where no region says more
APART = 0.05  # of a source's distance, that the array must move for a new bearing
MOST_BEARINGS = 48
INDEPENDENT = 3.0  # the most bearings that all count for: reflections and the poses' drift are alike in many
LEAST_RAD = 0.02  # that a bearing is off by, for the error of its pose
MISSED, MISSES = 16.0, 5  # squared standard deviations, for so many frames: the source has moved
ROUNDS = 2  # of reweighting, in a frame


class Bearings(NamedTuple):
    """Each field has a row for each."""

    streams: Ints
    sources: Ints
    directions: Floats
    covariances: Floats
    centres: Floats  # of the array

    def where(self, kept: Flags | Ints) -> "Bearings":
        return Bearings(*(values[kept] for values in self))


class Crossings:
    """Of all streams, in the world's axes. Each has slots for the sources that it has heard most lately."""

    def __init__(self, region: Volume | None, streams: int) -> None:
        self._region, self._hearings, slots = region, 0, (streams, MOST_SOURCES)
        self.sources, self._heard_at, self._misses, self._counts = np.zeros((4, *slots), int)
        self._places, self._covariances = np.zeros((*slots, 3)), np.zeros((*slots, 3, 3))
        self._centres = np.zeros((*slots, MOST_BEARINGS, 3))
        self._informations = np.zeros((*slots, MOST_BEARINGS, 3, 3))  # at a distance of 1

    def restart(self, streams: Ints) -> None:
        self.sources[streams] = self._heard_at[streams] = 0

    def nearnesses(self, streams: Ints, centres: Floats) -> Floats:
        """For each of their slots that has a source, one over its distance."""
        return 1 / np.maximum(lengths(self._places[streams] - centres[:, None]), 0.1 * USUAL_M)

    def placed(self, bearings: Bearings) -> tuple[Floats, Floats]:
        """Their sources' places, and the covariances of those."""
        (places, covariances), (slots, is_known) = self.guesses(bearings), self._slots_of(bearings)
        at = bearings.streams[is_known], slots[is_known]
        places[is_known], covariances[is_known] = self._places[at], self._covariances[at]
        return places, covariances

    def guesses(self, bearings: Bearings) -> tuple[Floats, Floats]:
        """Halfway along each ray's stretch within the region, give or take as much."""
        directions, centres = bearings.directions, bearings.centres
        near, far = np.zeros(len(centres)), np.full(len(centres), 2 * USUAL_M)
        if region := self._region:
            slopes = np.where(abs(directions) > 1e-6, directions, 1e-6)
            ends = ((np.array([[region.low], [region.high]]) - centres) / slopes)[..., region.free]
            near, far = np.maximum(ends.min(axis=0).max(axis=1), 0), ends.max(axis=0).min(axis=1)
            far = np.where(far > near + 0.1, far, near + 0.1 * region.longest_m)
        distances = (near + far)[:, None] / 2
        across = (bearings.covariances + LEAST_RAD**2 * EYE) * distances[..., None] ** 2
        return centres + distances * directions, across + _outer(directions * (far - near)[:, None] / 2)

    def hear(self, bearings: Bearings) -> None:
        """A stream's sources must differ."""
        slots, is_known = self._slots_of(bearings)
        if not self._region:  # the place then serves only to foresee how the bearing will move
            last = self._centres[bearings.streams, slots, self._counts[bearings.streams, slots] - 1]
            is_news = ~is_known | (lengths(bearings.centres - last) >= APART * USUAL_M)
            if not is_news.any():
                return
            bearings, slots, is_known = bearings.where(is_news), slots[is_news], is_known[is_news]
        self._hearings += 1
        self._heard_at[bearings.streams[is_known], slots[is_known]] = self._hearings
        for row in np.flatnonzero(~is_known).tolist():
            stream = bearings.streams[row]
            slots[row] = slot = self._heard_at[stream].argmin()
            self.sources[stream, slot], self._heard_at[stream, slot] = bearings.sources[row], self._hearings

        at, guesses = (bearings.streams, slots), self.guesses(bearings)
        offsets = self._places[at] - bearings.centres
        self._misses[at] = (self._misses[at] + 1) * _miss(offsets, self._covariances[at], bearings)
        if (anew := ~is_known | (self._misses[at] > MISSES)).any():
            own = bearings.streams[anew], slots[anew]
            self._places[own], self._counts[own], self._misses[own] = guesses[0][anew], 0, 0
        self._keep(at, bearings, lengths(offsets))
        self._solve(at, bearings.centres, *guesses)

    def _slots_of(self, bearings: Bearings) -> tuple[Ints, Flags]:
        matches = self.sources[bearings.streams] == bearings.sources[:, None]
        return matches.argmax(axis=1), matches.any(axis=1)

    def _keep(self, at: tuple[Ints, Ints], bearings: Bearings, distances: Floats) -> None:
        """The last bearing is the present one. It is kept for good once the array is far enough from the one before."""
        counts = self._counts[at]
        moved = lengths(self._centres[*at, counts - 1] - self._centres[*at, counts - 2])
        counts -= (counts > 1) & (moved < APART * distances)
        if (is_full := counts == MOST_BEARINGS).any():
            full, counts = (at[0][is_full], at[1][is_full]), counts - is_full
            for values in self._centres, self._informations:
                values[*full, :-1] = values[*full, 1:]
        across = EYE - _outer(bearings.directions)
        information = across @ np.linalg.inv(across @ bearings.covariances @ across + LEAST_RAD**2 * EYE) @ across
        self._centres[*at, counts], self._informations[*at, counts] = bearings.centres, information
        self._counts[at] = counts + 1

    def _solve(self, at: tuple[Ints, Ints], centres: Floats, guesses: Floats, guess_covariances: Floats) -> None:
        """By iteratively reweighted least squares. The guess adds only its range."""
        counts, places, along = self._counts[at], self._places[at], unit(guesses - centres)
        is_kept = np.arange(most := counts.max()) < counts[:, None]
        earlier, informations = self._centres[*at, :most], self._informations[*at, :most]
        priors = _outer(along) / _squared(along, guess_covariances)[:, None, None]
        shares = is_kept * (np.where(counts > 2, np.minimum(INDEPENDENT, counts), 1) / counts)[:, None]
        # Bearings that hardly differ cross at the array itself, which says nothing.
        turned = _squared(unit(guesses[:, None] - earlier), self._informations[*at, counts - 1][:, None])
        is_open = (turned * is_kept).max(axis=1) <= MISSED
        for _ in range(ROUNDS):
            offsets = places[:, None] - earlier
            nearnesses = 1 / np.maximum(np.vecdot(offsets, offsets), 0.01)
            weights = shares * nearnesses / (1 + nearnesses * _squared(offsets, informations) / 4)
            weighted = informations * weights[..., None, None]
            covariances = np.linalg.inv(weighted.sum(axis=1) + priors)
            pulls = (weighted @ earlier[..., None]).sum(axis=1) + priors @ guesses[..., None]
            places = (covariances @ pulls)[..., 0]
            places[is_open], covariances[is_open] = guesses[is_open], guess_covariances[is_open]
            for row in np.flatnonzero(~self._region.contains(places, 0)) if self._region else ():
                places[row] = self._region.pull_in(places[row], covariances[row])  # type: ignore[union-attr]
        self._places[at], self._covariances[at] = places, covariances


def _miss(offsets: Floats, covariances: Floats, bearings: Bearings) -> Flags:
    """Whether each bearing misses the place that lies so far from the array."""
    distances = lengths(offsets)[:, None]
    allowed = covariances + (bearings.covariances + LEAST_RAD**2 * EYE) * distances[..., None] ** 2 + 1e-12 * EYE
    squares = _squared(offsets - distances * bearings.directions, np.linalg.inv(allowed))
    return (squares > MISSED) | (np.vecdot(offsets, bearings.directions) <= 0)


def _outer(vectors: Floats) -> Floats:
    return vectors[..., :, None] * vectors[..., None, :]


def _squared(vectors: Floats, matrices: Floats) -> Floats:
    return np.vecdot(vectors, (matrices @ vectors[..., None])[..., 0])
