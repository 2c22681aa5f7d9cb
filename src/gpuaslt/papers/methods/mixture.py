"""A Gaussian mixture whose size is found by the BIC.

scikit-learn's takes longer than a frame lasts (bench/clustering.py), so every size is fitted here in one EM.
"""

import numpy as np

from ..._types import Floats, Ints

ITERATIONS = 15  # of EM: the clusters only start the contractions, so they need not converge


def cluster(points: Floats, most: int, least_variance: float) -> Ints:
    """The component of each of (points, dimensions), numbered from 0. The first point seeds the first component."""
    count, dimensions = points.shape
    most, points = max(min(most, count // (dimensions + 2)), 1), points - points.mean(axis=0)
    size, component = np.tril_indices(most)  # one row for each component of each mixture
    members = (size == np.arange(most)[:, None]).astype(np.float32)
    # A Gaussian's log density is linear in these.
    features = np.column_stack([np.ones(count), points, (points[:, :, None] * points[:, None]).reshape(count, -1)])
    features, distances = features.astype(np.float32), _seed_distances(points, most)
    shares = (distances[component] == np.minimum.accumulate(distances)[size]).astype(np.float32)
    for _ in range(ITERATIONS):
        coefficients = _fit((shares @ features).astype(float), count, dimensions, least_variance)
        densities = np.exp(np.maximum(coefficients.astype(np.float32) @ features.T, -50))
        totals = members @ densities
        shares = densities / totals[size]
    parameters = np.arange(1, most + 1) * (1 + dimensions * (dimensions + 3) / 2) - 1
    best = (parameters * np.log(count) - 2 * np.log(totals).sum(axis=1)).argmin()
    return np.unique(shares[size == best].argmax(axis=0), return_inverse=True)[1]


def _seed_distances(points: Floats, most: int) -> Floats:
    """(most, points) squared distances to seeds, each the farthest point from those before it."""
    distances = [((points - points[0]) ** 2).sum(axis=1)]
    for _ in range(most - 1):
        distances.append(((points - points[np.min(distances, axis=0).argmax()]) ** 2).sum(axis=1))
    return np.array(distances)


def _fit(sums: Floats, count: int, dimensions: int, least_variance: float) -> Floats:
    """From each component's weighted sums of the features, the coefficients of its weighted log density."""
    mass = sums[:, 0] + 1e-10
    means = sums[:, 1 : 1 + dimensions] / mass[:, None]
    covariances = (sums[:, 1 + dimensions :] / mass[:, None]).reshape(-1, dimensions, dimensions)
    covariances += least_variance * np.eye(dimensions) - means[:, :, None] * means[:, None]
    precisions = np.linalg.inv(covariances)
    linear = (precisions @ means[..., None])[..., 0]
    constant = np.log(mass / count) - (np.linalg.slogdet(covariances)[1] + np.vecdot(linear, means)) / 2
    return np.column_stack([constant, linear, -precisions.reshape(len(mass), -1) / 2])
