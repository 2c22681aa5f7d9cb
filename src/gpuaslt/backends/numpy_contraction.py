"""The NumPy twin of contract.cl."""

from collections.abc import Callable

import numpy as np

from ..arrays import Floats
from .tables import STENCIL_ROOM, Contraction

LONGEST_STEP, SETTLED = 4.0, 0.15


def contract(correlations: Callable[[Floats], Floats], region: Contraction) -> Floats:
    """`correlations` gives (pairs, points) for (points, 3)."""
    point, offsets = region.centre, region.offsets.T
    for round_ in range(region.rounds):
        cloud = point + offsets[STENCIL_ROOM : STENCIL_ROOM + region.points] @ region.ellipsoid / 4**round_
        point = cloud[correlations(cloud).sum(axis=0).argmax()]
    summit, height, curvature, length = point, -np.inf, 0.0, 1.0
    for _ in range(region.steps):
        scores = correlations(point + offsets[:19] @ region.stencil).mean(axis=0)
        if scores[0] < height:
            point, length = (point + summit) / 2, 1.0
            continue
        step, curvature = _newton(scores.astype(float), region.paths_m)
        summit, height, point, length = point, scores[0], point + step @ region.stencil, abs(step).max()
        if length < SETTLED:
            break
    values = correlations(summit[None])
    support = np.minimum(values, 2 * abs(np.minimum(values, 2 * abs(height)).mean())).mean()
    return np.array([*(point if length < 1 else summit), height, curvature, support])


def _newton(scores: Floats, paths: Floats) -> tuple[Floats, float]:
    def limited(step: float) -> float:
        return min(max(step, -LONGEST_STEP), LONGEST_STEP)

    bend, slope = (2 * scores[0] - scores[1:10] - scores[10:]).tolist(), ((scores[1:4] - scores[10:13]) / 2).tolist()
    curvature = max(sum(bend[:3]) / float(paths @ paths), 1e-6)
    floors = (0.2 * curvature * paths**2 + 1e-20).tolist()
    a = max(bend[0], floors[0])
    ab, ac = (bend[3] - bend[4]) / 4 / a, (bend[5] - bend[6]) / 4 / a
    b = max(bend[1] - ab * ab * a, floors[1])
    bc = ((bend[7] - bend[8]) / 4 - ab * ac * a) / b
    c, second = max(bend[2] - ac * ac * a - bc * bc * b, floors[2]), slope[1] - ab * slope[0]
    w = limited((slope[2] - ac * slope[0] - bc * second) / c)
    v = limited(second / b - bc * w)
    return np.array([limited(slope[0] / a - ab * v - ac * w), v, w]), curvature
