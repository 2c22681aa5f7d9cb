"""A Gaussian mixture whose size is found by the BIC.

scikit-learn's takes longer than a frame lasts (bench/clustering.py), so every size is fitted here in one EM.
"""

import numpy as np

from ..._types import Floats, Ints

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
