"""The last steps of a contraction: Newton's method on a small stencil, which copes with a long, thin peak."""

from dataclasses import dataclass, replace
from functools import cache
from itertools import combinations

import numpy as np

from ..arrays import Floats
from ..geometry.resolution import sensitivity
from ..geometry.space import Volume
from ..observation import Response

STENCIL_RAD = 0.3  # of phase, at the weights' mean wavenumber
WIDEST_STENCIL_M = 0.12
LONGEST_STEP = 4.0  # in stencils
SETTLED = 0.15


@dataclass(frozen=True, slots=True)
class Axes:
    """The principal axes of a peak, and the path difference that a metre along each one makes."""

    directions: Floats  # (free dimensions, 3)
    gains: Floats

    @classmethod
    def at(cls, anchors: Floats, point: Floats, volume: Volume) -> "Axes":
        basis = volume.basis
        squares, vectors = np.linalg.eigh(basis @ sensitivity(anchors, point) @ basis.T)
        directions = vectors.T @ basis
        # The sign of an eigenvector is arbitrary, and must not hang on rounding.
        return cls(directions * np.copysign(1, directions @ (0.53, 0.31, 0.79))[:, None],
                   np.sqrt(np.maximum(squares, 1e-14)))

    def scaled(self, path_m: float, longest_m: float) -> Floats:
        """Steps along each axis that change the paths by `path_m`, and are no longer than `longest_m`."""
        return self.directions * np.minimum(path_m / self.gains, longest_m)[:, None]


@dataclass(frozen=True, slots=True)
class Summit:
    point: Floats
    score: float
    curvature: float  # how fast the score falls, per square metre of path difference
    axes: Axes
    shortfall: Floats | None = None  # from the point to the true peak, where a search stopped short of it


@cache
def _stencil(dimensions: int) -> tuple[Floats, Floats]:
    """Offsets, and the matrix that turns their scores into a gradient stacked on a Hessian."""
    eye, planes = np.eye(dimensions), list(combinations(range(dimensions), 2))
    steps = np.vstack([eye, *(eye[i] + sign * eye[j] for i, j in planes for sign in (1, -1))])
    count = len(steps)
    centre, ahead, behind = np.split(np.eye(2 * count + 1), [1, count + 1])
    bends = ahead + behind - 2 * centre
    hessian = np.zeros((dimensions, dimensions, 2 * count + 1))
    hessian[range(dimensions), range(dimensions)] = bends[:dimensions]
    for plane, (i, j) in enumerate(planes):
        hessian[i, j] = hessian[j, i] = (bends[dimensions + 2 * plane] - bends[dimensions + 2 * plane + 1]) / 4
    gradient = (ahead - behind)[:dimensions] / 2
    return np.vstack([np.zeros(dimensions), steps, -steps]), np.concatenate([gradient[None], hessian])


def climb(response: Response, point: Floats, anchors: Floats, volume: Volume, wavenumber: float, steps: int) -> Summit:
    """The peak near `point`. It may lie outside the volume."""
    offsets, derivatives = _stencil(len(volume.basis))
    best = None
    for _ in range(steps):
        axes = Axes.at(anchors, point, volume)
        stencil = axes.scaled(STENCIL_RAD / wavenumber, WIDEST_STENCIL_M)
        scores = response(point + offsets @ stencil)
        if best is not None and scores[0] < best.score:
            point = (point + best.point) / 2
            continue
        found = derivatives @ scores
        paths = np.minimum(axes.gains * WIDEST_STENCIL_M, STENCIL_RAD / wavenumber)
        bends, turns = np.linalg.eigh(-found[1:] / paths / paths[:, None])
        curvature = max(float(-found[1:].trace() / (paths @ paths)), 1e-9)
        step = turns @ (found[0] / paths @ turns / np.maximum(bends, 0.2 * curvature)) / paths
        step = np.minimum(np.maximum(step, -LONGEST_STEP), LONGEST_STEP)
        best = Summit(point, float(scores[0]), curvature, axes)
        point = point + step @ stencil
        if abs(step).max() < SETTLED:
            break
    assert best is not None
    # A last short step is taken on trust.
    return replace(best, point=point) if abs(step).max() < 1 else best
