"""Our EM against scikit-learn's, on spsm's task: 512 points, 1 to 6 components, the best by BIC."""

from timeit import repeat

from common import table

import numpy as np
from sklearn.mixture import GaussianMixture

from gpuaslt.papers.methods.spsm import cluster

points = np.random.default_rng(0).normal(0, 0.3, (512, 3)) + np.repeat([(0, 0, 0), (2, 1, 0)], 256, axis=0)
ours = min(repeat(lambda: cluster(points, 6, 1e-3), number=1, repeat=9))
theirs = min(
    repeat(
        lambda: min(GaussianMixture(size, random_state=0).fit(points).bic(points) for size in range(1, 7)),
        number=1,
        repeat=9,
    )
)
print(table(["ours, ms", "scikit-learn, ms", "ratio"], [(1e3 * ours, 1e3 * theirs, theirs / ours)]))
