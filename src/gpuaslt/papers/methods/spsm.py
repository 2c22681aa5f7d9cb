"""SPSM as published: all pairs, a coarse grid, a mixture over its highest points, and a contraction per cluster."""

from dataclasses import dataclass

import numpy as np

from ..._types import Estimate, Floats, Ints
from ...geometry.vectors import highest, lengths
from ...io.read.options import number
from ..response.frontend import SearchSetup
from ..response.grids import GridScan
from .method import BESIDE_M
from .search import Search, SearchOptions

# A Gaussian mixture whose size is found by the BIC.
#
# scikit-learn's takes longer than a frame lasts (bench/clustering.py), so every size is fitted here in one EM.

ITERATIONS = 15  # of EM: the clusters only start the contractions, so they need not converge
# A cofactor of a 3 by 3 matrix is a b - c d, of four entries. These are their numbers in the flattened matrix.
_ROWS, _COLUMNS = np.divmod(np.arange(9), 3)
_COFACTORS = np.array(
    [(_ROWS + down) % 3 * 3 + (_COLUMNS + along) % 3 for down, along in [(1, 1), (2, 2), (1, 2), (2, 1)]]
)


def cluster(points: Floats, most: int, least_variance: float) -> Ints:
    """The component of each of (points, dimensions), numbered from 0. The first point seeds the first component."""
    count, dimensions = points.shape
    most, points = max(min(most, count // (dimensions + 2)), 1), points - points.mean(axis=0)
    size, component = np.tril_indices(most)  # one row for each component of each mixture
    members = (size == np.arange(most)[:, None]).astype(np.float32)
    # A Gaussian's log density is linear in the features. An axis that is not searched has zeros, and a variance of 1.
    features, added = np.zeros((13, count), np.float32), np.diag(np.where(np.arange(3) < dimensions, least_variance, 1))
    features[0], features[1 : 1 + dimensions] = 1, points.T
    features[4:] = features[1 + _ROWS] * features[1 + _COLUMNS]
    distances, by_point = _seed_distances(points, most), features.T.copy()
    shares = (distances[component] == np.minimum.accumulate(distances)[size]).astype(np.float32)
    for _ in range(ITERATIONS):
        shares = _fit((shares @ by_point).T.astype(float), count, added.reshape(9, 1)).T @ features
        np.exp(np.maximum(shares, -50, out=shares), out=shares)
        totals = members @ shares
        shares *= (1 / totals).take(size, axis=0)
    parameters = np.arange(1, most + 1) * (1 + dimensions * (dimensions + 3) / 2) - 1
    best = (parameters * np.log(count) - 2 * np.log(totals).sum(axis=1)).argmin()
    return np.unique(shares[size == best].argmax(axis=0), return_inverse=True)[1]


def _seed_distances(points: Floats, most: int) -> Floats:
    """(most, points) squared distances to seeds, each the farthest point from those before it."""
    distances, nearest, seed = np.empty((most, len(points))), np.full(len(points), np.inf), 0
    for row in distances:
        offsets = points - points[seed]
        row[:] = np.vecdot(offsets, offsets)
        seed = int(np.minimum(nearest, row, out=nearest).argmax())
    return distances


def _fit(sums: Floats, count: int, added_covariance: Floats) -> Floats:
    """From (features, components) weighted sums, the coefficients of each component's weighted log density.

    The covariances are inverted by their cofactors, for LAPACK's call would take longer than all the rest.
    """
    mass = sums[0] + 1e-10
    moments = sums / mass
    means = moments[1:4]
    covariances = moments[4:] + added_covariance - (means[:, None] * means).reshape(9, -1)
    a, b, c, d = covariances.take(_COFACTORS, axis=0)
    cofactors = a * b - c * d
    determinants = np.vecdot(covariances[:3].T, cofactors[:3].T)
    precisions, coefficients = cofactors / determinants, np.empty(sums.shape, np.float32)
    coefficients[1:4] = linear = np.vecdot(precisions.reshape(3, 3, -1).mT, means.T)
    coefficients[4:] = -0.5 * precisions
    coefficients[0] = 0.5 * (np.log((mass / count) ** 2 / determinants) - np.vecdot(linear.T, means.T))
    return coefficients


MOST_CLUSTERS = 6  # each needs some 40 of an iteration's points
SPACING_M, POINTS = 0.2, 6000  # the paper's grid. A region smaller than its room gets as many points, closer together.


class Spsm(Search):
    @dataclass(frozen=True)
    class Options(SearchOptions):
        """The paper's table II."""

        spacing_m: float | None = number(None, 0.001, 10.0)
        highest: int = number(512, 8, 10_000)
        iterations: int = number(7, 0, 100)
        points: int = number(256, 16, 100_000)  # in an iteration, over all clusters
        kept: int = number(64, 4, 10_000)

    def __init__(self, setup: SearchSetup, options: Options) -> None:
        super().__init__(setup, options)
        self._options, self._most = options, min(setup.max_sources + 1, MOST_CLUSTERS)
        self._spacing_m = options.spacing_m or min(SPACING_M, self.volume.spacing_for(POINTS))
        self._grid = GridScan(setup.operations, self.response, self.volume.grid(self._spacing_m))

    def propose(self, hints: list[Estimate]) -> tuple[Floats, Floats]:
        options, scores = self._options, self._grid.scores()
        top = highest(scores, min(options.highest, len(scores) // 4 + 1))
        points, scores = self._grid.points[top], scores[top]
        labels = cluster(points[:, self.volume.free], self._most, self._spacing_m**2 / 12)
        count = labels.max() + 1
        fresh, kept = max(options.points // count, 8), max(options.kept // count, 4)
        # The grid is read at the nearest lag. Its best points are scored again, so that all scores are alike.
        members = np.bincount(labels)[:, None]
        firsts = members.cumsum(axis=0) - members
        best = points[labels.argsort(kind="stable")[firsts + np.arange(kept) % members]]
        # A peak may be narrower than the grid. So each track that no cluster has found gets a region of its own.
        tracks = np.reshape([one.point for one in hints if one.id], (-1, 3))
        lost = tracks[lengths(tracks[:, None] - best[:, 0]).min(axis=1) > self._spacing_m / 2][: self._most]
        if options.near_tracks and len(lost):
            around = lost[:, None] + self.rng.normal(0, BESIDE_M / 5, (len(lost), kept, 3))
            best, count = np.vstack([best, self.volume.confine(around)]), count + len(lost)
            fresh = max(options.points // count, 8)
        # An iteration is one read. The first also scores the points that it starts from.
        scores, rows = np.zeros((count, 0), np.float32), np.arange(count)[:, None]
        for iteration in range(max(options.iterations, 1)):
            if options.iterations:
                best = np.concatenate([best, self._draw(best, fresh, self._spacing_m / 2 ** (iteration + 1))], axis=1)
            new_scores = self.response(best[:, scores.shape[1] :].reshape(-1, 3)).reshape(count, -1)
            scores = np.concatenate([scores, new_scores], axis=1)
            order = (-scores).argsort(axis=1)[:, :kept]
            best, scores = best[rows, order], scores[rows, order]
        return best[:, 0], scores[:, 0]

    def _draw(self, best: Floats, count: int, margin_m: float) -> Floats:
        """Points in the box around each cluster's best, along its principal axes, since a peak is a slanted ridge."""
        centres = best.sum(axis=1, keepdims=True) / best.shape[1]
        offsets = best - centres
        axes = np.linalg.eigh(offsets.mT @ offsets)[1]
        along = np.sort(offsets @ axes, axis=1)
        low, sides = along[:, :1] - margin_m / 2, along[:, -1:] - along[:, :1] + margin_m
        return self.volume.confine(centres + (low + self.rng.random((len(best), count, 3)) * sides) @ axes.mT)
